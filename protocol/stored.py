"""What a router keeps across restarts, as records in a store that its host provides.

Shares have a record of their own, so that the frequent writes of the clock never touch them.
"""

from typing import Protocol, TypeVar

import msgspec

from .wire.cutover import Stage, Terms
from .wire.fields import G1, MAX_CLOCK, Bytes32, ClockTime, Commitments, Count, Name
from .wire.manifest import Generation, Peer, Position

STATE_FORMAT = 1


class Store(Protocol):
    """Where the host keeps a router's records."""

    def read(self, name: str) -> bytes | None:
        """None if there is no such record. Raises OSError."""

    def write(self, name: str, data: bytes) -> None:
        """Durably, and whole or not at all. Raises OSError."""

    def set_aside(self, name: str) -> None:
        """Move a damaged record out of the way, for a person to look at."""

    def has_set_aside(self, name: str) -> bool: ...

    def erase_set_aside(self, name: str) -> None: ...


class MemoryStore(dict[str, bytes]):
    """For routers that are simulated."""

    def read(self, name: str) -> bytes | None:
        return self.get(name)

    def write(self, name: str, data: bytes) -> None:
        self[name] = data

    def set_aside(self, name: str) -> None:
        self[f"{name}.damaged"] = self.pop(name)

    def has_set_aside(self, name: str) -> bool:
        return f"{name}.damaged" in self

    def erase_set_aside(self, name: str) -> None:
        self.pop(f"{name}.damaged", None)


class NewerFormat(Exception):
    """A later release wrote this. Reading on could lose what it holds."""

    def __init__(self, name: str, found: int) -> None:
        super().__init__(f"the stored {name} has format {found}: upgrade meshkeyd")
        self.found = found


class Damaged(Exception):
    """No release wrote this as it is."""


class Stored(msgspec.Struct, frozen=True, kw_only=True):
    """A JSON file with a format number. A later release may add fields, which this one skips."""

    format: int = STATE_FORMAT

    @property
    def sound(self) -> bool:
        """Whether fields that are each valid also make sense together."""
        return True


class Redacted(msgspec.Struct, frozen=True):
    """A record that holds a secret, and so shows none of its fields in a log or a traceback."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}>"


class HeldShare(Redacted, frozen=True):
    """A share, with the commitments that say which service it is for."""

    base_version: Count
    """The manifest that its ceremony started from."""
    commitments: Commitments
    index: Count
    value: Bytes32


class HeldSession(Redacted, frozen=True):
    """The service's signature on a session, from which all keys of that session follow."""

    generation: Generation
    session: Count
    signature: G1


class ManifestRecord(Stored, frozen=True):
    signed: bytes = b""


class SharesRecord(Stored, frozen=True):
    shares: tuple[HeldShare, ...] = ()


class SessionsRecord(Stored, frozen=True):
    sessions: tuple[HeldSession, ...] = ()
    position: Position | None = None
    time: ClockTime = 0.0
    settled: bool = False
    boot_id: str = ""
    uptime: float = 0.0
    nearest: tuple[Name, ...] = ()
    """The cores, with the one that answered fastest first."""

    @property
    def sound(self) -> bool:
        ends = (each.generation.start_of(each.session + 1) for each in self.sessions)
        return all(0 <= end <= MAX_CLOCK for end in ends)


class NeighboursRecord(Stored, frozen=True):
    serial: Count = 0
    neighbours: tuple[Peer, ...] = ()
    nearest: tuple[Name, ...] = ()
    """The cores, in the controller's order."""


class CutoverRecord(Stored, frozen=True):
    terms: Terms | None = None
    verdict: bytes = b""
    """As it was signed, for the neighbours."""
    outcome: Stage | None = None


class DirectoryRecord(Stored, frozen=True):
    pages: tuple[bytes, ...] = ()


R = TypeVar("R", bound=Stored)
_NAMES: dict[type[Stored], str] = {
    ManifestRecord: "manifest",
    SharesRecord: "shares",
    SessionsRecord: "sessions",
    NeighboursRecord: "neighbours",
    CutoverRecord: "cutover",
    DirectoryRecord: "directory",
}


def decode_stored(data: bytes, kind: type[R]) -> R:
    try:
        if (found := msgspec.json.decode(data, type=Stored).format) > STATE_FORMAT:
            raise NewerFormat(_NAMES.get(kind, "file"), found)
        record = msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Damaged(str(error)) from None
    if not record.sound:
        raise Damaged("its values contradict each other")
    return record


class Records:
    """Reads and writes records. A fault of the disk becomes a reported problem, not a crash."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.problems: dict[str, str] = {}

    def load(self, kind: type[R]) -> R:
        name = _NAMES[kind]
        try:
            if (data := self._store.read(name)) is None:
                return kind()
            return decode_stored(data, kind)
        except Damaged:
            self.reject(kind)
        except OSError as error:
            self.problems[name] = f"cannot read its {name}: {error.strerror}"
        return kind()

    def in_doubt(self, kind: type[Stored]) -> bool:
        """Whether the disk may hold more of this kind than we have loaded or saved."""
        return _NAMES[kind] in self.problems or self._store.has_set_aside(_NAMES[kind])

    def erase_set_aside(self, kind: type[Stored]) -> None:
        self._store.erase_set_aside(_NAMES[kind])

    def erase(self, kind: type[Stored]) -> bool:
        """Whether nothing of this kind is left, not even a damaged record that was set aside."""
        self.erase_set_aside(kind)
        return self.save(kind()) and not self.in_doubt(kind)

    def reject(self, kind: type[Stored]) -> None:
        name = _NAMES[kind]
        self._store.set_aside(name)
        self.problems[name] = f"its stored {name} record was damaged, and is set aside"

    def save(self, record: Stored) -> bool:
        name = _NAMES[type(record)]
        try:
            self._store.write(name, msgspec.json.encode(record))
        except OSError as error:
            self.problems[name] = f"cannot store its {name}: {error.strerror}"
            return False
        self.problems.pop(name, None)
        return True
