"""`meshkey survey` and `status`, which ask the routers and change nothing."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ...agent.errors import OperationError
from ..display import print_json, print_status, warn
from ..mesh.calls import with_caller
from ..mesh.inventory import marked_map
from ..mesh.office import Office
from ..mesh.status import take_status
from ..mesh.stock import look_around
from .options import FILE, json_option, timeout_option

if TYPE_CHECKING:
    import networkx as nx


def _live_map(directory: Path, timeout: float) -> dict[str, Any]:
    office = Office(directory, dry_run=True)
    found = with_caller(office, look_around, timeout)
    warn(found.warnings)
    if not found.reports:
        raise OperationError(f"none of the {len(found.silent)} enrolled routers answered")
    return marked_map(office, found)


def live_graph(directory: Path, timeout: float) -> "nx.DiGraph":
    """The surveyed mesh, with the inventory's marks on its routers."""
    from ..topology.formats import from_netjson

    return from_netjson(_live_map(directory, timeout))


@click.command()
@click.option("--out", type=FILE, help="[default: stdout]")
@timeout_option
@json_option
@click.pass_obj
def survey(directory: Path, out: Path | None, timeout: float, as_json: bool) -> None:
    """Gather every router's link rates, as NetJSON."""
    document = _live_map(directory, timeout)
    if out:
        out.write_text(json.dumps(document, indent=2) + "\n")
    if as_json or not out:
        print_json(document)


@click.command()
@click.option(
    "--fail-on",
    type=click.Choice(["degraded", "critical", "never"]),
    default="degraded",
    show_default=True,
    help="Exit 1 when the mesh is this bad, or worse.",
)
@timeout_option
@json_option
@click.pass_context
def status(ctx: click.Context, fail_on: str, timeout: float, as_json: bool) -> None:
    """Say whether the mesh is healthy, how many cores it can lose, and what to do."""
    found = with_caller(Office(ctx.obj, dry_run=True), take_status, timeout)
    (print_json if as_json else print_status)(found)
    if found["health"] == fail_on or (found["health"], fail_on) == ("critical", "degraded"):
        ctx.exit(OperationError.exit_code)
