"""Netlink questions that wait for their answer, and so belong in a thread.

pyroute2's sockets each need an event loop, and its nftables and nl80211 parts cost memory.
"""

import os
import socket
import struct
from collections.abc import Iterator

_HEADER, _ATTRIBUTE = struct.Struct("=IHHII"), struct.Struct("=HH")
_REQUEST, _ACK, _DUMP = 0x1, 0x4, 0x300
_ERROR, _DONE = 2, 3
_TYPE_BITS = 0x3FFF  # The other two are flags.
_TIMEOUT_SECONDS = 5.0

Attributes = dict[int, bytes]


def ask(
    protocol: int, kind: int, head: bytes, given: Attributes, *, dump: bool = False
) -> list[tuple[bytes, Attributes]]:
    """Each answer's own header, which is as long as `head`, and its attributes."""
    body = head + b"".join(
        _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), number) + value + bytes(-len(value) % 4)
        for number, value in given.items()
    )
    flags = _REQUEST | (_DUMP if dump else _ACK)
    answers: list[tuple[bytes, Attributes]] = []
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol) as kernel:
        kernel.settimeout(_TIMEOUT_SECONDS)
        kernel.send(_HEADER.pack(_HEADER.size + len(body), kind, flags, 1, 0) + body)
        while True:
            for answer_kind, answer in _records(kernel.recv(1 << 16), _HEADER):
                if answer_kind in (_ERROR, _DONE):
                    if code := -struct.unpack_from("=i", answer)[0]:
                        raise OSError(code, os.strerror(code))
                    return answers
                answers.append((answer[: len(head)], nested(answer[len(head) :])))


def nested(data: bytes) -> Attributes:
    return {number & _TYPE_BITS: value for number, value in _records(data, _ATTRIBUTE)}


def listed(data: bytes) -> list[Attributes]:
    return [nested(value) for _, value in _records(data, _ATTRIBUTE)]


def text(name: str) -> bytes:
    return name.encode() + b"\0"


def _records(data: bytes, header: struct.Struct) -> Iterator[tuple[int, bytes]]:
    """Messages and attributes both begin with a length and a type, and are aligned to 4 bytes."""
    at = 0
    while at + header.size <= len(data):
        length, kind, *_ = header.unpack_from(data, at)
        yield kind, data[at + header.size : at + length]
        at += max(length + -length % 4, header.size)
