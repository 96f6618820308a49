"""`meshkey limits`."""

from pathlib import Path

import click

from ..mesh import marks
from ..views.marks import print_limits, warn_of_conflict
from .options import Seconds, json_option
from .options.folder import holding, looking, warn_if_restored


@click.command()
@click.option("--survive", type=click.IntRange(0, 7), help="Plan for this many failed cores.")
@click.option("--max-moves", type=click.IntRange(0), help="Of cores that `watch` moves at once.")
@click.option("--time-limit", type=Seconds(0.1, 86400), help="For the solver.")
@json_option
@click.pass_obj
def limits(directory: Path, /, as_json: bool, **options: float | None) -> None:
    """Set the limits under which cores are placed, and show them."""
    changes = {name: value for name, value in options.items() if value is not None}
    with holding(directory) if changes else looking(directory) as inventory:
        marks.set_limits(inventory, **changes)
    if changes:
        warn_if_restored(inventory)
    warn_of_conflict(marks.conflict(inventory))
    print_limits(inventory.state.limits, as_json=as_json)
