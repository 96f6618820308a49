"""aiomqtt, where it has to differ for us. This leans on its insides, so its version is capped."""

import asyncio
import ssl
from collections.abc import Callable, Sequence
from typing import Any

import aiomqtt

from .limits import MAX_PACKET_BYTES, UNASKED_READS, Buckets

# What a broker may send a client that uses only QoS 0: CONNACK, SUBACK, PINGRESP, and PUBLISH with
# or without the retain flag. paho would store a message of QoS 2, and queue replies to the others.
_EXPECTED = frozenset({0x20, 0x90, 0xD0, 0x30, 0x31})
# A broker may lengthen what it took in by spelling out the topic. No member may end our connection
# by way of an honest broker.
LONGEST_PACKET_BYTES = MAX_PACKET_BYTES + 1024
# Then the rest of the program gets its turn.
PACKETS_AT_ONCE = 32
# Each packet that we send pays for reading the largest reply, so that replies are never held up.
READS_PER_REPLY, MOST_READS_OWED = 16, 100_000
PAUSE_SECONDS = 0.1


class BadPacket(ValueError):
    """No honest broker sends this."""


class Client(aiomqtt.Client):
    """Speaks over a socket that is ready, and passes messages by call.

    aiomqtt would connect in a pool of threads, which a few dead hosts fill, and queue messages,
    where a flood crowds the others out.
    """

    def __init__(
        self, ready: ssl.SSLSocket, identifier: str, keepalive: int, *, metered: bool = False
    ) -> None:
        """A `metered` broker that sends more than it was asked for is read slowly."""
        super().__init__("connected", identifier=identifier, keepalive=keepalive)
        self._client._create_socket = lambda: ready  # type: ignore[method-assign]
        self._client.disable_logger()
        self._receive = self._client._sock_recv
        self._client._sock_recv = self._receive_checked  # type: ignore[method-assign]
        self._meter = Buckets(UNASKED_READS) if metered else None
        self._reads_owed, self._overdrawn = 0, False
        self._heard_at = self._loop.time()
        self.hung_up = False
        """The broker ended the connection, and not because it had lost sight of us."""

    async def open(self, topics: Sequence[str], on_message: Callable[[str, bytes], object]) -> None:
        """Nothing is awaited but the broker's greeting, since it takes packets in order."""

        def deliver(_: object, __: object, message: Any) -> None:
            on_message(message.topic, message.payload)

        self._client.on_message = deliver
        self._client.on_subscribe = self._client.on_publish = None
        self._client_connect()
        await asyncio.wait(
            (self._connected, self._disconnected), return_when=asyncio.FIRST_COMPLETED
        )
        (self._connected if self._connected.done() else self._disconnected).result()
        for topic in topics:
            self.listen(topic)

    def listen(self, topic: str) -> None:
        self._expect_reply()
        self._client.subscribe(topic)

    def post(self, topic: str, payload: bytes) -> None:
        self._expect_reply()
        self._client.publish(topic, payload)

    async def until_lost(self) -> None:
        await asyncio.shield(self._disconnected)

    def close(self) -> None:
        self._client.disconnect()
        self._client.loop_write()
        self._client._sock_close()
        for outcome in (self._connected, self._disconnected):
            if outcome.done():
                outcome.exception()  # or asyncio would print it

    def _expect_reply(self) -> None:
        self._reads_owed = min(self._reads_owed + READS_PER_REPLY, MOST_READS_OWED)

    def _receive_checked(self, bufsize: int) -> bytes:
        """paho reads a packet's type, then its length, and only then asks for its body."""
        packet, now = self._client._in_packet, self._loop.time()
        if packet["command"] and packet["command"] not in _EXPECTED:
            raise BadPacket("it sent a kind of packet that was not asked for")
        if packet["remaining_length"] > LONGEST_PACKET_BYTES:
            raise BadPacket(f"it sent a packet of over {LONGEST_PACKET_BYTES} bytes")
        if self._reads_owed:
            self._reads_owed -= 1
        elif self._meter and not self._meter.allow("", now):
            self._overdrawn = True
            raise BlockingIOError
        # A broker drops a client after 1.5 keepalives of silence, and answers a ping in each one.
        in_touch = now < self._heard_at + 1.4 * self._keepalive
        try:
            data = self._receive(bufsize)
        except (ConnectionResetError, ssl.SSLEOFError):
            self.hung_up = in_touch
            raise
        self._heard_at, self.hung_up = now, in_touch and not data
        return data

    def _on_disconnect(self, *args: Any, **kwargs: Any) -> None:
        super()._on_disconnect(*args, **kwargs)
        self._lose(ConnectionError("the broker hung up"))

    def _on_socket_open(self, client: Any, userdata: object, sock: Any) -> None:
        def read() -> None:
            try:
                for _ in range(PACKETS_AT_ONCE):
                    client.loop_read()
                    if sock.fileno() < 0 or self._overdrawn or not sock.pending():
                        break
            except Exception as error:  # paho raises all sorts at a malformed packet
                known = isinstance(error, BadPacket | OSError)
                self._lose(error if known else BadPacket("it sent a malformed packet"))
                client._sock_close()
            if sock.fileno() >= 0 and (self._overdrawn or sock.pending()):
                self._loop.remove_reader(sock.fileno())
                self._loop.call_later(PAUSE_SECONDS if self._overdrawn else 0, resume)

        def resume() -> None:
            """What TLS has decrypted already does not make the socket readable."""
            self._overdrawn = False
            if sock.fileno() >= 0:
                self._loop.add_reader(sock.fileno(), read)
                read()

        self._loop.add_reader(sock.fileno(), read)
        self._misc_task = self._loop.create_task(self._keep_alive())

    def _on_socket_register_write(self, client: Any, userdata: object, sock: Any) -> None:
        def write() -> None:
            try:
                if sock.fileno() >= 0:
                    client.loop_write()
                if sock.fileno() >= 0 and client.want_write():
                    self._loop.add_writer(sock.fileno(), write)
            except Exception as error:
                self._lose(error)

        self._loop.call_soon(write)

    async def _keep_alive(self) -> None:
        while True:
            await asyncio.sleep(self._keepalive / 6)
            self._client.loop_misc()

    def _lose(self, error: Exception) -> None:
        if not self._disconnected.done():
            self._disconnected.set_exception(error)
