"""`meshkey rekey`."""

from pathlib import Path

import click

from ..mesh.changes import ChangeRequest
from .options import cores_option, threshold_option
from .options.change import ChangeOptions, change_options, checked_size, run_change


@click.command()
@change_options
@cores_option
@threshold_option
def rekey(directory: Path, cores: int | None, threshold: int | None, how: ChangeOptions) -> None:
    """Make a fresh service key. This also recovers from a lost quorum."""
    run_change(directory, ChangeRequest(checked_size(cores, threshold), rekey=True), how)
