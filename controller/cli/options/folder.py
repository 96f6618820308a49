"""The controller's folder, as commands take it: locked, and with each change in the log."""

import contextlib
import shlex
from collections.abc import Iterator
from pathlib import Path

import click

from ....host.errors import InputError
from ...mesh.inventory import Inventory, InventoryCopy
from ...mesh.log import Recorder, recording
from ...views.output import warn
from . import WORDS


def typed_command() -> str:
    """No option takes a secret, so all of it may go into the log."""
    return shlex.join(["meshkey", *click.get_current_context().meta[WORDS]])


@contextlib.contextmanager
def holding(directory: Path, *, dry_run: bool = False) -> Iterator[Inventory]:
    if dry_run:
        with InventoryCopy.changing(directory) as copy:
            yield copy
    else:
        with (
            Inventory.changing(directory) as inventory,
            recording(inventory, typed_command(), warn),
        ):
            yield inventory


def log_done(directory: Path, did: str) -> None:
    """For a command that leaves no trace in the inventory."""
    recorder = Recorder(directory, typed_command(), warn)
    recorder.note(did)
    recorder.end()


def complete_router(ctx: click.Context, _: click.Parameter, begun: str) -> list[str]:
    try:
        peers = Inventory(ctx.find_root().params["directory"]).peers
    except (InputError, TypeError):  # The shell must not show an error in the middle of a word.
        return []
    return [peer.name for peer in peers if peer.name.startswith(begun)]
