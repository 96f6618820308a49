"""The socket that paho reads from, which holds a broker to our limits before paho sees a byte."""

import ssl
from collections.abc import Callable

from ...protocol.limits import MAX_PACKET_BYTES, UNASKED_READS, Buckets

# What a broker may send a client that uses only QoS 0: CONNACK, SUBACK, PINGRESP, and PUBLISH with
# or without the retain flag. paho would store a message of QoS 2, and queue replies to the others.
_EXPECTED = frozenset({0x20, 0x90, 0xD0, 0x30, 0x31})
# A broker may lengthen what it took in by spelling out the topic. No member may end our connection
# by way of an honest broker.
LONGEST_PACKET_BYTES = MAX_PACKET_BYTES + 1024
# Each packet that we send pays for reading the largest reply, so that replies are never held up.
READS_PER_REPLY, MOST_READS_OWED = 16, 100_000


class BadPacket(ValueError):
    """No honest broker sends this."""


class GuardedSocket:
    """Follows the packets' headers as they pass: a byte for the type, and then the length.

    paho asks for each byte of a header alone, and never for more than the rest of a packet.
    """

    def __init__(
        self, secured: ssl.SSLSocket, keepalive: int, clock: Callable[[], float], *, metered: bool
    ) -> None:
        """A `metered` broker that sends more than it was asked for is read slowly."""
        self._secured, self._keepalive, self._clock = secured, keepalive, clock
        self.send, self.fileno = secured.send, secured.fileno
        self.pending, self.setblocking = secured.pending, secured.setblocking
        self._meter = Buckets(UNASKED_READS) if metered else None
        self._reads_owed, self._heard_at = 0, clock()
        self._header, self._body_left = bytearray(), 0
        self.overdrawn = False
        """The last read was put off, because the broker has sent too much unasked."""
        self.hung_up = False
        """The broker ended the connection, and not because it had lost sight of us."""
        self.ticket: ssl.SSLSession | None = None

    def close(self) -> None:
        self.ticket = self.ticket or self._secured.session
        self._secured.close()

    def expect_reply(self) -> None:
        self._reads_owed = min(self._reads_owed + READS_PER_REPLY, MOST_READS_OWED)

    def recv(self, most: int) -> bytes:
        now = self._clock()
        self.overdrawn = not self._may_read(now)
        if self.overdrawn:
            raise BlockingIOError
        # A broker drops a client after 1.5 keepalives of silence, and answers a ping in each one.
        in_touch = now < self._heard_at + 1.4 * self._keepalive
        try:
            data = self._secured.recv(min(most, self._body_left or 1))
        except (ConnectionResetError, ssl.SSLEOFError):
            self.hung_up = in_touch
            raise
        self._heard_at, self.hung_up = now, in_touch and not data
        if self._body_left:
            self._body_left -= len(data)
        elif data:
            self._check_header(data[0])
        return data

    def _may_read(self, now: float) -> bool:
        if self._reads_owed:
            self._reads_owed -= 1
            return True
        return self._meter is None or self._meter.allow("", now)

    def _check_header(self, byte: int) -> None:
        self._header.append(byte)
        kind, *digits = self._header
        if kind not in _EXPECTED:
            raise BadPacket("it sent a kind of packet that was not asked for")
        # The length comes seven bits at a time, lowest first. The top bit says that more follow.
        length = sum((digit & 0x7F) << 7 * place for place, digit in enumerate(digits))
        if length > LONGEST_PACKET_BYTES:
            raise BadPacket(f"it sent a packet of over {LONGEST_PACKET_BYTES} bytes")
        if digits and byte < 0x80:
            self._header, self._body_left = bytearray(), length
