"""The one place where the protocol meets a network: MQTT connections that look after themselves.

Whoever wants router X connects to X's broker, publishes on `meshkey/to/X/ME`, and hears the reply
on `meshkey/from/X/ME`. Delivery is at most once: the protocol repeats what matters.
"""

import asyncio
import contextlib
import logging
import random
import secrets
import socket
from collections.abc import Callable

import aiomqtt

from .manifest import Peer

KEEPALIVE_SECONDS = 30
BACKOFF_SECONDS = (0.1, 5.0)
IDLE_SECONDS = 900.0
# What waits longer than this, or behind this many others, is of no use when it arrives.
OUTBOX_SECONDS = 5.0
QUEUE_MESSAGES = 2048
_SOCKET_OPTIONS = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]

log = logging.getLogger(__name__)
_quiet = logging.Logger("aiomqtt", logging.CRITICAL)


class Connection:
    """Stays connected and subscribed to one broker until it is closed."""

    def __init__(
        self, host: str, port: int, topic: str, on_message: Callable[[str, bytes], None]
    ) -> None:
        self._host, self._port, self._topic, self._on_message = host, port, topic, on_message
        self._outbox: asyncio.Queue[tuple[str, bytes, float]] = asyncio.Queue(QUEUE_MESSAGES)
        self._loop = asyncio.get_running_loop()
        self._wanted = asyncio.Event()
        self._closed = False
        self.used_at = self._loop.time()
        self.problem: str | None = None
        self.task = asyncio.create_task(self._run())

    def publish(self, topic: str, payload: bytes) -> None:
        self.used_at = self._loop.time()
        if self._outbox.full():
            self._outbox.get_nowait()
        self._outbox.put_nowait((topic, payload, self.used_at))
        self._wanted.set()

    def close(self) -> None:
        self._closed = True
        self.task.cancel()

    async def _run(self) -> None:
        pause = BACKOFF_SECONDS[0]
        while not self._closed:
            try:
                await self._session()
            except* (aiomqtt.MqttError, OSError, ValueError) as errors:
                if self.problem is None:
                    pause = BACKOFF_SECONDS[0]
                    log.info("broker %s:%d: %s", self._host, self._port, errors.exceptions[0])
                self.problem = str(errors.exceptions[0])
            if self._closed:
                return
            self._wanted.clear()
            await asyncio.sleep(BACKOFF_SECONDS[0])
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause * random.uniform(0.5, 1)):
                    await self._wanted.wait()
            pause = min(2 * pause, BACKOFF_SECONDS[1])

    async def _session(self) -> None:
        client = aiomqtt.Client(
            self._host,
            self._port,
            identifier="meshkey" + secrets.token_hex(8),
            keepalive=KEEPALIVE_SECONDS,
            socket_options=_SOCKET_OPTIONS,
            max_queued_incoming_messages=QUEUE_MESSAGES,
            logger=_quiet,
        )
        async with client, asyncio.TaskGroup() as tasks:
            await client.subscribe(self._topic)
            self.problem = None
            tasks.create_task(self._flush(client))
            async for message in client.messages:
                self._on_message(message.topic.value, message.payload)

    async def _flush(self, client: aiomqtt.Client) -> None:
        while True:
            topic, payload, queued = await self._outbox.get()
            if self._loop.time() - queued < OUTBOX_SECONDS:
                await client.publish(topic, payload)


def open_inbox(me: Peer, serve: Callable[[str, bytes], bytes | None]) -> Connection:
    """Answer whoever writes to us on our own broker."""

    def on_message(topic: str, payload: bytes) -> None:
        origin = topic.rpartition("/")[2][:64]
        if reply := serve(origin, payload):
            inbox.publish(f"meshkey/from/{me.name}/{origin}", reply)

    inbox = Connection(me.host, me.port, f"meshkey/to/{me.name}/+", on_message)
    return inbox


class Dialer:
    """Our connections to other routers' brokers, opened on first use."""

    def __init__(self, name: str, hear: Callable[[str, bytes], None]) -> None:
        self._name, self._hear = name, hear
        self._connections: dict[tuple[str, int], Connection] = {}

    def send(self, peer: Peer, payload: bytes) -> None:
        if (address := (peer.host, peer.port)) not in self._connections:
            topic = f"meshkey/from/+/{self._name}"
            self._connections[address] = Connection(*address, topic, self._on_message)
        self._connections[address].publish(f"meshkey/to/{peer.name}/{self._name}", payload)

    def problem(self, peer: Peer) -> str | None:
        connection = self._connections.get((peer.host, peer.port))
        return connection.problem if connection else None

    def close_idle(self) -> None:
        cutoff = asyncio.get_running_loop().time() - IDLE_SECONDS
        for address in [a for a, each in self._connections.items() if each.used_at < cutoff]:
            self._connections.pop(address).close()

    async def close(self) -> None:
        for connection in self._connections.values():
            connection.close()
        if self._connections:
            await asyncio.wait([each.task for each in self._connections.values()], timeout=2)

    def _on_message(self, topic: str, payload: bytes) -> None:
        self._hear(topic.split("/")[-2][:64], payload)
