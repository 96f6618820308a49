"""`meshkey status`."""

from pathlib import Path

import click

from ...host.errors import OperationError
from ...host.files import check_replaceable, write_public
from ..mesh.calls import with_caller
from ..mesh.inventory import Inventory
from ..mesh.status import MeshStatus, take_status
from ..views.output import print_json
from ..views.status import print_status
from .options import FILE, json_option, timeout_option
from .options.folder import looking


@click.command()
@click.option(
    "--fail-on",
    type=click.Choice(["degraded", "critical", "never"]),
    default="degraded",
    show_default=True,
    help="Exit 1 when the mesh is this bad, or worse.",
)
@click.option("--html", type=FILE, help="Also write the map, as one page that needs no network.")
@timeout_option
@json_option
@click.pass_context
def status(
    ctx: click.Context, fail_on: str, html: Path | None, timeout: float, as_json: bool
) -> None:
    """Say whether the mesh is healthy, how many cores it can lose, and what to do."""
    with looking(ctx.obj) as inventory:
        found = (
            _with_map(inventory, html, timeout)
            if html
            else with_caller(inventory, take_status, timeout)
        )
    if as_json:
        print_json(found)
    else:
        print_status(found)
    if found.health == fail_on or (found.health, fail_on) == ("critical", "degraded"):
        ctx.exit(OperationError.exit_code)


def _with_map(inventory: Inventory, file: Path, timeout: float) -> MeshStatus:
    """The map needs the planner's libraries, which are slow to load."""
    from ..mesh.overview import take_overview
    from ..views.web.document import map_document
    from ..views.web.page import render_page

    check_replaceable(file)
    overview = with_caller(inventory, take_overview, timeout)
    write_public(file, render_page(map_document(inventory, overview)))
    return overview.status
