"""Who the peers of an sae interface are, and whether their links pass data: no I/O and no clock.

SAE shows only that a peer has the key. So each peer is sent a *challenge*, a nonce, and answers
with a signed *proof* of the nonce and its own MAC address. A router of the first release ignores
that, but its kernel answers a *ping*. After `TRIES` rounds with pings alone answered a peer is
unproven, and after as many with nothing answered its link is mute. Only rounds in which the peer is
established count, and findings outlast a switch of key, so the length of a key does not matter.

A station at a barred address is blocked. That address may have passed to an honest router, as when
a revoked one is enrolled anew. So a station that has just peered there gets a short *hearing*, now
and then, in which a proof by a router that is not revoked lifts the bar.

The host hands it frames and `now`, tells it who is peered, calls `tick` by `wake_at`, and acts on
`take_events`. Frames have the form of `frames.py`, under another Ethernet type.
"""

from collections.abc import Set
from dataclasses import dataclass
from math import inf
from typing import Annotated

from msgspec import Meta

from ...crypto.identity import Identity, Root, Subject
from ..errors import Reason, Refused
from ..limits import Buckets, Limit
from ..trust import read_proof
from ..wire import envelope
from ..wire.links import Mac, PeerTest, octets
from .claims import Claims
from .events import Rejected, Unproven
from .frames import NONCE_BYTES, Kind, Nonces, pack, unpack

ETHERTYPE = 0x88B6  # IEEE 802's second for local use
# Between rounds: while a peer's answers agree with its finding, and while they do not.
RETEST_SECONDS, RETRY_SECONDS = 20.0, 3.0
# Enough for a neighbour's daemon to restart, or for the two ends to switch some seconds apart.
TRIES = 8
# A ping costs a search for addresses and paths through the mesh, so one lost frame causes none.
TRIES_WITHOUT_PING = 2
NONCE_SECONDS = 15.0
# A peer that has been away for longer is tested anew.
ABSENT_SECONDS = 60.0
# A revoked router that has the key is on the mesh for the length of each hearing.
HEARING_SECONDS, HEARING_RETRY_SECONDS, BETWEEN_HEARINGS_SECONDS = 2.0, 0.25, 300.0
# wpa_supplicant has at most 255 peers. Past twice that, one that has left is forgotten early.
MAX_STATIONS = 512
# Frames from one peer, each of which costs a signature. A hearing takes 4 a second.
PER_PEER = Limit(8, 16)
# Frames from all other addresses, which are free to invent.
STRANGERS = Limit(20, 40)


class AddressProof(envelope.Message, frozen=True, tag="addressproof"):
    """The answer to a challenge under `sae`."""

    nonce: Annotated[bytes, Meta(min_length=NONCE_BYTES, max_length=NONCE_BYTES)]
    address: Mac


@dataclass(frozen=True)
class Transmit:
    address: str
    frame: bytes
    urgent: bool
    """It must go now, if need be by another path than the link itself."""


@dataclass(frozen=True)
class Ping:
    address: str
    payload: bytes


@dataclass(frozen=True)
class Block:
    """Have the driver drop this peer."""

    address: str


Event = Transmit | Ping | Block | Rejected


@dataclass
class _Station:
    """What the roll call knows of one peer."""

    seen_at: float
    asked_at: float = -inf
    proven_at: float = -inf
    """When the nonce of its last proof was made."""
    prover: Subject | None = None
    finding: PeerTest | None = None
    unproven: int = 0
    """Rounds since its last proof."""
    unanswered: int = 0
    """Rounds since it last answered anything."""
    pings: int = 0
    """Rounds since its last proof in which it answered the ping."""
    defies_bar: bool = False
    """It has peered since its address was barred, and not merely stayed on an earlier key."""

    @property
    def due_at(self) -> float:
        if self.unanswered:
            settled = self.finding is not None and self.finding.mute
        else:
            settled = not self.unproven or self.pings >= TRIES
        return self.asked_at + (RETEST_SECONDS if settled else RETRY_SECONDS)


