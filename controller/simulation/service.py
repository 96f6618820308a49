"""The routers at both ends of an exchange: the daemon's own code, or a replay of it.

Routers are known by number here. Each is enrolled under a name of seven characters, since a map's
own names need not be valid ones.

With `asks_all` the exchange is the paper's, and that of release 0.1: whole messages, to every core.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import Protocol

from cryptography import x509

from ...crypto import bls
from ...crypto.identity import Authority, Identity
from ...crypto.shamir import Polynomial
from ...protocol.router.events import Exchanged, Send
from ...protocol.router.exchange import greeting
from ...protocol.router.nearness import nearest_first
from ...protocol.router.router import Router
from ...protocol.stored import (
    HeldShare,
    ManifestRecord,
    MemoryStore,
    NeighboursRecord,
    Records,
    SharesRecord,
)
from ...protocol.wire.manifest import Core, Generation, Manifest, Peer, Schedule, SignedManifest
from ...protocol.wire.shorthand import Answering, Asking
from ..topology.generate import grid_mesh
from .network import Network

_SCHEDULE = Schedule(6 * 3600, 4)


class Service(Protocol):
    """Both ends of an exchange, as the channel needs them."""

    def ask(self, router: int, now: float) -> list[tuple[int, bytes]]:
        """Begin an exchange, and end the last. Gives each core with the request for it."""

    def serve(self, core: int, request: bytes, now: float) -> bytes | None: ...

    def hear(self, core: int, answer: bytes, now: float) -> bool:
        """Whether this answer gave the asker its session."""


class RealService:
    """Each asker has the manifest, the controller's order of the cores, and no session.

    It has met the cores before, so certificates are left out. Shares come from a dealer.
    """

    def __init__(
        self, network: Network, cores: Sequence[int], threshold: int, *, asks_all: bool = False
    ) -> None:
        self._network, self._asks_all = network, asks_all
        self._now = 0.0
        self._links: dict[int, tuple[Asking, Answering]] = {}
        self._authority = Authority.create()
        self._identity = cache(self._enrol)
        polynomial = Polynomial.random(threshold)
        commitments = tuple(map(bls.public_key, polynomial.coefficients))
        self._shares = {
            core: HeldShare(0, commitments, index, polynomial.share(index).to_bytes())
            for index, core in enumerate(cores, 1)
        }
        members = tuple(
            Core(Peer(each.name, each.name, 1), each.public_key)
            for each in map(self._identity, cores)
        )
        first = Generation(1, commitments[0], _SCHEDULE, 0, 0, 1)
        manifest = Manifest(1, members, commitments, (first,))
        self._manifest = SignedManifest.sign(self._authority.operator(), manifest)
        self._numbers = dict(zip(manifest.core_names, cores, strict=True))
        self._cores = {core: self._boot(core, 0.0) for core in cores}
        self._asker = self._cores[cores[0]]

    def ask(self, router: int, now: float) -> list[tuple[int, bytes]]:
        self._asker = self._boot(router, now)
        self._asker.tick(now)
        sends = [each for each in self._asker.take_events() if isinstance(each, Send)]
        if self._asks_all:
            return [(core, sends[0].payload) for core in self._cores]
        asked = [self._numbers[each.peer.name] for each in sends]
        self._links = {core: self._meet(core, now) for core in asked}
        return [(core, self._links[core][0].shorten(sends[0].payload)) for core in asked]

    def serve(self, core: int, request: bytes, now: float) -> bytes | None:
        self._now, name = now, self._asker.identity.name
        if self._asks_all:
            return self._serve(core, name, request)
        return self._links[core][1].serve(name, request)

    def hear(self, core: int, answer: bytes, now: float) -> bool:
        whole = answer if self._asks_all else self._links[core][0].restore(answer, len)
        self._asker.hear(_name(core), whole or b"", now)
        events = self._asker.take_events()
        return any(isinstance(each, Exchanged) and each.outcome == "success" for each in events)

    def _serve(self, core: int, origin: str, request: bytes) -> bytes | None:
        answer = self._cores[core].serve(origin, request, self._now)
        self._cores[core].take_events()
        return answer

    def _meet(self, core: int, now: float) -> tuple[Asking, Answering]:
        """Both ends of a connection over which the asker has greeted the core."""
        asking, answering = Asking(), Answering(partial(self._serve, core))
        self._now, me = now, self._asker.identity
        asking.restore(answering.serve(me.name, greeting(me, b"instance", 1, b"")) or b"", len)
        return asking, answering

    def _enrol(self, router: int) -> Identity:
        """One serial number in 256 is a byte short, and a run would then not repeat exactly."""
        while True:
            identity = self._authority.new_router(_name(router))
            if x509.load_der_x509_certificate(identity.certificate).serial_number >> 55:
                return identity

    def _boot(self, router: int, now: float) -> Router:
        store = MemoryStore()
        Records(store).save(ManifestRecord(signed=self._manifest.payload))
        order = tuple(map(_name, _nearest_first(self._network, router, list(self._shares))))
        Records(store).save(NeighboursRecord(nearest=order))
        if router in self._shares:
            Records(store).save(SharesRecord(shares=(self._shares[router],)))
        return Router(self._identity(router), self._authority.root, store, now=now, boot_id="")


class Replay:
    """Sends the bytes of one real exchange again and again, and counts answers to the threshold.

    It gives the delays that `RealService` gives, without the cost of the cryptography.
    """

    def __init__(
        self, network: Network, cores: Sequence[int], threshold: int, *, asks_all: bool = False
    ) -> None:
        self._network, self._cores, self._threshold, self._heard = network, cores, threshold, 0
        self._asks_all = asks_all
        self._request, self._answer = recorded_exchange(asks_all)

    def ask(self, router: int, now: float) -> list[tuple[int, bytes]]:
        self._heard = 0
        asked = (
            self._cores if self._asks_all else _nearest_first(self._network, router, self._cores)
        )
        count = len(asked) if self._asks_all or router in asked else self._threshold
        return [(core, self._request) for core in asked[:count]]

    def serve(self, core: int, request: bytes, now: float) -> bytes | None:
        return self._answer

    def hear(self, core: int, answer: bytes, now: float) -> bool:
        self._heard += 1
        return self._heard == self._threshold


@cache
def recorded_exchange(asks_all: bool) -> tuple[bytes, bytes]:
    """A real request and its answer. Their sizes do not depend on the size of the service."""
    service = RealService(Network(grid_mesh(9)), [0], 1, asks_all=asks_all)
    ((core, request),) = service.ask(1, 0.0)
    answer = service.serve(core, request, 0.0)
    assert answer is not None
    return request, answer


def _name(router: int) -> str:
    return f"r{router:06}"


def _nearest_first(network: Network, router: int, cores: Sequence[int]) -> list[int]:
    costs = {_name(core): network.round_trip_ms(router, core, (1000, 1000)) for core in cores}
    order = nearest_first(_name(router), costs)
    return sorted(cores, key=lambda core: order.index(_name(core)))
