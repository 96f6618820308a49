"""Puts back the addresses, static routes and static neighbours that a switch of key deletes.

A wpa_supplicant that found its interface as a station makes it one again whenever it leaves the
mesh. For that it sets the interface down, and the kernel deletes them. Each is noted as the kernel
describes it, and handed back in the same words. Routing daemons see to their own routes.
"""

import asyncio
import errno
import logging
import socket
import struct
from collections.abc import Iterator
from typing import NamedTuple

from ... import netlink

# From linux/rtnetlink.h, if_addr.h and neighbour.h. After each NEW come DEL and GET.
_NEW_ADDRESS, _NEW_ROUTE, _NEW_NEIGHBOUR = 20, 24, 28
_DELETE, _GET = 1, 2
_CREATE, _APPEND = 0x400, 0x800
_ADDRESS, _ROUTE, _NEIGHBOUR = map(struct.Struct, ("=BBBBI", "=BBBBBBBBI", "=BxxxIHBB"))
_IFA_ADDRESS, _IFA_FLAGS = 1, 8
_TEMPORARY, _NO_DAD, _DAD_FAILED, _TENTATIVE = 0x01, 0x02, 0x08, 0x40
_RTA_OIF, _RTA_GATEWAY, _RTA_VIA = 4, 5, 18
_STATIC_PROTOCOLS = (3, 4, 16)  # boot, static and dhcp
_ON_LINK = 0x4
_NDA_DST, _NDA_LLADDR, _PERMANENT = 1, 2, 0x80

log = logging.getLogger(__name__)


class _Entry(NamedTuple):
    kind: int
    body: bytes


class Addresses:
    def __init__(self, interface: str) -> None:
        self._interface = interface
        self.noted: list[_Entry] = []

    async def note(self) -> None:
        """What an unfinished switch has noted stays, since it may be gone by now."""
        try:
            index = socket.if_nametoindex(self._interface)
        except OSError:
            return
        try:
            self.noted = self.noted or await asyncio.to_thread(lambda: list(_read(index)))
        except OSError as error:
            log.warning("%s: cannot read its addresses and routes: %s", self._interface, error)

    async def put_back(self) -> None:
        """Call once the mesh is up again."""
        noted, self.noted = self.noted, []
        if noted and (errors := await asyncio.to_thread(_write, noted)):
            text = "%s: %d of its addresses and routes may be lost: %s"
            log.warning(text, self._interface, len(errors), errors[0])


def _read(index: int) -> Iterator[_Entry]:
    """In an order in which they can be added. IPv4 addresses outlast it all by themselves."""
    for (family, length, flags, scope, _), attributes in _addresses(index):
        if not flags & (_TEMPORARY | _DAD_FAILED):
            # It was ours a moment ago, and a check for duplicates would cost a second or two.
            [flags] = struct.unpack("=I", attributes[_IFA_FLAGS])
            attributes[_IFA_FLAGS] = struct.pack("=I", flags & ~_TENTATIVE | _NO_DAD)
            start = _ADDRESS.pack(family, length, 0, scope, index)
            yield _Entry(_NEW_ADDRESS, start + netlink.pack(attributes))
    ours = {_RTA_OIF: struct.pack("=I", index)}
    routes = [
        (head, attributes)
        for family in (socket.AF_INET, socket.AF_INET6)
        for head, attributes in _dump(_NEW_ROUTE, _ROUTE, (family, *[0] * 8), ours)
        if head[5] in _STATIC_PROTOCOLS and attributes.get(_RTA_OIF) == ours[_RTA_OIF]
    ]
    routes.sort(key=lambda route: _RTA_GATEWAY in route[1] or _RTA_VIA in route[1])
    for (*fields, flags), attributes in routes:
        yield _Entry(_NEW_ROUTE, _ROUTE.pack(*fields, flags & _ON_LINK) + netlink.pack(attributes))
    for head, attributes in _dump(_NEW_NEIGHBOUR, _NEIGHBOUR, (0,) * 5, {}):
        if head[1] == index and head[2] & _PERMANENT and _NDA_LLADDR in attributes:
            kept = {each: attributes[each] for each in (_NDA_DST, _NDA_LLADDR)}
            yield _Entry(_NEW_NEIGHBOUR, _NEIGHBOUR.pack(*head) + netlink.pack(kept))


def _write(noted: list[_Entry]) -> list[OSError]:
    """What is still there stays as it is."""
    errors = []
    for kind, body in noted:
        try:
            if kind == _NEW_ADDRESS and _is_tentative(body):  # the kernel has made it anew
                netlink.ask(socket.NETLINK_ROUTE, kind + _DELETE, netlink.ACK, body)
            netlink.ask(socket.NETLINK_ROUTE, kind, netlink.ACK | _CREATE | _APPEND, body)
        except OSError as error:
            if error.errno != errno.EEXIST:
                errors.append(error)
    return errors


def _is_tentative(address: bytes) -> bool:
    wanted = netlink.unpack(address[_ADDRESS.size :])[_IFA_ADDRESS]
    return any(
        head[2] & _TENTATIVE and attributes[_IFA_ADDRESS] == wanted
        for head, attributes in _addresses(_ADDRESS.unpack_from(address)[4])
    )


def _addresses(index: int) -> list[tuple[tuple[int, ...], dict[int, bytes]]]:
    found = _dump(_NEW_ADDRESS, _ADDRESS, (socket.AF_INET6, 0, 0, 0, 0), {})
    return [each for each in found if each[0][0] == socket.AF_INET6 and each[0][4] == index]


def _dump(
    kind: int, head: struct.Struct, fields: tuple[int, ...], given: dict[int, bytes]
) -> list[tuple[tuple[int, ...], dict[int, bytes]]]:
    body = head.pack(*fields) + netlink.pack(given)
    answers = netlink.ask(socket.NETLINK_ROUTE, kind + _GET, netlink.DUMP, body)
    bodies = (each[netlink.HEADER.size :] for each in answers)
    return [(head.unpack_from(each), netlink.unpack(each[head.size :])) for each in bodies]
