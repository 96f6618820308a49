"""The log of changes, in the controller's folder: one JSON object a line, only ever appended to.

A command appends a line each time that it has stored something, and one when it ends. The lines of
one command share an id, so one that was killed still shows how far it got. What it did is worked
out from the inventory before and after (`differences.py`), which holds no secret.
"""

import contextlib
import getpass
import os
import secrets
import socket
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from click import ClickException
from msgspec import Meta

from ...host.errors import Declined, OperationError
from ...host.files import append_line, read_bytes
from .differences import Snapshot, differences
from .inventory import Inventory
from .listing import as_iso

LOG_FILE, OLDER_LOG_FILE = "log.jsonl", "log.1.jsonl"
# A full log becomes the older one, and the one before that is dropped. Each holds years of use.
MAX_LOG_BYTES = 4 << 20
MAX_TEXT = 1000
# Stands for the command that another folder has run, and is dated when this one heard of it.
LEARNT = "(learnt from the routers)"

Ending = Literal["done", "failed", "unfinished"]


class _Line(msgspec.Struct, frozen=True, omit_defaults=True):
    id: str
    time: Annotated[int, Meta(ge=0, le=10**11)]
    who: str
    command: str
    did: tuple[str, ...] = ()
    routers: tuple[str, ...] = ()
    outcome: Ending = "unfinished"
    error: str | None = None


@dataclass(frozen=True)
class LogEntry:
    """One command. Its fields are those of `meshkey log --json`."""

    time: str
    who: str
    command: str
    did: list[str]
    routers: list[str]
    outcome: Ending
    """`unfinished` if it was killed, or is still running."""
    error: str | None


class Recorder:
    """Writes the lines of one command. A log that cannot be written holds up no change."""

    def __init__(
        self, folder: Path, command: str, warn: Callable[[str], None], who: str = ""
    ) -> None:
        self._folder, self._warn = folder, warn
        self._line = _Line(secrets.token_hex(6), 0, who or _who(), _plain(command))
        self._has_begun = False

    def note(self, *did: str, routers: Iterable[str] = ()) -> None:
        self._append(did=tuple(map(_plain, did)), routers=tuple(sorted(routers)))

    def end(self, error: BaseException | None = None) -> None:
        """A mistake, or a question answered with no, is not recorded unless something was done."""
        if error is None:
            if self._has_begun:
                self._append(outcome="done")
            return
        text = _plain(str(error) if isinstance(error, OSError | ClickException) else "interrupted")
        is_failure = isinstance(error, OSError | OperationError) and not isinstance(error, Declined)
        if self._has_begun or (is_failure and not self._is_repeat(text)):
            self._append(outcome="failed", error=text)

    def _is_repeat(self, error: str) -> bool:
        """`watch` may fail in the same way every minute, and would push all else out."""
        last = next(reversed(_lines(self._folder / LOG_FILE)), None)
        same = last and (last.command, last.error) == (self._line.command, error)
        return bool(last and same and 0 <= time.time() - last.time < 3600)

    def _append(self, **fields: object) -> None:
        self._has_begun, path = True, self._folder / LOG_FILE
        line = msgspec.structs.replace(self._line, time=int(time.time()), **fields)
        try:
            if path.exists() and path.stat().st_size >= MAX_LOG_BYTES:
                path.replace(self._folder / OLDER_LOG_FILE)
            append_line(path, msgspec.json.encode(line))
        except OSError as error:
            self._warn(f"this change is not in the log: cannot write {path}: {error.strerror}")


@contextlib.contextmanager
def recording(inventory: Inventory, command: str, warn: Callable[[str], None]) -> Iterator[None]:
    """Logs all that is stored meanwhile, and how the block ends."""
    grant = None if inventory.keys.is_root else inventory.keys.grant
    who = f"{_who()} as delegate {grant.name}" if grant else _who()
    recorder, before = Recorder(inventory.folder, command, warn, who), Snapshot.of(inventory)

    def on_stored() -> None:
        nonlocal before
        after = Snapshot.of(inventory)
        if found := differences(before, after):
            routers = {name for each in found.values() for name in each}
            if inventory.author:
                learnt = Recorder(inventory.folder, LEARNT, warn, inventory.author)
                learnt.note(*found, routers=routers)
                learnt.end()
            else:
                recorder.note(*found, routers=routers)
        before = after

    inventory.on_stored = on_stored
    inventory.note = lambda did, routers: recorder.note(did, routers=routers)
    try:
        yield
    except BaseException as error:
        recorder.end(error)
        raise
    recorder.end()


def read_log(folder: Path, *, router: str | None = None, since: float = 0) -> list[LogEntry]:
    """Oldest first. A line that a crash has cut short is passed over."""
    commands: dict[str, list[_Line]] = {}
    for line in _lines(folder / OLDER_LOG_FILE) + _lines(folder / LOG_FILE):
        commands.setdefault(line.id, []).append(line)
    entries = [_entry(lines) for lines in commands.values() if lines[-1].time >= since]
    return [e for e in entries if router is None or router in (*e.routers, *e.command.split())]


def _entry(lines: list[_Line]) -> LogEntry:
    first, last = lines[0], lines[-1]
    did = [each for line in lines for each in line.did]
    routers = sorted({name for line in lines for name in line.routers})
    return LogEntry(
        as_iso(first.time), first.who, first.command, did, routers, last.outcome, last.error
    )


def _lines(path: Path) -> list[_Line]:
    found = []
    for text in read_bytes(path, 2 * MAX_LOG_BYTES).splitlines() if path.exists() else ():
        with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            found.append(msgspec.json.decode(text, type=_Line))
    return found


def _who() -> str:
    try:
        user = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):
        user = f"uid {os.getuid()}"
    return _plain(f"{user}@{socket.gethostname()}")


def _plain(text: str) -> str:
    """Errors quote routers, whose words must not steer the terminal that shows the log."""
    return "".join(each if each.isprintable() else " " for each in text[:MAX_TEXT])
