"""`meshkey status`."""

import click

from ...host.errors import OperationError
from ..mesh.calls import with_caller
from ..mesh.inventory import InventoryCopy
from ..mesh.status import take_status
from ..views.output import print_json
from ..views.status import print_status
from .options import json_option, timeout_option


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
    found = with_caller(InventoryCopy(ctx.obj), take_status, timeout)
    if as_json:
        print_json(found)
    else:
        print_status(found)
    if found.health == fail_on or (found.health, fail_on) == ("critical", "degraded"):
        ctx.exit(OperationError.exit_code)
