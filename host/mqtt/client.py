"""One MQTT session, driven by our event loop through paho's hooks. `private.py` says why."""

import asyncio
import ssl
from collections.abc import Callable, Sequence
from typing import Any

import aiomqtt

from .guard import BadPacket, GuardedSocket
from .private import insides_of

# After this many packets from one broker, the rest of the program gets its turn.
PACKETS_AT_ONCE = 32
# How long a broker that has sent too much unasked is left unread.
PAUSE_SECONDS = 0.1


class Client:
    """Speaks over a socket that is connected already, and passes each message on by a call."""

    def __init__(
        self, ready: ssl.SSLSocket, identifier: str, keepalive: int, *, metered: bool = False
    ) -> None:
        self._loop, self._keepalive = asyncio.get_running_loop(), keepalive
        self._socket = GuardedSocket(ready, keepalive, self._loop.time, metered=metered)
        client = aiomqtt.Client("connected", identifier=identifier)
        self._paho, self._connected, self._disconnected = insides_of(client, self._socket)
        self._pings: asyncio.TimerHandle | None = None
        self._tell_aiomqtt: Any = self._paho.on_disconnect
        paho = self._paho
        paho.disable_logger()
        paho.on_subscribe = paho.on_publish = paho.on_socket_open = None
        paho.on_disconnect = self._on_disconnect
        paho.on_socket_close = lambda *_: self._stop_watching()
        paho.on_socket_register_write = self._write_soon
        paho.on_socket_unregister_write = self._stop_writing

    @property
    def hung_up(self) -> bool:
        return self._socket.hung_up

    @property
    def ticket(self) -> ssl.SSLSession | None:
        """Once it is closed: what the next connection can resume TLS with."""
        return self._socket.ticket

    async def open(self, topics: Sequence[str], on_message: Callable[[str, bytes], object]) -> None:
        """Nothing is awaited but the broker's greeting, since it takes packets in order."""

        def deliver(_: object, __: object, message: Any) -> None:
            on_message(message.topic, message.payload)

        self._paho.on_message = deliver
        self._paho.connect("connected", keepalive=self._keepalive)
        self._loop.add_reader(self._socket.fileno(), self._read)
        self._pings = self._loop.call_later(self._keepalive / 6, self._keep_alive)
        await asyncio.wait(
            (self._connected, self._disconnected), return_when=asyncio.FIRST_COMPLETED
        )
        (self._connected if self._connected.done() else self._disconnected).result()
        for topic in topics:
            self.listen(topic)

    def listen(self, topic: str) -> None:
        self._socket.expect_reply()
        self._paho.subscribe(topic)

    def post(self, topic: str, payload: bytes) -> None:
        self._socket.expect_reply()
        self._paho.publish(topic, payload)

    async def until_lost(self) -> None:
        await asyncio.shield(self._disconnected)

    def close(self) -> None:
        if self._is_open:
            self._paho.disconnect()
            self._paho.loop_write()
        self._drop_socket()
        if not self._disconnected.done():
            self._disconnected.set_result(None)
        for outcome in (self._connected, self._disconnected):
            if outcome.done():
                outcome.exception()  # or asyncio would print it

    @property
    def _is_open(self) -> bool:
        return self._socket.fileno() >= 0

    def _read(self) -> None:
        sock = self._socket
        try:
            for _ in range(PACKETS_AT_ONCE):
                self._paho.loop_read()
                if not self._is_open or sock.overdrawn or not sock.pending():
                    break
        except Exception as error:  # paho raises all sorts at a malformed packet
            known = isinstance(error, BadPacket | OSError)
            self._lose(error if known else BadPacket("it sent a malformed packet"))
            self._drop_socket()
        if self._is_open and (sock.overdrawn or sock.pending()):
            self._loop.remove_reader(sock.fileno())
            self._loop.call_later(PAUSE_SECONDS if sock.overdrawn else 0, self._resume_reading)

    def _resume_reading(self) -> None:
        """What TLS has decrypted already does not make the socket readable, so read at once."""
        if self._is_open:
            self._loop.add_reader(self._socket.fileno(), self._read)
            self._read()

    def _write_soon(self, *_: object) -> None:
        self._loop.call_soon(self._write)

    def _write(self) -> None:
        try:
            if self._is_open:
                self._paho.loop_write()
            if self._is_open and self._paho.want_write():
                self._loop.add_writer(self._socket.fileno(), self._write)
        except Exception as error:
            self._lose(error)

    def _stop_writing(self, *_: object) -> None:
        if self._is_open:
            self._loop.remove_writer(self._socket.fileno())

    def _keep_alive(self) -> None:
        self._pings = self._loop.call_later(self._keepalive / 6, self._keep_alive)
        self._paho.loop_misc()

    def _on_disconnect(self, *arguments: object) -> None:
        """aiomqtt ignores a broker that hangs up before its greeting."""
        self._tell_aiomqtt(*arguments)
        self._lose(ConnectionError("the broker hung up"))

    def _lose(self, error: Exception) -> None:
        if not self._disconnected.done():
            self._disconnected.set_exception(error)

    def _stop_watching(self) -> None:
        if self._pings:
            self._pings.cancel()
        if self._is_open:
            self._loop.remove_reader(self._socket.fileno())
        self._stop_writing()

    def _drop_socket(self) -> None:
        self._stop_watching()
        self._socket.close()
