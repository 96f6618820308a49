"""A router's report of its links: the declared ones, the radios' peers, and the tests of those."""

from collections.abc import Sequence

from msgspec import msgpack
from msgspec.structs import replace

from ..protocol.wire.links import Link, Links, PeerTest
from .backends import MacsecBackend, SaeBackend
from .backends.context import BackendContext
from .config import Config
from .radio import Radios
from .radio.history import History

# What the longest status and the envelope leave of one message, with 1,000 bytes to spare.
MAX_REPORT_BYTES = 33_000
# Under macsec a neighbour proves itself within a few seconds, and joins by the relay within this.
UNPROVEN_SECONDS = 30.0
# A router writes to a core or a neighbour at least every five minutes.
DATA_SECONDS = 600.0


class LinkReport:
    def __init__(self, config: Config, contexts: Sequence[BackendContext]) -> None:
        self.radios = Radios(config.radio)
        self._declared = tuple(Link(each.peer, each.rate_mbps) for each in config.link)
        self._backends = [
            (backend, context)
            for backend, context in zip(config.backend, contexts, strict=True)
            if isinstance(backend, SaeBackend | MacsecBackend)
        ]
        self.seen = Links()
        """The last reading of the radios."""

    async def read(self) -> None:
        for backend, context in self._backends:
            self.radios.discount(backend.interface, context.test_frames)
            context.test_frames.clear()
        self.seen = await self.radios.read()

    def all_links(self, now: float) -> Links:
        tested = (self._tested(link, now) for link in self.seen.links)
        return replace(self.seen, links=(*self._declared, *tested))

    def for_a_message(self, now: float) -> Links:
        """If not all fit, the slowest of the sound radio links are left out first."""
        report = self.all_links(now)
        if len(msgpack.encode(report)) <= MAX_REPORT_BYTES:
            return report
        peers = sorted(report.links[len(self._declared) :], key=_is_sound)
        count = len(peers)
        excess = len(msgpack.encode(_with(report, self._declared, peers, count))) - MAX_REPORT_BYTES
        while excess > 0 and peers:
            excess -= len(msgpack.encode(peers.pop()))
        return _with(report, self._declared, peers, count)

    def _tested(self, link: Link, now: float) -> Link:
        interface, history = self.radios.source_of(link)
        for backend, context in self._backends:
            if backend.interface == interface and (found := _finding(context, link, history, now)):
                quiet = now >= history.data_at + DATA_SECONDS
                return replace(
                    link,
                    backend="sae" if isinstance(backend, SaeBackend) else "macsec",
                    member=found.member,
                    mute=found.mute and (quiet or not found.never_answered),
                )
        return link


def _finding(context: BackendContext, link: Link, history: History, now: float) -> PeerTest | None:
    if link.peer in context.findings or context.proving_since is None:
        return context.findings.get(link.peer)
    had_time = now >= max(context.proving_since, history.first_seen_at) + UNPROVEN_SECONDS
    return PeerTest(mute=True) if had_time else None


def _is_sound(link: Link) -> bool:
    return link.backend is None or (link.member is not None and not link.mute)


def _with(report: Links, declared: Sequence[Link], peers: Sequence[Link], count: int) -> Links:
    problem = f"only {len(peers)} of {count} peers fit its report"
    return replace(report, links=(*declared, *peers), problems=(problem, *report.problems))
