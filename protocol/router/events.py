"""What a router asks of whoever runs it, and what it has to tell."""

from dataclasses import dataclass, field
from typing import Literal

from ..errors import Reason
from ..wire.manifest import Peer


@dataclass(frozen=True)
class Send:
    peer: Peer
    payload: bytes = field(repr=False)


@dataclass(frozen=True)
class Broadcast:
    """To whichever relay is in range."""

    payload: bytes = field(repr=False)


@dataclass(frozen=True)
class Relayed:
    """Back to a router that broadcast."""

    caller: str
    payload: bytes = field(repr=False)


@dataclass(frozen=True)
class Served:
    """This router has answered another."""

    kind: Literal["partial", "handover", "time", "relay"]


@dataclass(frozen=True)
class Dropped:
    """This router has refused a message."""

    reason: Reason


@dataclass(frozen=True)
class Replied:
    """A core has answered, this long after it was asked."""

    core: str
    seconds: float


@dataclass(frozen=True)
class BadPartial:
    core: str


@dataclass(frozen=True)
class Exchanged:
    """A try at a session has ended."""

    outcome: Literal["success", "no_quorum", "handover"]
    seconds: float


@dataclass(frozen=True)
class Adopted:
    """A newer manifest is in force."""

    version: int
    role: str


Event = Send | Broadcast | Relayed | Served | Dropped | Replied | BadPartial | Exchanged | Adopted