class RollCall:
    """The state machine of one interface under `sae`."""

    def __init__(self, identity: Identity, root: Root, claims: Claims, now: float) -> None:
        """The host keeps `claims` up to date with the manifest, and `address` with its own."""
        self._identity, self._root, self._claims = identity, root, claims
        self.address = "00:00:00:00:00:00"
        self._events: list[Event] = []
        self._emit = self._events.append
        self._nonces = Nonces(now)
        self._each, self._strangers = Buckets(PER_PEER), Buckets(STRANGERS)
        self._stations: dict[str, _Station] = {}
        self._peers: set[str] = set()
        self._hearings: dict[str, float] = {}
        """When the last began, by address."""
        self._in_hearing: set[str] = set()

    @property
    def wake_at(self) -> float:
        heard = (self._stations[each].asked_at + HEARING_RETRY_SECONDS for each in self._in_hearing)
        return min((*heard, *(self._stations[each].due_at for each in self._free)), default=inf)

    def take_events(self) -> list[Event]:
        events = self._events[:]
        self._events.clear()
        return events

    def findings(self) -> dict[str, PeerTest]:
        """By address, for those that have had time to be tested."""
        found = {mac: each.finding for mac, each in self._stations.items() if each.finding}
        return found | {mac: PeerTest(name) for mac, name in self.blocked().items()}

    def blocked(self) -> dict[str, str]:
        """The revoked routers that have lately peered at barred addresses, and so have the key."""
        lately = {mac for mac, each in self._stations.items() if each.defies_bar} - self._in_hearing
        return {mac: each.name for mac, each in self._claims.barred.items() if mac in lately}

    def revoked(self) -> dict[str, str]:
        """The revoked routers that are peers and not barred, as during their grace."""
        return {
            mac: prover.name
            for mac in self._free
            if (prover := self._stations[mac].prover) and self._claims.is_revoked(prover)
        }

    def see(self, peers: Set[str], now: float) -> None:
        """Call every few seconds with all that have completed SAE, the blocked ones too."""
        self._peers &= peers
        for address in sorted(peers):
            if address in self._peers:
                self._stations[address].seen_at = now
                self._block_if_barred(address, now)
            else:
                self.peered(address, now)
        self._stations = {
            mac: each for mac, each in self._stations.items() if now < each.seen_at + ABSENT_SECONDS
        }
        self._in_hearing &= self._stations.keys()

    def peered(self, address: str, now: float) -> None:
        """Call as soon as a station has completed SAE, which undoes any block."""
        if address not in self._stations and len(self._stations) >= MAX_STATIONS:
            if not (gone := self._stations.keys() - self._peers - self._in_hearing):
                return
            del self._stations[min(gone, key=lambda each: self._stations[each].seen_at)]
        self._peers.add(address)
        self._stations.setdefault(address, _Station(now)).seen_at = now
        barred = self._claims.barred
        self._stations[address].defies_bar = address in barred
        self._hearings = {mac: began for mac, began in self._hearings.items() if mac in barred}
        if (
            address in barred
            and now >= self._hearings.get(address, -inf) + BETWEEN_HEARINGS_SECONDS
        ):
            self._hearings[address] = now
            self._in_hearing.add(address)
        self._block_if_barred(address, now)

    def tick(self, now: float, may_test: bool = True) -> None:
        """Begins one round at most, since a driver may be slow to send it."""
        for address in sorted(self._in_hearing):
            station = self._stations[address]
            if now >= self._hearings.get(address, -inf) + HEARING_SECONDS:
                self._in_hearing.remove(address)
                self._block_if_barred(address, now)
            elif now >= station.asked_at + HEARING_RETRY_SECONDS:
                self._challenge(address, now, urgent=True)
        due = [each for each in self._free if now >= self._stations[each].due_at]
        if due and may_test:
            self._begin_round(min(due, key=lambda each: self._stations[each].due_at), now)

    def hear(self, address: str, frame: bytes, now: float) -> None:
        known = address in self._stations
        try:
            if not (self._each.allow(address, now) if known else self._strangers.allow("", now)):
                raise Refused(Reason.RATE)
            match unpack(frame):
                case Kind.CHALLENGE, nonce:  # Even from a barred address, which may bar ours too.
                    if known and self._stations[address].finding == PeerTest():
                        self._stations[address].pings = 0  # Its daemon is back: test it soon.
                    proof = envelope.sign(self._identity, AddressProof(nonce, self.address))
                    self._emit(Transmit(address, pack(Kind.PROOF, proof), urgent=True))
                case Kind.PROOF, payload if known:
                    if flaw := self._examine(address, payload, now):
                        self._emit(Rejected(flaw))
                case _:
                    raise Refused(Reason.UNEXPECTED)
        except Refused as error:
            self._emit(Rejected(error.reason))

    def hear_ping(self, payload: bytes, now: float) -> None:
        """The payload names the peer, since a bridge would answer from another address."""
        address, nonce = payload[:6].hex(":"), payload[6:][:NONCE_BYTES]
        station = self._stations.get(address)
        if not (station and station.unanswered) or self._made_at(address, nonce, now) is None:
            return
        station.unanswered, station.pings = 0, station.pings + 1
        if station.pings >= TRIES and address not in self._claims.barred:
            station.prover, station.finding = None, PeerTest()
            self._claims.add_nameless(address)

    @property
    def _free(self) -> list[str]:
        return sorted(self._peers - self._claims.barred.keys())

    def _block_if_barred(self, address: str, now: float) -> None:
        if address in self._claims.barred and address not in self._in_hearing:
            self._hearings.setdefault(address, now)
            self._emit(Block(address))

    def _begin_round(self, address: str, now: float) -> None:
        station = self._stations[address]
        if station.unanswered >= TRIES:
            name = station.prover.name if station.prover else None
            never_answered = not (station.pings or name or self._claims.knows(address))
            station.finding = PeerTest(name, mute=True, never_answered=never_answered)
        self._challenge(address, now, urgent=False)
        if station.unproven >= TRIES_WITHOUT_PING:
            self._emit(Ping(address, octets(address) + self._nonces.make(octets(address), now)))
        station.unproven, station.unanswered = station.unproven + 1, station.unanswered + 1

    def _challenge(self, address: str, now: float, *, urgent: bool) -> None:
        self._stations[address].asked_at = now
        nonce = self._nonces.make(octets(address), now)
        self._emit(Transmit(address, pack(Kind.CHALLENGE, nonce), urgent))

    def _made_at(self, address: str, nonce: bytes, now: float) -> float | None:
        """None unless the nonce is fresh, and was made for this address."""
        made_at = self._nonces.made_at(octets(address), nonce)
        return made_at if made_at is not None and now <= made_at + NONCE_SECONDS else None

    def _examine(self, address: str, payload: bytes, now: float) -> Unproven | None:
        subject, proof = read_proof(self._root, payload, AddressProof)
        if proof.address != address:  # It has passed our challenge on to another router.
            return Unproven.ADDRESS
        station, made_at = self._stations[address], self._made_at(address, proof.nonce, now)
        if made_at is None or (made_at <= station.proven_at and subject == station.prover):
            return Unproven.STALE
        station.prover, station.proven_at, station.finding = (
            subject,
            made_at,
            PeerTest(subject.name),
        )
        station.unproven = station.unanswered = station.pings = 0
        self._claims.add(address, subject)
        self._in_hearing.discard(address)
        self._block_if_barred(address, now)
        return None
