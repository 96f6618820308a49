"""The operator's calls to routers: one signed message to many, repeated until each replies."""

import asyncio
import contextlib
import secrets
from collections import deque
from collections.abc import Awaitable, Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, TypeVar

from ...crypto.identity import Identity
from ...host.files import allow_many_files
from ...host.mqtt.dialer import Dialer
from ...protocol.errors import Refused
from ...protocol.router.exchange import Round
from ...protocol.trust import read_manifest
from ...protocol.wire import envelope
from ...protocol.wire.manifest import Manifest, Peer, SignedManifest
from ...protocol.wire.messages import Answer, Ask, CommandReply, Inquiry, Report, Secret
from .caches import last_seen
from .inventory import Inventory

TIMEOUT_SECONDS = 5.0
REPEAT_SECONDS = 1.0
# Of a larger mesh, this many routers are waited for at a time, and the timeout runs from the last
# reply. Thousands at once would time out behind each other, and all be asked again.
WINDOW = 256
# Against replies that trickle in to keep a command from ending: once all were asked, the wait is at
# most this many timeouts, and this long for each further reply.
MOST_TIMEOUTS, SECONDS_PER_REPLY = 3, 0.1

T = TypeVar("T")
Warn = Callable[[str], None]


@dataclass
class _Pending:
    """One message that is under way."""

    waiting: set[str]
    replies: dict[str, tuple[CommandReply | Answer, bytes]] = field(default_factory=dict)
    heard: asyncio.Event = field(default_factory=asyncio.Event)


