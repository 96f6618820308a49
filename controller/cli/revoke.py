"""`meshkey revoke`."""

from pathlib import Path

import click

from ..mesh.changes import ChangeRequest
from ..mesh.inventory import Inventory
from ..mesh.revocations import check_revocable
from .options import cores_option, threshold_option
from .options.change import ChangeOptions, change_options, checked_size, run_change
from .options.folder import complete_router


@click.command()
@change_options
@click.argument("names", metavar="NAME...", nargs=-1, required=True, shell_complete=complete_router)
@click.option("--unlisted", is_flag=True, help="Allow a name that this folder never enrolled.")
@cores_option
@threshold_option
def revoke(
    directory: Path,
    names: tuple[str, ...],
    unlisted: bool,
    cores: int | None,
    threshold: int | None,
    how: ChangeOptions,
) -> None:
    """Shut routers out for good: the others move to keys that these cannot get."""
    check_revocable(Inventory(directory), names, unlisted=unlisted)
    run_change(directory, ChangeRequest(checked_size(cores, threshold), revoke=names), how)
