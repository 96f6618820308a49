"""Netlink at a price that a router can pay.

Importing any part of pyroute2 first runs the package's `__init__`, which loads all the other parts,
with sqlite3 and unittest: 9 MB that a router has better uses for. And its sockets belong to an
event loop, though the kernel does the work of a request inside the caller's system call.
"""

import contextlib
import importlib.util
import os
import socket
import struct
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

DUMP, ACK = 0x300, 0x4
HEADER = struct.Struct("=IHHII")

_ATTRIBUTE = struct.Struct("=HH")
_REQUEST, _ERROR, _DONE = 0x1, 2, 3
_SOL_NETLINK, _STRICT_CHECK = 270, 12
_NAME = "pyroute2"


def load_on_demand() -> None:
    """Call before importing a part of pyroute2. Its `__init__` then waits until it is needed."""
    if _NAME in sys.modules or not (spec := importlib.util.find_spec(_NAME)):
        return
    package = sys.modules[_NAME] = importlib.util.module_from_spec(spec)

    def find(name: str) -> Any:
        if name.startswith("__") or importlib.util.find_spec(f"{_NAME}.{name}"):
            raise AttributeError(name)  # the import system goes on to load that part
        del vars(package)["__getattr__"]
        assert spec.loader is not None
        spec.loader.exec_module(package)
        return getattr(package, name)

    vars(package)["__getattr__"] = find


def ask(
    protocol: int,
    kind: int,
    flags: int,
    body: bytes,
    turn: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext,
) -> list[bytes]:
    """The answers, each with its header. It blocks, so it belongs in a thread.

    A dump comes in the smallest batches that the kernel makes, each inside a `turn`.
    """
    answers: list[bytes] = []
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol) as kernel:
        with contextlib.suppress(OSError):  # Before Linux 4.20, a dump ignores filters.
            kernel.setsockopt(_SOL_NETLINK, _STRICT_CHECK, 1)
        with turn():
            kernel.send(HEADER.pack(HEADER.size + len(body), kind, _REQUEST | flags, 1, 0) + body)
        while True:
            # The kernel sizes its batches by the largest buffer that it has been offered. Every
            # read makes the next batch, even one that only peeks.
            with turn():
                size = kernel.recv_into(bytearray(1), 1, socket.MSG_PEEK | socket.MSG_TRUNC)
            with turn():
                batch = kernel.recv(size)
            for answer_kind, answer in _records(batch, HEADER):
                if answer_kind not in (_ERROR, _DONE):
                    answers.append(answer)
                elif code := -struct.unpack_from("=i", answer, HEADER.size)[0]:
                    raise OSError(code, os.strerror(code))
                else:
                    return answers


def pack(attributes: Mapping[int, bytes]) -> bytes:
    return b"".join(
        _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), number) + value + bytes(-len(value) % 4)
        for number, value in attributes.items()
    )


def unpack(data: bytes) -> dict[int, bytes]:
    return dict(attributes(data))


def attributes(data: bytes) -> Iterator[tuple[int, bytes]]:
    """In order, for a list, whose items all have one number. Its top two bits are flags."""
    return ((n & 0x3FFF, each[_ATTRIBUTE.size :]) for n, each in _records(data, _ATTRIBUTE))


def _records(data: bytes, header: struct.Struct) -> Iterator[tuple[int, bytes]]:
    """Messages and attributes both begin with a length and a type, and are aligned to 4 bytes."""
    at = 0
    while at + header.size <= len(data):
        length, kind, *_ = header.unpack_from(data, at)
        yield kind, data[at : at + length]
        at += max(length + -length % 4, header.size)
