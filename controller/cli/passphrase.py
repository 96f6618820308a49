"""`meshkey passphrase`."""

import sys
from pathlib import Path

import click

from ..mesh.protecting import set_passphrase
from ..views.output import print_json
from .options import json_option
from .options.folder import holding
from .options.passphrases import ask_for_new, new_passphrase_options, passphrase_from


@click.command()
@new_passphrase_options
@click.option("--remove", is_flag=True, help="Leave the key without one.")
@json_option
@click.pass_obj
def passphrase(
    directory: Path,
    new_passphrase_file: Path | None,
    new_passphrase_fd: int | None,
    remove: bool,
    as_json: bool,
) -> None:
    """Set, change or remove the passphrase of the root key."""
    is_given = new_passphrase_file is not None or new_passphrase_fd is not None
    if remove == is_given and (remove or not sys.stdin.isatty()):
        raise click.UsageError(
            "give one of --new-passphrase-file, --new-passphrase-fd and --remove"
        )
    with holding(directory) as inventory:
        inventory.keys.authority()  # The present passphrase comes first.
        new = passphrase_from(new_passphrase_file, new_passphrase_fd)
        new = new if is_given or remove else ask_for_new(or_none=False)
        set_passphrase(inventory, new)
    if as_json:
        print_json({"has_passphrase": new is not None})
    elif new is None:
        click.echo("The root key has no passphrase now.")
    else:
        click.echo("The root key has the new passphrase. A backup recovers from a forgotten one.")