class Caller:
    """The controller on the network, as the root or as a delegate."""

    def __init__(self, inventory: Inventory, speaker: Identity, timeout: float) -> None:
        self.inventory, self.speaker, self.timeout = inventory, speaker, timeout
        self.is_root = speaker.public_key == inventory.root.operator.public_key
        self._calls: dict[bytes, _Pending] = {}

    @cached_property
    def dialer(self) -> Dialer:
        return Dialer(self.speaker.name, self.inventory.keys.tls(self.speaker), self._hear)

    async def call(
        self, peers: Sequence[Peer], message: envelope.Message, *, first: bytes | None = None
    ) -> dict[str, tuple[CommandReply | Answer, bytes]]:
        """The replies that came in time, read and as signed. `first` goes ahead of each try."""
        payload, standing = envelope.sign(self.speaker, message), self._standing_for(message)
        call = _Pending({peer.name for peer in peers})
        names = [envelope.digest(each) for each in (payload, standing) if each]
        self._calls |= dict.fromkeys(names, call)

        def payloads(peer: Peer) -> list[bytes]:
            may_be_old = standing and peer.name not in self._known_as_new
            return list(filter(None, (first, payload, standing if may_be_old else None)))

        try:
            await self._repeat(peers, call, payloads)
        finally:
            for each in names:
                self._calls.pop(each, None)
        return call.replies

    async def _repeat(
        self, peers: Sequence[Peer], call: _Pending, payloads: Callable[[Peer], list[bytes]]
    ) -> None:
        is_large, unsent = len(peers) > WINDOW, deque(peers)
        # Those that hold a place in the window, the oldest first, and when they give it up.
        awaited: dict[str, float] = {}
        repeat_at = deadline = sent_at = self.now()
        unanswered = 0
        while call.waiting and ((now := self.now()) < deadline or unsent):
            awaited = {
                name: at for name, at in awaited.items() if now < at and name in call.waiting
            }
            if unsent:
                while unsent and len(awaited) < WINDOW:
                    self._send(peer := unsent.popleft(), payloads)
                    repeat_at = awaited[peer.name] = now + REPEAT_SECONDS
                sent_at, deadline, unanswered = now, now + self.timeout, len(call.waiting)
            elif now >= repeat_at:
                for peer in (each for each in peers if each.name in call.waiting):
                    self._send(peer, payloads)
                repeat_at = now + REPEAT_SECONDS
            wake_at = min(awaited.values()) if unsent else min(repeat_at, deadline)
            if await _is_set_within(call.heard, wake_at - now) and is_large:
                earned = SECONDS_PER_REPLY * (unanswered - len(call.waiting))
                latest = sent_at + MOST_TIMEOUTS * self.timeout + earned
                deadline = min(self.now() + self.timeout, latest)
                if deadline < latest:  # In the last timeout, no reply puts the repeats off.
                    repeat_at = self.now() + REPEAT_SECONDS

    def _send(self, peer: Peer, payloads: Callable[[Peer], list[bytes]]) -> None:
        for each in payloads(peer):
            self.dialer.send(peer, each)

    def _standing_for(self, message: envelope.Message) -> bytes | None:
        """What a delegate sends in place of an inquiry, to routers that know only the root."""
        grant = self.inventory.keys.grant
        if self.is_root or grant is None or not isinstance(message, Inquiry):
            return None
        return grant.standing_inquiries[message.with_links or message.with_cutover]

    @cached_property
    def _known_as_new(self) -> set[str]:
        seen = last_seen(self.inventory).items()
        return {name for name, each in seen if each.knows_delegates and not each.is_silent}

    async def inquire(
        self, peers: Sequence[Peer], *, push: SignedManifest | None = None
    ) -> dict[str, Report]:
        inquiry = Inquiry(secrets.token_bytes(16), with_manifest=push is None)
        replies = await self.call(peers, inquiry, first=push.payload if push else None)
        return {name: each for name, (each, _) in replies.items() if isinstance(each, Report)}

    async def ask(
        self, peers: Sequence[Peer], kind: type[Ask], manifest: Manifest
    ) -> dict[str, tuple[Secret, ...]]:
        """Ask as a router does, for partials or sessions. What comes back is not checked yet."""
        names = [peer.name for peer in peers]
        round_ = Round(self.speaker, kind, manifest, None, names, 0.0, instance=b"operator")
        found = {}
        for name, (answer, _) in (await self.call(peers, round_.ask)).items():
            with contextlib.suppress(Refused):
                if isinstance(answer, Answer):
                    found[name] = round_.accept(name, answer, 0.0)
        return found

    def peers(self, names: Container[str]) -> list[Peer]:
        return [peer for peer in self.inventory.peers if peer.name in names]

    def manifests(self, reports: Mapping[str, Report]) -> list[SignedManifest]:
        """Ours first, then every other that a router holds."""
        found = [self.inventory.manifest] if self.inventory.manifest else []
        for payload in sorted({report.manifest for report in reports.values()} - {b""}):
            with contextlib.suppress(Refused):
                found.append(read_manifest(self.inventory.root, payload))
        return found

    def now(self) -> float:
        return asyncio.get_running_loop().time()

    async def pause(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    def why_silent(self, peer: Peer) -> str:
        if problem := self.dialer.problem(peer):
            return f"its broker at {peer.host}:{peer.port} is out of reach ({problem})"
        return f"no reply in {self.timeout:g} s"

    def _hear(self, _: str, payload: bytes) -> None:
        try:
            sender, body = envelope.authenticate(self.inventory.root, payload)
            reply: CommandReply | Answer = envelope.decode(body, CommandReply | Answer)  # type: ignore[arg-type]
        except Refused:
            return
        call = self._calls.get(reply.request)
        if (
            call
            and sender.name in call.waiting
            and sender == self.inventory.core(sender.name).subject
        ):
            call.waiting.remove(sender.name)
            call.replies[sender.name] = (reply, payload)
            call.heard.set()


async def _is_set_within(event: asyncio.Event, seconds: float) -> bool:
    event.clear()
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()


class Call(Protocol):
    """Runs some work over connections of its own, so that none idles while a person decides."""

    def __call__(self, work: Callable[[Caller], Awaitable[T]], /) -> T: ...


def over_mqtt(inventory: Inventory, timeout: float) -> Call:
    return lambda work: with_caller(inventory, work, timeout)


def with_caller(
    inventory: Inventory, work: Callable[[Caller], Awaitable[T]], timeout: float = TIMEOUT_SECONDS
) -> T:
    async def main(caller: Caller) -> T:
        try:
            return await work(caller)
        finally:
            await caller.dialer.close()

    allow_many_files()
    with inventory.speaker() as speaker:
        return asyncio.run(main(Caller(inventory, speaker, timeout)))
