"""`meshkey restore`."""

from pathlib import Path

import click

from ...host.locks import locked
from ..mesh import backup as backups
from ..views.backup import print_restore
from .options import FILE, dry_run_option, json_option
from .options.folder import log_done


@click.command()
@click.argument("file", type=FILE)
@click.argument("parts", metavar="PART...", type=FILE, nargs=-1, required=True)
@dry_run_option
@json_option
@click.pass_obj
def restore(
    directory: Path, file: Path, parts: tuple[Path, ...], dry_run: bool, as_json: bool
) -> None:
    """Make the controller's folder again, from a backup and enough parts of its key."""
    files = backups.open_backup(file, parts)
    if dry_run:
        new = backups.is_restorable(files, directory)
    else:
        with locked(directory, "meshkey command"):
            if new := backups.restore(files, directory):
                log_done(directory, "Restored this folder from a backup.")
    print_restore(file, directory, new=new, written=not dry_run, as_json=as_json)
