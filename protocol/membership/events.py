"""What a link's state machine is told of the kernel, and what it asks of whoever runs it.

Events must be carried out in order. If one fails, the machine is dropped and a new one is made
from what the kernel then holds.
"""

from dataclasses import dataclass, field
from enum import StrEnum

from ..errors import Reason
from .frames import Cipher

# Stands for the transmit channel where a neighbour's address names a receive channel.
OWN = b""


@dataclass(frozen=True)
class Association:
    """One MACsec key of one sender, as far as the kernel shows it."""

    label: bytes
    packet: int
    """The next number to be sent, or the lowest that is accepted."""


@dataclass(frozen=True)
class Channels:
    """What the kernel holds."""

    sending: int = 0
    associations: dict[bytes, dict[int, Association]] = field(default_factory=lambda: {OWN: {}})
    """By channel and number."""


@dataclass(frozen=True)
class Transmit:
    address: bytes
    frame: bytes


@dataclass(frozen=True)
class OpenChannel:
    channel: bytes


@dataclass(frozen=True)
class CloseChannel:
    """Its associations go with it."""

    channel: bytes


@dataclass(frozen=True)
class Install:
    """Give the kernel a key."""

    channel: bytes
    number: int
    association: Association
    cipher: Cipher


@dataclass(frozen=True)
class Remove:
    channel: bytes
    number: int


@dataclass(frozen=True)
class RefuseBelow:
    """Close the replay window of an association, up to this packet number."""

    channel: bytes
    number: int
    packet: int


@dataclass(frozen=True)
class Switch:
    """Send on this association from now on."""

    number: int
    confirmed: bool
    """False if a neighbour that could read us has not said that it still can."""


class Unproven(StrEnum):
    """Why a proof with a good signature opened no channel."""

    STALE = "stale_nonce"
    ADDRESS = "wrong_address"
    NO_KEY = "no_common_key"
    FULL = "too_many_neighbours"


@dataclass(frozen=True)
class Rejected:
    """A frame was dropped. The host counts these."""

    reason: Reason | Unproven


Change = OpenChannel | CloseChannel | Install | Remove | RefuseBelow | Switch
Event = Change | Transmit | Rejected
