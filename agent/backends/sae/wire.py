"""The roll call's frames on a mesh interface.

802.11s would carry a frame round a dead link. nl80211's `PROBE_MESH_LINK` sends it over the link
itself instead, under that link's own key. A ping is an ICMPv6 echo to all nodes, in a frame for one
peer, so the peer's IP address need not be known.

A bridge takes its ports' frames before a socket for one Ethernet type sees them. So this socket
sees all, as tcpdump does, and a filter in the kernel picks ours out.
"""

import array
import contextlib
import errno
import socket
import struct
from collections.abc import Iterator

from ....protocol.membership.frames import MAX_FRAME_BYTES
from ....protocol.membership.roll_call import ETHERTYPE
from ....protocol.wire.links import octets
from ... import netlink
from ...radio.nl80211 import Nl80211
from ...relay import ALL_NODES, PORT

# So that a flood leaves time for the keys, and for the rest of the daemon.
FRAMES_AT_ONCE = 32

_ETHERNET, _IPV6, _ECHO = map(struct.Struct, ("!6s6sH", "!IHBB16s16s", "!BBHI"))
_ALL_TYPES, _IPV6_TYPE, _ICMP, _REQUEST, _REPLY = 3, 0x86DD, 58, 128, 129
_MARK = int.from_bytes(b"mkey")  # as the echo's identifier and sequence number
_ICMP_AT = _ETHERNET.size + _IPV6.size

# From linux/filter.h, if_packet.h, rtnetlink.h and if_link.h.
_WORD, _HALF, _BYTE, _IF_EQUAL, _RETURN = 0x20, 0x28, 0x30, 0x15, 0x06
_ATTACH_FILTER, _SOL_PACKET, _IGNORE_OUTGOING = 26, 263, 23
_GET_LINK, _MASTER, _LINK_INFO, _MASTER_KIND = 18, 10, 18, 4
_LINK = struct.Struct("=BxHiII")
# Each is an operation, how many to skip if true and if false, and an operand.
_FILTER = (
    (_HALF, 0, 0, 12),
    (_IF_EQUAL, 7, 0, ETHERTYPE),
    (_IF_EQUAL, 0, 7, _IPV6_TYPE),
    (_BYTE, 0, 0, _ETHERNET.size + 6),
    (_IF_EQUAL, 0, 5, _ICMP),
    (_BYTE, 0, 0, _ICMP_AT),
    (_IF_EQUAL, 0, 3, _REPLY),
    (_WORD, 0, 0, _ICMP_AT + 4),
    (_IF_EQUAL, 0, 1, _MARK),
    (_RETURN, 0, 0, 0xFFFF),
    (_RETURN, 0, 0, 0),
)


class Wire:
    """Raises OSError. Sending and blocking wait for the driver, so they belong in a thread."""

    def __init__(self, interface: str) -> None:
        self._interface, self._index = interface, socket.if_nametoindex(interface)
        self._kernel = Nl80211()
        with contextlib.ExitStack() as failing:
            raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
            self.socket = failing.enter_context(raw)
            code = array.array("B", b"".join(struct.pack("HBBI", *each) for each in _FILTER))
            program = struct.pack("HP", len(_FILTER), code.buffer_info()[0])
            raw.setsockopt(socket.SOL_SOCKET, _ATTACH_FILTER, program)
            with contextlib.suppress(OSError):  # Before Linux 4.20, the filter sees those too.
                raw.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)
            raw.bind((interface, _ALL_TYPES))
            self.address: bytes = raw.getsockname()[4]
            failing.pop_all()

    def is_current(self) -> bool:
        """False once the interface has been made anew, or has another address."""
        name, *_, address = self.socket.getsockname()
        return bool((name, address) == (self._interface, self.address))

    def receive(self) -> Iterator[tuple[str | None, bytes]]:
        """Each frame's sender and payload. The answer to a ping has no sender."""
        for _ in range(FRAMES_AT_ONCE):
            try:
                frame = self.socket.recv(_ETHERNET.size + MAX_FRAME_BYTES + 1)
            except OSError:  # nothing more, or the interface went down
                return
            _, source, kind = _ETHERNET.unpack_from(frame)
            if kind == _IPV6_TYPE:
                yield None, frame[_ICMP_AT + _ECHO.size :]
            elif frame.startswith(self.address):
                yield source.hex(":"), frame[_ETHERNET.size :]

    def send(self, peer: str, payload: bytes, *, direct: bool, kind: int = ETHERTYPE) -> None:
        frame = _ETHERNET.pack(octets(peer), self.address, kind) + payload
        if direct:
            try:
                return self._kernel.probe_mesh_link(self._index, octets(peer), frame)
            except OSError as error:
                if error.errno != errno.EOPNOTSUPP:  # as before Linux 5.2
                    raise
        self.socket.send(frame)
        return None

    def ping(self, peer: str, payload: bytes) -> None:
        ends = self._link_local(), socket.inet_pton(socket.AF_INET6, ALL_NODES)
        length = _ECHO.size + len(payload)
        covered = b"".join(ends) + struct.pack("!II", length, _ICMP)
        checksum = _checksum(covered + _ECHO.pack(_REQUEST, 0, 0, _MARK) + payload)
        head = _IPV6.pack(6 << 28, length, _ICMP, 1, *ends)
        echo = _ECHO.pack(_REQUEST, 0, checksum, _MARK) + payload
        self.send(peer, head + echo, direct=True, kind=_IPV6_TYPE)

    def block(self, peer: str) -> None:
        self._kernel.block_mesh_peer(self._index, octets(peer))

    def _link_local(self) -> bytes:
        """Ours on this link. A port of a bridge is reached at the bridge's."""
        question = _LINK.pack(0, 0, self._index, 0, 0)
        [answer] = netlink.ask(socket.NETLINK_ROUTE, _GET_LINK, netlink.ACK, question)
        link, index = netlink.unpack(answer[netlink.HEADER.size + _LINK.size :]), self._index
        if netlink.unpack(link.get(_LINK_INFO, b"")).get(_MASTER_KIND) == b"bridge\0":
            [index] = struct.unpack("=I", link[_MASTER])
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as udp:
            udp.connect((ALL_NODES, PORT, 0, index))  # This only chooses a source.
            return socket.inet_pton(socket.AF_INET6, udp.getsockname()[0].partition("%")[0])


def _checksum(data: bytes) -> int:
    """The ones' complement sum of 16-bit words is their number's remainder by 2^16 − 1."""
    return -int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF
