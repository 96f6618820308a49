"""Questions and orders to nl80211. They block. pyroute2 decodes the answers."""

import contextlib
import struct
from collections.abc import Callable
from typing import Any

from .. import netlink

# From linux/netlink.h, genetlink.h and nl80211.h.
_GENERIC = 16
_CONTROLLER, _GET_FAMILY, _FAMILY_ID, _FAMILY_NAME = 16, 3, 1, 2
_GET_INTERFACE, _GET_STATION, _GET_REG = 5, 17, 31
_WIPHY, _IFINDEX, _ALPHA2, _SELF_MANAGED = 1, 3, 33, 216
_SET_STATION, _PROBE_MESH_LINK = 18, 136
_MAC, _PLINK_ACTION, _FRAME, _BLOCK = 6, 25, 51, b"\x02"
_COMMAND = struct.Struct("=BBxx")
_ATTRIBUTES_AT = netlink.HEADER.size + _COMMAND.size


class Nl80211:
    """Raises OSError, with ENOENT if the kernel has no wireless driver loaded."""

    def __init__(
        self,
        turn: Callable[[], contextlib.AbstractContextManager[object]] = contextlib.nullcontext,
    ) -> None:
        """Every system call that may take a radio's lock is made inside a `turn`."""
        self._turn = turn
        body = _COMMAND.pack(_GET_FAMILY, 1) + netlink.pack({_FAMILY_NAME: b"nl80211\0"})
        [answer] = netlink.ask(_GENERIC, _CONTROLLER, netlink.ACK, body)
        [self._family] = struct.unpack("=H", netlink.unpack(answer[_ATTRIBUTES_AT:])[_FAMILY_ID])

    def interfaces(self) -> list[Any]:
        return [_decode(each) for each in self._dump(_GET_INTERFACE, {})]

    def stations(self, interface_index: int) -> list[Any]:
        given = {_IFINDEX: struct.pack("=I", interface_index)}
        return [_decode(each) for each in self._dump(_GET_STATION, given)]

    def countries(self) -> list[str]:
        """The system's, and that of each card that manages its own. "00" is the world domain."""
        domains = [netlink.unpack(each[_ATTRIBUTES_AT:]) for each in self._dump(_GET_REG, {})]
        return [
            each[_ALPHA2][:2].decode(errors="replace")
            for each in domains
            if _WIPHY not in each or _SELF_MANAGED in each
        ]

    def probe_mesh_link(self, interface_index: int, peer: bytes, frame: bytes) -> None:
        """Send an Ethernet frame to a peer over its own link, whatever path 802.11s prefers."""
        self._order(_PROBE_MESH_LINK, interface_index, {_MAC: peer, _FRAME: frame})

    def block_mesh_peer(self, interface_index: int, peer: bytes) -> None:
        """The kernel then takes no data from it, and no path through it, until it peers anew."""
        self._order(_SET_STATION, interface_index, {_MAC: peer, _PLINK_ACTION: _BLOCK})

    def _order(self, command: int, interface_index: int, given: dict[int, bytes]) -> None:
        attributes = netlink.pack({_IFINDEX: struct.pack("=I", interface_index)} | given)
        body = _COMMAND.pack(command, 1) + attributes
        netlink.ask(_GENERIC, self._family, netlink.ACK, body, self._turn)

    def _dump(self, command: int, given: dict[int, bytes]) -> list[bytes]:
        body = _COMMAND.pack(command, 1) + netlink.pack(given)
        return netlink.ask(_GENERIC, self._family, netlink.DUMP, body, self._turn)


def load_decoder() -> Any:
    """Call before starting a thread, which should not import pyroute2 while another does."""
    netlink.load_on_demand()
    from pyroute2.netlink.nl80211 import nl80211cmd

    return nl80211cmd


def _decode(answer: bytes) -> Any:
    message = load_decoder()(answer)
    message.decode()
    return message
