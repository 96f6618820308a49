"""`meshkey backup`."""

from pathlib import Path

import click

from ..mesh import backup as backups
from ..mesh.backup_parts import MAX_PARTS
from ..mesh.inventory import Inventory
from ..views.backup import print_backup
from .options import FILE, dry_run_option, json_option
from .options.folder import log_done

_COUNT = click.IntRange(1, MAX_PARTS)


@click.command()
@click.argument("file", type=FILE)
@click.option("--parts", type=_COUNT, default=3, show_default=True, help="Of the backup's key.")
@click.option("--needed", type=_COUNT, help="To restore.  [default: more than half]")
@dry_run_option
@json_option
@click.pass_obj
def backup(
    directory: Path, file: Path, parts: int, needed: int | None, dry_run: bool, as_json: bool
) -> None:
    """Write the controller's state to FILE, encrypted, and its key to FILE.part1 and so on."""
    inventory = Inventory(directory)
    inventory.keys.check_root()
    files = backups.plan_backup(file, parts, needed or parts // 2 + 1)
    if not dry_run:
        backups.back_up(inventory, files)
        log_done(directory, f"Wrote a backup, which any {files.needed} of {parts} parts open.")
    print_backup(files, written=not dry_run, as_json=as_json)
