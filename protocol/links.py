"""What a router knows of its links."""

from typing import Annotated

import msgspec

Mac = Annotated[str, msgspec.Meta(pattern=r"\A[0-9a-f]{2}(:[0-9a-f]{2}){5}\Z")]
Rate = Annotated[float, msgspec.Meta(ge=1e-6, le=1e7)]
Label = Annotated[str, msgspec.Meta(max_length=200, pattern=r"\A[^\x00-\x1f\x7f-\x9f]*\Z")]


class Link(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One direction, from the reporting router to a peer known by its name or its MAC address."""

    peer: Label | None = None
    peer_mac: Mac | None = None
    interface: Label | None = None
    declared_mbps: Rate | None = None
    """The operator's word, which beats any reading."""
    tx_mbps: Rate | None = None
    rx_mbps: Rate | None = None
    signal_dbm: Annotated[float, msgspec.Meta(ge=-200, le=100)] | None = None
    idle: bool = False
    """So little was sent lately that `tx_mbps` means little."""


class Interface(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    name: Label
    mac: Mac | None = None
    problem: Label | None = None


class Links(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    interfaces: tuple[Interface, ...] = ()
    links: tuple[Link, ...] = ()
