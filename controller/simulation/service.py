"""The routers at both ends of an exchange: the daemon's own code, or a replay of it.

Routers are known by number here. Each is enrolled under a name of seven characters, since a map's
own names need not be valid ones.
"""

from collections.abc import Sequence
from functools import cache
from typing import Protocol

from cryptography import x509

from ...crypto import bls
from ...crypto.identity import Authority, Identity
from ...crypto.shamir import Polynomial
from ...protocol.router.events import Exchanged, Send
from ...protocol.router.router import Router
from ...protocol.stored import HeldShare, ManifestRecord, MemoryStore, Records, SharesRecord
from ...protocol.wire.manifest import Core, Generation, Manifest, Peer, Schedule, SignedManifest

_SCHEDULE = Schedule(6 * 3600, 4)


class Service(Protocol):
    """Both ends of an exchange, as the channel needs them."""

    def ask(self, router: int, now: float) -> list[tuple[int, bytes]]:
        """Begin an exchange, and end the last. Gives each core with the request for it."""

    def serve(self, core: int, request: bytes, now: float) -> bytes | None: ...

    def hear(self, core: int, answer: bytes, now: float) -> bool:
        """Whether this answer gave the asker its session."""


class RealService:
    """Each asker boots with the manifest and no session. Shares come from a dealer."""

    def __init__(self, cores: Sequence[int], threshold: int) -> None:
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
        return [(self._numbers[each.peer.name], each.payload) for each in sends]

    def serve(self, core: int, request: bytes, now: float) -> bytes | None:
        answer = self._cores[core].serve(self._asker.identity.name, request, now)
        self._cores[core].take_events()
        return answer

    def hear(self, core: int, answer: bytes, now: float) -> bool:
        self._asker.hear(self._identity(core).name, answer, now)
        events = self._asker.take_events()
        return any(isinstance(each, Exchanged) and each.outcome == "success" for each in events)

    def _enrol(self, router: int) -> Identity:
        """One serial number in 256 is a byte short, and a run would then not repeat exactly."""
        while True:
            identity = self._authority.new_router(f"r{router:06}")
            if x509.load_der_x509_certificate(identity.certificate).serial_number >> 55:
                return identity

    def _boot(self, router: int, now: float) -> Router:
        store = MemoryStore()
        Records(store).save(ManifestRecord(signed=self._manifest.payload))
        if router in self._shares:
            Records(store).save(SharesRecord(shares=(self._shares[router],)))
        return Router(self._identity(router), self._authority.root, store, now=now, boot_id="")


class Replay:
    """Sends the bytes of one real exchange again and again, and counts answers to the threshold.

    It gives the delays that `RealService` gives, without the cost of the cryptography.
    """

    def __init__(self, cores: Sequence[int], threshold: int) -> None:
        self._cores, self._threshold, self._heard = cores, threshold, 0
        self._request, self._answer = recorded_exchange()

    def ask(self, router: int, now: float) -> list[tuple[int, bytes]]:
        self._heard = 0
        return [(core, self._request) for core in self._cores]

    def serve(self, core: int, request: bytes, now: float) -> bytes | None:
        return self._answer

    def hear(self, core: int, answer: bytes, now: float) -> bool:
        self._heard += 1
        return self._heard == self._threshold


@cache
def recorded_exchange() -> tuple[bytes, bytes]:
    """A real request and its answer. Their sizes do not depend on the size of the service."""
    service = RealService([0], 1)
    ((core, request),) = service.ask(1, 0.0)
    answer = service.serve(core, request, 0.0)
    assert answer is not None
    return request, answer
