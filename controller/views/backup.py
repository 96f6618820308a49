"""What `meshkey backup` and `restore` say."""

from dataclasses import asdict
from pathlib import Path

import click

from ..mesh.backup import BackupFiles
from .output import print_json


def print_backup(files: BackupFiles, *, written: bool, as_json: bool) -> None:
    if as_json:
        print_json(asdict(files) | {"changed": written})
        return
    parts = ", ".join(map(str, files.parts))
    click.echo(f"{'Wrote' if written else 'Would write'} {files.file}, and {parts}.")
    click.echo(f"Any {files.needed} of the parts open it. Keep each in another place.")


def print_restore(file: Path, folder: Path, *, new: bool, written: bool, as_json: bool) -> None:
    if as_json:
        print_json({"dir": folder, "changed": new and written})
    elif not new:
        click.echo(f"{folder} holds this network already, so nothing was changed.")
    elif written:
        click.echo(f"Restored {folder}. Run `meshkey apply`, to learn what has changed since.")
        click.echo("Its root key has no passphrase: `meshkey passphrase` sets one.")
    else:
        click.echo(f"The parts open {file}. It would be restored to {folder}.")
