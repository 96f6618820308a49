"""`meshkey refresh`."""

from pathlib import Path

import click

from ..mesh.changes import ChangeRequest
from .options.change import ChangeOptions, change_options, run_change


@click.command()
@change_options
def refresh(directory: Path, how: ChangeOptions) -> None:
    """Give the cores new shares of the same service key."""
    run_change(directory, ChangeRequest(refresh=True), how)
