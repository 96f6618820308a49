"""The one place where the protocol meets a broker: MQTT connections that look after themselves.

Whoever wants router X connects to X's broker, publishes on `meshkey/to/X/ME`, and hears the reply
on `meshkey/from/X/ME`. Delivery is at most once: the protocol repeats what matters. A broker names
each client after its certificate, so we hold one connection to a broker, whatever it is for.
"""

import asyncio
import contextlib
import logging
import os
import random
import ssl
from collections import deque
from collections.abc import Callable, Sequence

import aiomqtt

from .manifest import Peer
from .mqtt_client import Client
from .mqtt_socket import dial, secure

KEEPALIVE_SECONDS = 30
BACKOFF_SECONDS = (0.1, 5.0)
# A broker that takes a connection and leaves it waiting this long has too many callers. If they all
# came back at once, no handshake would ever end, so each stays away for a random, growing time.
STALL_SECONDS = 10.0
MOST_SECONDS_AWAY = 240.0
IDLE_SECONDS = 900.0
# What has waited this long for a broker that was away, or behind this many others, is of no use.
# The wait for a slow handshake does not count: that broker is there, and busy.
OUTBOX_SECONDS = 5.0
OUTBOX_MESSAGES = 256

Address = tuple[str, int]

log = logging.getLogger(__name__)


def _explain(error: Exception) -> str:
    text = str(error.__cause__ or error)
    if isinstance(error, TimeoutError):
        return "timed out"
    if isinstance(error, OSError) and text.startswith(f"[Errno {error.errno}] Connect call"):
        return os.strerror(error.errno or 0)
    if any(each in text for each in ("CERTIFICATE", "UNKNOWN_CA", "DECRYPT_ERROR")):
        return "not authorised: its certificate and ours are not of one network"
    if "WRONG_VERSION_NUMBER" in text or "EOF" in text:
        return "it hung up during the TLS handshake: is another broker on that port?"
    return "the connection was lost" if "[code:128]" in text else text


class Connection:
    """Stays connected and subscribed to one broker until it is closed."""

    def __init__(
        self,
        name: str,
        address: Address,
        tls: ssl.SSLContext,
        topics: Sequence[str],
        on_message: Callable[[str, bytes], None],
        *,
        gives_way: bool = True,
    ) -> None:
        self._name, self._address, self._tls = name, address, tls
        self._topics, self._on_message = topics, on_message
        self._client: Client | None = None
        self._outbox: deque[tuple[str, bytes, float]] = deque(maxlen=OUTBOX_MESSAGES)
        self._loop = asyncio.get_running_loop()
        self._wanted = asyncio.Event()
        self._closed = False
        self._gives_way, self._stalled_for = gives_way, 0.0
        self._waiting_since: float | None = None
        self.used_at = self._loop.time()
        self.problem: str | None = None
        self.task = asyncio.create_task(self._run())

    def publish(self, topic: str, payload: bytes) -> None:
        self.used_at = self._loop.time()
        if self._client:
            self._client.post(topic, payload)
        else:
            self._outbox.append((topic, payload, self.used_at))
            self._wanted.set()

    def close(self) -> None:
        self._closed = True
        self.task.cancel()

    async def _run(self) -> None:
        pause = BACKOFF_SECONDS[0]
        while not self._closed:
            try:
                await self._session()
            except (aiomqtt.MqttError, OSError, ValueError) as error:
                problem = _explain(error)
                if self.problem is None:
                    pause = BACKOFF_SECONDS[0]
                    log.info("broker %s:%d: %s", *self._address, problem)
                self.problem = problem
            if self._closed:
                return
            await self._give_way()
            self._wanted.clear()
            await asyncio.sleep(BACKOFF_SECONDS[0])
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause * random.uniform(0.5, 1)):
                    await self._wanted.wait()
            pause = min(2 * pause, BACKOFF_SECONDS[1])

    async def _give_way(self) -> None:
        since, self._waiting_since = self._waiting_since, None
        waited = 0.0 if since is None else self._loop.time() - since
        if self._gives_way and waited >= STALL_SECONDS:
            self._stalled_for += waited
            await asyncio.sleep(random.uniform(0, min(2 * self._stalled_for, MOST_SECONDS_AWAY)))

    async def _session(self) -> None:
        dialled = self._loop.time()
        tcp = await dial(*self._address)
        self._waiting_since = self._loop.time()
        client = Client(await secure(tcp, self._tls), self._name, KEEPALIVE_SECONDS)
        try:
            await client.open(self._topics, self._on_message)
            while self._outbox:
                topic, payload, queued = self._outbox.popleft()
                if dialled - queued < OUTBOX_SECONDS:
                    client.post(topic, payload)
            self._client, self.problem = client, None
            self._waiting_since, self._stalled_for = None, 0.0
            await client.until_lost()
        finally:
            self._client = None
            client.close()


class Dialer:
    """Our connections to brokers, opened on first use."""

    def __init__(
        self, name: str, tls: ssl.SSLContext, hear: Callable[[str, bytes], object]
    ) -> None:
        self._name, self._tls, self._hear = name, tls, hear
        self._connections: dict[Address, Connection] = {}
        self._home: Address | None = None

    def open_inbox(self, home: Address, serve: Callable[[str, bytes], bytes | None]) -> Connection:
        """Answer whoever writes to us on our own broker. Call it before any `send`."""

        def on_message(topic: str, payload: bytes) -> None:
            if not topic.startswith("meshkey/to/"):
                self._on_answer(topic, payload)
            elif reply := serve(origin := topic.rpartition("/")[2][:64], payload):
                inbox.publish(f"meshkey/from/{self._name}/{origin}", reply)

        topics = [f"meshkey/to/{self._name}/+", f"meshkey/from/+/{self._name}"]
        inbox = Connection(self._name, home, self._tls, topics, on_message, gives_way=False)
        self._home, self._connections[home] = home, inbox
        return inbox

    def send(self, peer: Peer, payload: bytes) -> None:
        if (address := (peer.host, peer.port)) not in self._connections:
            topics = [f"meshkey/from/+/{self._name}"]
            self._connections[address] = Connection(
                self._name, address, self._tls, topics, self._on_answer
            )
        self._connections[address].publish(f"meshkey/to/{peer.name}/{self._name}", payload)

    def problem(self, peer: Peer) -> str | None:
        connection = self._connections.get((peer.host, peer.port))
        return connection.problem if connection else None

    def close_idle(self) -> None:
        cutoff = asyncio.get_running_loop().time() - IDLE_SECONDS
        for address, connection in list(self._connections.items()):
            if connection.used_at < cutoff and address != self._home:
                self._connections.pop(address).close()

    async def close(self) -> None:
        for connection in self._connections.values():
            connection.close()
        if self._connections:
            await asyncio.wait([each.task for each in self._connections.values()], timeout=2)

    def _on_answer(self, topic: str, payload: bytes) -> None:
        self._hear(topic.split("/")[-2][:64], payload)
