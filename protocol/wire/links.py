"""What a router knows of its links."""

from dataclasses import dataclass
from typing import Annotated, Literal

from msgspec import Meta

from .fields import Name, Record, Text

MAX_LINKS = 512
MAX_RADIOS = 64
# ath10k and ath11k add each measurement to this, and so report it when they have none.
NOISE_FLOOR_DBM = -95

Mac = Annotated[str, Meta(pattern=r"\A[0-9a-f]{2}(:[0-9a-f]{2}){5}\Z")]
Rate = Annotated[float, Meta(ge=1e-6, le=1e7)]


class Link(Record, frozen=True):
    """One direction: from the reporting router to a declared peer, or one its radio sees."""

    peer: Annotated[str, Meta(pattern=r"\A[A-Za-z0-9._:-]{1,63}\Z")]
    """A name, or a MAC address."""
    rate_mbps: Rate | None
    """None where the driver has no rate yet."""
    radio: Annotated[int, Meta(ge=0, lt=MAX_RADIOS)] | None = None
    """Which of the report's `macs` sees the peer. None for a declared link."""
    rx_mbps: Rate | None = None
    """Of the other direction, as received here."""
    signal_dbm: Annotated[int, Meta(ge=-128, lt=0)] | None = None
    """Of the peer, as received here."""
    idle: bool = False
    """Too little was sent lately for `rate_mbps` to mean much."""
    untried: bool = False
    """Idle ever since it came up, so that both ends still show the rate that it started at."""
    overridden: bool = False
    """`rate_mbps` is the operator's, not the driver's."""
    backend: Literal["sae", "macsec"] | None = None
    """The back end that keys this link, and has had time to test it. None for any other link."""
    member: Name | None = None
    """The router, revoked or not, that has proven this address to be its own."""
    mute: bool = False
    """It is established, but passes no data."""


@dataclass(frozen=True)
class PeerTest:
    """What a back end's test has shown of one peer."""

    member: str | None = None
    mute: bool = False
    never_answered: bool = False
    """It may just ignore the test, so any data that comes from it overrules `mute`."""


class Links(Record, frozen=True):
    """A router's report of its links."""

    macs: Annotated[tuple[Mac, ...], Meta(max_length=MAX_RADIOS)] = ()
    """Of the router's own radios."""
    links: Annotated[tuple[Link, ...], Meta(max_length=MAX_LINKS)] = ()
    problems: Annotated[tuple[Text, ...], Meta(max_length=64)] = ()

    def peers(self, mac: str | None) -> tuple[str, ...]:
        """The established peers of the radio with this address."""
        radio = self.macs.index(mac) if mac in self.macs else -1
        return tuple(each.peer for each in self.links if each.radio == radio)


def octets(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))
