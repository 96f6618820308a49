"""`meshkey mark` and `limits`: what `apply` and `watch` obey when they place cores."""

from pathlib import Path

import click
import msgspec

from ..display import print_json, warn
from ..mesh import inventory
from ..mesh.office import Office
from .options import Seconds, json_option


def _warn_of_conflict(office: Office) -> None:
    if why := inventory.conflict(office):
        warn([f"today's service could not be placed, so `apply` would fail: {why}"])


@click.command()
@click.argument("names", metavar="[NAME]...", nargs=-1)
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
    with Office.changing(directory) as office:
        inventory.mark(office, names, **changes)
    _warn_of_conflict(office)
    marks = {peer.name: inventory.marks(office.state.routers[peer.name]) for peer in office.peers}
    if as_json:
        print_json({name: each for name, each in marks.items() if each})
        return
    for name, each in marks.items():
        words = [f"site {v}" if k == "site" else k.replace("_", "-") for k, v in each.items()]
        if words:
            click.echo(f"{name}: {', '.join(words)}")
    if not any(marks.values()):
        click.echo("No router is marked.")


@click.command()
@click.option("--survive", type=click.IntRange(0, 7), help="Plan for this many failed cores.")
@click.option("--max-moves", type=click.IntRange(0), help="Of cores that `watch` moves at once.")
@click.option("--time-limit", type=Seconds(0.1, 86400), help="For the solver.")
@json_option
@click.pass_obj
def limits(directory: Path, /, as_json: bool, **options: float | None) -> None:
    """Set the limits under which cores are placed, and show them."""
    changes = {name: value for name, value in options.items() if value is not None}
    with Office.changing(directory) as office:
        office.update(limits=msgspec.structs.replace(office.state.limits, **changes))
    _warn_of_conflict(office)
    found = msgspec.structs.asdict(office.state.limits)
    if as_json:
        print_json(found)
        return
    for name, value in found.items():
        click.echo(f"{name.replace('_', '-')}: {'any' if value is None else f'{value:g}'}")
