"""`meshkey init`."""

import secrets
import sys
from pathlib import Path

import click

from ...host.bundle import read_password
from ...host.locks import locked
from ...protocol.wire.manifest import Schedule
from ..mesh.inventory import Inventory
from ..mesh.protecting import set_passphrase
from ..mesh.state import STATE_FILE
from ..views.output import print_json
from .options import FILE, json_option
from .options.folder import log_done
from .options.passphrases import ask_for_new, new_passphrase_options, passphrase_from
from .options.schedule import KEY_SECONDS, KEYS_PER_SESSION


@click.command()
@click.option("--key-seconds", type=KEY_SECONDS, default=21600, show_default=True)
@click.option("--keys-per-session", type=KEYS_PER_SESSION, default=4, show_default=True)
@click.option("--bootstrap-key-file", type=FILE, help="The mesh's present password.")
@new_passphrase_options
@json_option
@click.pass_obj
def init(
    directory: Path,
    key_seconds: float,
    keys_per_session: int,
    bootstrap_key_file: Path | None,
    new_passphrase_file: Path | None,
    new_passphrase_fd: int | None,
    as_json: bool,
) -> None:
    """Make a new network's operator key."""
    given = read_password(bootstrap_key_file) if bootstrap_key_file else None
    passphrase = passphrase_from(new_passphrase_file, new_passphrase_fd)
    if (
        passphrase is None
        and sys.stdin.isatty()
        and not (as_json or (directory / STATE_FILE).exists())
    ):
        passphrase = ask_for_new(or_none=True)
    schedule = Schedule(key_seconds, keys_per_session)
    with locked(directory, "meshkey command"):
        inventory = Inventory.create(directory, schedule, given or secrets.token_hex(32).encode())
        if passphrase:
            set_passphrase(inventory, passphrase)
    log_done(directory, f"Made network {inventory.root.network.hex()}.")
    if as_json:
        print_json({"network": inventory.root.network.hex(), "dir": str(directory)})
    else:
        click.echo(f"Made network {inventory.root.network.hex()} in {directory}. Keep that safe.")
