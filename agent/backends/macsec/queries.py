"""Netlink questions that wait for their answer, and so belong in a thread.

pyroute2's sockets each need an event loop, and its nftables and nl80211 parts cost memory.
"""

from ... import netlink
from ...netlink import HEADER

_ACK, _DUMP = 0x4, 0x300

Attributes = dict[int, bytes]


def ask(
    protocol: int, kind: int, head: bytes, given: Attributes, *, dump: bool = False
) -> list[tuple[bytes, Attributes]]:
    """Each answer's own header, which is as long as `head`, and its attributes."""
    answers = netlink.ask(protocol, kind, _DUMP if dump else _ACK, head + netlink.pack(given))
    bodies = (each[HEADER.size :] for each in answers)
    return [(body[: len(head)], netlink.unpack(body[len(head) :])) for body in bodies]


def listed(data: bytes) -> list[Attributes]:
    return [netlink.unpack(value) for _, value in netlink.attributes(data)]


def text(name: str) -> bytes:
    return name.encode() + b"\0"
