"""A connection to one broker: when it reconnects, and when it stays away."""

import asyncio
import contextlib
import logging
import math
import os
import random
import ssl
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import aiomqtt

from .client import Client
from .evictions import CONVINCING
from .guard import BadPacket
from .sockets import UNACKNOWLEDGED_SECONDS, dial, secure

# At our own broker, where a ping costs no air time, and where nobody can reach us while we are
# away.
HOME_KEEPALIVE_SECONDS = 30
# At other brokers. A router asks its cores more often than this, so it never has to ping them.
KEEPALIVE_SECONDS = 1200
BACKOFF_SECONDS = (0.1, 5.0)
# A broker that takes a connection and leaves it waiting this long has too many callers. If they all
# came back at once, no handshake would ever end, so each stays away for a random, growing time.
STALL_SECONDS = 10.0
MOST_SECONDS_AWAY = 240.0
# After a packet that no honest broker sends. It doubles, until the broker has behaved for a while.
SHUN_SECONDS = (1.0, 60.0)
FORGIVEN_SECONDS = 600.0
# After an eviction the other client gets about this long for its exchange. Our own broker must be
# tried again even with nothing to send, after a pause that doubles up to the second figure.
EVICTED_SECONDS = (0.5, 30.0)
# What has waited this long for a broker that was away, or behind this many others, is of no use.
# The wait for a slow handshake does not count: that broker is there, and busy.
OUTBOX_SECONDS = 5.0
OUTBOX_MESSAGES = 256
# A broker that has rebooted is found out only by writing to it. So if a connection ends this soon
# after a message, and nothing has come since, the message is sent once more.
RESEND_SECONDS = UNACKNOWLEDGED_SECONDS + 5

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
    """Stays connected to our own broker. To any other it connects when it has something to send."""

    def __init__(
        self,
        name: str,
        address: Address,
        tls: ssl.SSLContext,
        topics: Sequence[str],
        on_message: Callable[[str, bytes], None],
        *,
        home: bool = False,
        on_eviction: Callable[["Connection"], int] = lambda _: 1,
        is_detour: Callable[["Connection"], bool] = lambda _: False,
        on_departure: Callable[[str], object] = lambda _: None,
    ) -> None:
        """`on_eviction` says how many there have been in a row. `is_detour` judges a handshake.

        `on_departure` gets the topic of each message that leaves after waiting for the connection.
        """
        self._is_detour, self._on_departure = is_detour, on_departure
        self._ticket: ssl.SSLSession | None = None
        self._name, self._address, self._tls = name, address, tls
        self._topics, self._on_message, self._on_eviction = list(topics), on_message, on_eviction
        self._client: Client | None = None
        self._outbox: deque[tuple[str, bytes, float]] = deque(maxlen=OUTBOX_MESSAGES)
        self._unanswered: deque[tuple[str, bytes, float]] = deque(maxlen=OUTBOX_MESSAGES)
        self._loop = asyncio.get_running_loop()
        self._wanted = asyncio.Event()
        self._closed = False
        self.home, self._stalled_for = home, 0.0
        self._hung_up = False
        self._shun_seconds, self._shunned_at = 0.0, -math.inf
        self.certificate, self.owner = b"", ""
        """The broker's certificate and the name in it, as of the last handshake."""
        self.lasted = 0.0
        """How long the last session did."""
        self.in_session = False
        self._waiting_since: float | None = None
        self.used_at = self._loop.time()
        self.problem: str | None = None
        self.task = asyncio.create_task(self._run())

    def listen(self, topic: str) -> None:
        self._topics.append(topic)
        if self._client:
            self._client.listen(topic)

    def publish(self, topic: str, payload: bytes) -> None:
        self.used_at = self._loop.time()
        if self._client:
            self._client.post(topic, payload)
            if not self.home:
                self._unanswered.append((topic, payload, self.used_at))
        else:
            self._outbox.append((topic, payload, self.used_at))
            self._wanted.set()

    def rest(self) -> None:
        """Hang up until there is something to send. TLS can then resume this session."""
        if client := self._client:
            self._client = None
            self._unanswered.clear()
            client.close()

    def close(self) -> None:
        self._closed = True
        self.task.cancel()

    async def _run(self) -> None:
        pause = BACKOFF_SECONDS[0]
        while not self._closed:
            misbehaved = False
            try:
                await self._session()
                await self._until_needed()
                continue
            except (aiomqtt.MqttError, OSError, ValueError) as error:
                problem, misbehaved = _explain(error), isinstance(error, BadPacket)
                if self.problem is None:
                    pause = BACKOFF_SECONDS[0]
                    log.info("broker %s:%d: %s", *self._address, problem)
                self.problem = problem
            if self._closed:
                return
            self._requeue(() if misbehaved else self._unanswered)
            await (self._shun() if misbehaved else self._give_way())
            self._wanted.clear()
            await asyncio.sleep(BACKOFF_SECONDS[0])
            hung_up, self._hung_up = self._hung_up, False
            if hung_up and await self._is_listening():
                await self._make_room(self._on_eviction(self))
            else:
                await self._until_wanted(pause * random.uniform(0.5, 1))
                pause = min(2 * pause, BACKOFF_SECONDS[1])
                await self._until_needed()

    def _requeue(self, sent: Iterable[tuple[str, bytes, float]]) -> None:
        now = self._loop.time()
        lost = [(topic, payload, now) for topic, payload, at in sent if now - at < RESEND_SECONDS]
        self._outbox.extendleft(reversed(lost))
        self._unanswered.clear()

    async def _until_needed(self) -> None:
        since = self._loop.time() - OUTBOX_SECONDS
        if not (self.home or any(queued > since for *_, queued in self._outbox)):
            self._wanted.clear()
            await self._wanted.wait()

    def _hear(self, topic: str, payload: bytes) -> None:
        self._unanswered.clear()
        self._on_message(topic, payload)

    async def _until_wanted(self, seconds: float | None) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._wanted.wait()

    async def _is_listening(self) -> bool:
        """A broker that restarts is not. Without a handshake, this throws nobody off."""
        try:
            (await dial(*self._address)).close()
        except (OSError, ValueError):
            return False
        return True

    async def _make_room(self, evictions: int) -> None:
        least, most = EVICTED_SECONDS
        if evictions >= CONVINCING:
            self.problem = "it keeps hanging up, as it does when two daemons have one identity"
        await asyncio.sleep(least * random.uniform(0.5, 1.5))
        if evictions >= CONVINCING:
            longest = min(least * 2 ** min(evictions, 16), most)
            await self._until_wanted(longest * random.uniform(0.5, 1) if self.home else None)

    async def _shun(self) -> None:
        """Our own broker is not shunned for long, since nobody can reach us meanwhile."""
        least, most = SHUN_SECONDS[0], BACKOFF_SECONDS[1] if self.home else SHUN_SECONDS[1]
        again = self._loop.time() < self._shunned_at + FORGIVEN_SECONDS
        self._shun_seconds = min(2 * self._shun_seconds, most) if again else least
        self._shunned_at, self._waiting_since = self._loop.time(), None
        await asyncio.sleep(self._shun_seconds)

    async def _give_way(self) -> None:
        since, self._waiting_since = self._waiting_since, None
        waited = 0.0 if since is None else self._loop.time() - since
        if not self.home and waited >= STALL_SECONDS:
            self._stalled_for += waited
            await asyncio.sleep(random.uniform(0, min(2 * self._stalled_for, MOST_SECONDS_AWAY)))

    async def _session(self) -> None:
        dialled = self._loop.time()
        tcp = await dial(*self._address)
        self._waiting_since = self._loop.time()
        secured = await secure(tcp, self._tls, self._ticket)
        self.certificate = secured.getpeercert(binary_form=True) or b""
        subject: Any = (secured.getpeercert() or {}).get("subject", ())
        self.owner = dict(each[0] for each in subject).get("commonName", "")
        if self._is_detour(self):
            secured.close()
            raise BadPacket(f"it leads to the broker of {self.owner}, which has another address")
        keepalive = HOME_KEEPALIVE_SECONDS if self.home else KEEPALIVE_SECONDS
        client = Client(secured, self._name, keepalive, metered=not self.home)
        try:
            self.in_session = True
            await client.open(self._topics, self._hear)
            while self._outbox:
                topic, payload, queued = self._outbox.popleft()
                if dialled - queued < OUTBOX_SECONDS:
                    client.post(topic, payload)
                    self._on_departure(topic)
            self._client, self.problem = client, None
            self._waiting_since, self._stalled_for = None, 0.0
            await client.until_lost()
        finally:
            self._hung_up = self._client is client and client.hung_up
            self._client, self.in_session = None, False
            self.lasted = self._loop.time() - dialled
            client.close()
            self._ticket = client.ticket
