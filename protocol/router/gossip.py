"""How a manifest reaches every router with no controller.

A router passes each new manifest on at once, to its neighbours and to the cores that it uses, which
for a core are all. For those that were off just then, it also greets its
neighbours with a plea for the time alone: whichever of the two is behind then learns of it. The
greeting is broadcast too, since old cores that return with a quorum of their own are not stranded,
and yet on another key. A neighbour that has not shown our manifest is greeted often, so that the
two sides of a broken link find each other soon after it is mended.
"""

import random
from collections.abc import Callable, Sequence

from ...crypto.identity import Identity
from ..stored import NeighboursRecord, Records
from ..wire import envelope
from ..wire.manifest import Peer, SignedManifest
from ..wire.messages import Introduction
from .events import Broadcast, Event, Send
from .exchange import greeting
from .fetching import check_seconds

# Between greetings, without a manifest or while a cutover's verdict is urgent.
EAGER_SECONDS = 3.0
# Between greetings to a neighbour that may lack our manifest.
LAGGING_SECONDS = 30.0
# At boot the request for a key goes first, and does not wait for a greeting to be signed.
FIRST_SECONDS = 0.1


class Gossip:
    """Knows a router's neighbours, greets them, and passes manifests on to them."""

    def __init__(
        self,
        identity: Identity,
        instance: bytes,
        records: Records,
        declared: Sequence[Peer],
        emit: Callable[[Event], None],
        now: float,
    ) -> None:
        self._identity, self._records, self._declared = identity, records, declared
        self._instance, self._emit = instance, emit
        self._up_to_date: set[str] = set()
        self._introduced = records.load(NeighboursRecord)
        self._manifest: SignedManifest | None = None
        self._stored, self._turn = True, 0
        self._eager_until = self._greeted_at = self._turn_at = now
        self.greeting_id = b""
        self.wake_at = now + FIRST_SECONDS

    def follow(self, manifest: SignedManifest, now: float) -> None:
        self._manifest = manifest
        self._up_to_date.clear()
        self.wake_at = min(self.wake_at, now + LAGGING_SECONDS)

    def note_version(self, name: str, version: int) -> None:
        """A router that we have asked says which manifest it has."""
        if self._manifest and version >= self._manifest.body.version:
            self._up_to_date.add(name)
        else:
            self._up_to_date.discard(name)

    def introduce(self, introduction: Introduction) -> None:
        name, serial = introduction.router, introduction.serial
        nearest = introduction.nearest or self._introduced.nearest
        record = NeighboursRecord(
            serial=serial, neighbours=introduction.neighbours, nearest=nearest
        )
        if name == self._identity.name and serial >= self._introduced.serial:
            self._stored = self._stored and record == self._introduced
            self._introduced = record
            self._store()

    def _store(self) -> None:
        self._stored = self._stored or self._records.save(self._introduced)

    @property
    def advised_cores(self) -> tuple[str, ...]:
        return self._introduced.nearest

    def neighbours(self) -> list[Peer]:
        return self._contacts([])

    def spread(self, cores: Sequence[Peer]) -> None:
        """Cores come first, so that they know a manifest by the time our request arrives."""
        for peer in self._contacts(cores):
            if self._manifest:
                self._emit(Send(peer, self._manifest.payload))

    def update(self, name: str) -> None:
        """That router has shown an older manifest."""
        if signed := self._manifest:
            for peer in self._contacts([core.peer for core in signed.body.cores]):
                if peer.name == name:
                    self._emit(Send(peer, signed.payload))

    def _contacts(self, cores: Sequence[Peer]) -> list[Peer]:
        signed = self._manifest
        peers: dict[str, Peer] = {}
        for peer in (*cores, *self._declared, *self._introduced.neighbours):
            if peer.name != self._identity.name and not (signed and signed.revokes(peer.name)):
                peers.setdefault(peer.name, peer)
        return list(peers.values())

    def tell_neighbours(self, payload: bytes) -> None:
        for peer in self.neighbours():
            self._emit(Send(peer, payload))

    def hurry(self, now: float, seconds: float) -> None:
        """Greet all neighbours often, for this long."""
        self._eager_until = now + seconds
        self._turn_at = min(self._turn_at, now + EAGER_SECONDS)
        self.wake_at = min(self.wake_at, self._turn_at)

    def greet_soon(self, now: float) -> None:
        self.wake_at = min(self.wake_at, max(now, self._greeted_at + EAGER_SECONDS))

    def tick(self, now: float, attempt: bytes) -> None:
        """Greet every neighbour at the start, or while there is no manifest; later each in turn."""
        if now < self.wake_at:
            return
        self._store()
        manifest = self._manifest.body if self._manifest else None
        peers = self.neighbours()
        eager = bool(attempt) and now < self._eager_until
        lagging = [peer for peer in peers if peer.name not in self._up_to_date]
        in_turn = now >= self._turn_at
        if manifest and self._turn and peers and not eager:
            peers = list(dict.fromkeys([peers[self._turn % len(peers)]] * in_turn + lagging))
        if in_turn:
            pause = check_seconds(manifest) if manifest and not eager else EAGER_SECONDS
            self._turn, self._turn_at = self._turn + 1, now + pause * random.uniform(0.75, 1.25)
        version = manifest.version if manifest else 0
        payload = greeting(self._identity, self._instance, version, attempt)
        self.greeting_id, self._greeted_at = envelope.digest(payload), now
        for peer in peers:
            self._emit(Send(peer, payload))
        self._emit(Broadcast(payload))
        again = now + LAGGING_SECONDS * random.uniform(0.75, 1.25)
        self.wake_at = min(self._turn_at, again) if lagging else self._turn_at
