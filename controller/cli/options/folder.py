"""The controller's folder, as commands take it: locked, and with each change in the log."""

import contextlib
import shlex
from collections.abc import Callable, Container, Iterable, Iterator
from pathlib import Path

import click

from ....host.errors import InputError, OperationError
from ...mesh.charters import digests
from ...mesh.inventory import Inventory, InventoryCopy
from ...mesh.learning import learn, learn_directory
from ...mesh.log import Recorder, recording
from ...views.output import warn
from . import WORDS


def typed_command(hidden: Container[Path] = ()) -> str:
    """For the log. No option takes a secret, but one may have been typed where a file belongs."""
    words = click.get_current_context().meta[WORDS]
    return shlex.join(["meshkey", *("..." if Path(each) in hidden else each for each in words)])


@contextlib.contextmanager
def holding(directory: Path, *, dry_run: bool = False, tends: bool = False) -> Iterator[Inventory]:
    """For a change that takes the root key or, if it `tends`, at least a delegate that may tend."""
    with contextlib.ExitStack() as stack:
        inventory = stack.enter_context(
            (InventoryCopy if dry_run else Inventory).changing(directory)
        )
        if not dry_run:
            stack.enter_context(recording(inventory, typed_command(), warn))
        inventory.keys.check_root(or_tender=tends)
        yield inventory


def warn_if_restored(inventory: Inventory) -> None:
    if inventory.state.restored:
        warn(
            "this folder comes from a backup. In a mesh with delegates, the first `meshkey apply` "
            "takes the newer marks and limits from the routers, so check this again after it"
        )


def log_done(directory: Path, did: str, hidden: Container[Path] = ()) -> None:
    """For a command that leaves no trace in the inventory."""
    recorder = Recorder(directory, typed_command(hidden), warn)
    recorder.note(did)
    recorder.end()


def complete_router(ctx: click.Context, _: click.Parameter, begun: str) -> list[str]:
    return _names(ctx, begun, lambda inventory: [peer.name for peer in inventory.peers])


@contextlib.contextmanager
def looking(directory: Path) -> Iterator[InventoryCopy]:
    """Where there are delegates, a look stores what it learns of the other folders' changes."""
    copy = InventoryCopy(directory)
    before = copy.state
    yield copy
    if copy.state != before and copy.manifest and (copy.charter.delegates or before.delegates):
        with (
            contextlib.suppress(OperationError, OSError),  # The next command learns it again.
            Inventory.changing(directory) as inventory,
            recording(inventory, typed_command(), warn),
        ):
            is_unchanged = inventory.state == before
            learn(inventory, [copy.manifest])
            if is_unchanged:
                inventory.update(signed_on=copy.state.signed_on)
            if (
                copy.state.directory
                and digests(copy.state.directory) == inventory.charter.directory
            ):
                learn_directory(inventory, copy.state.directory)


def complete_router_or_delegate(
    ctx: click.Context, param: click.Parameter, begun: str
) -> list[str]:
    delegates = _names(ctx, begun, lambda inventory: inventory.state.delegates)
    return complete_router(ctx, param, begun) + delegates


def _names(ctx: click.Context, begun: str, of: Callable[[Inventory], Iterable[str]]) -> list[str]:
    try:
        inventory = Inventory(ctx.find_root().params["directory"])
    except (InputError, TypeError):  # The shell must not show an error in the middle of a word.
        return []
    return [name for name in of(inventory) if name.startswith(begun)]
