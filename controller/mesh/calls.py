"""The operator's calls to routers: one signed message to many, repeated until each replies."""

import asyncio
import contextlib
import secrets
from collections.abc import Awaitable, Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

from ...host.mqtt.dialer import Dialer
from ...protocol.errors import Refused
from ...protocol.router.exchange import Round
from ...protocol.trust import read_manifest
from ...protocol.wire import envelope
from ...protocol.wire.manifest import Manifest, Peer, SignedManifest
from ...protocol.wire.messages import Answer, Ask, CommandReply, Inquiry, Report, Secret
from .inventory import Inventory

TIMEOUT_SECONDS = 5.0
REPEAT_SECONDS = 1.0

T = TypeVar("T")
Warn = Callable[[str], None]


@dataclass
class _Pending:
    """One message that is under way."""

    waiting: set[str]
    replies: dict[str, tuple[CommandReply | Answer, bytes]] = field(default_factory=dict)
    done: asyncio.Event = field(default_factory=asyncio.Event)


class Caller:
    """The controller on the network, under an operator's name that lasts for one command."""

    def __init__(self, inventory: Inventory, timeout: float) -> None:
        self.inventory, self.timeout = inventory, timeout
        self.operator = inventory.authority.operator()
        self.dialer = Dialer(self.operator.name, inventory.tls(self.operator), self._hear)
        self._calls: dict[bytes, _Pending] = {}

    async def call(
        self, peers: Sequence[Peer], message: envelope.Message, *, first: bytes | None = None
    ) -> dict[str, tuple[CommandReply | Answer, bytes]]:
        """The replies that came in time, read and as signed. `first` goes ahead of each try."""
        payload = envelope.sign(self.operator, message)
        call = self._calls[envelope.digest(payload)] = _Pending({peer.name for peer in peers})
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self.timeout):
                while call.waiting:
                    for peer in peers:
                        if peer.name in call.waiting:
                            if first:
                                self.dialer.send(peer, first)
                            self.dialer.send(peer, payload)
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(call.done.wait(), REPEAT_SECONDS)
        return self._calls.pop(envelope.digest(payload)).replies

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
        round_ = Round(self.operator, kind, manifest, None, names, 0.0, instance=b"operator")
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
            if not call.waiting:
                call.done.set()


class Call(Protocol):
    """Runs some work over connections of its own, so that none idles while a person decides."""

    def __call__(self, work: Callable[[Caller], Awaitable[T]], /) -> T: ...


def over_mqtt(inventory: Inventory, timeout: float) -> Call:
    return lambda work: with_caller(inventory, work, timeout)


def with_caller(
    inventory: Inventory, work: Callable[[Caller], Awaitable[T]], timeout: float = TIMEOUT_SECONDS
) -> T:
    async def main() -> T:
        caller = Caller(inventory, timeout)
        try:
            return await work(caller)
        finally:
            await caller.dialer.close()

    return asyncio.run(main())
