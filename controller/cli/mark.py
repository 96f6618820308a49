"""`meshkey mark`."""

from pathlib import Path

import click

from ..mesh import marks
from ..views.marks import print_marks, warn_of_conflict
from .options import json_option
from .options.folder import complete_router, holding, looking, warn_if_restored


@click.command()
@click.argument("names", metavar="[NAME]...", nargs=-1, shell_complete=complete_router)
@click.option(
    "--tamper-resistant/--not-tamper-resistant",
    default=None,
    help="Once any router is, at most t - 1 cores sit on the others.",
)
@click.option("--no-core/--may-be-core", default=None)
@click.option("--site", help="At most one core goes to a site. An empty name clears it.")
@json_option
@click.pass_obj
def mark(
    directory: Path, /, names: tuple[str, ...], as_json: bool, **options: bool | str | None
) -> None:
    """Mark routers for the planner, and list the marks."""
    changes = {name: value for name, value in options.items() if value is not None}
    if changes and not names:
        raise click.UsageError("name the routers to mark")
    with holding(directory) if changes else looking(directory) as inventory:
        marks.mark(inventory, names, **changes)
    if changes:
        warn_if_restored(inventory)
    warn_of_conflict(marks.conflict(inventory))
    print_marks(marks.marked_routers(inventory), as_json=as_json)
