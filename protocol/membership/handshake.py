"""Who on one link is a member, and under which keys: with no I/O and no clock of its own.

Every round a router says hello. Whoever hears it sends a challenge, and gets back a proof that the
router holds its certificate's key and a backbone key. That opens a receive channel. The proof lists
an association for the next key too, so the neighbours are ready long before the boundary, and says
which of the challenger's associations the router is ready for. At the boundary a sender switches,
unless a neighbour is not ready: for that one it waits a while.

The host hands it frames and `now`, calls `tick` by `wake_at`, gives `begin_round` what the kernel
holds by `round_at`, and acts on `take_events`.
"""

import hmac

from ...crypto.identity import Identity, Root, Subject
from ..errors import Reason, Refused
from ..limits import Buckets, Limit
from ..trust import read_proof
from ..wire import envelope
from .channels import Neighbour, Sender
from .events import OWN, Channels, CloseChannel, Event, OpenChannel, Rejected, Transmit, Unproven
from .frames import EVERYONE, AssociationOffer, Cipher, Kind, Nonces, Proof, pack, unpack
from .keys import AcceptedKeys

ROUND_SECONDS = 2.0
# How often a neighbour is asked again, and the clock is looked at.
RETRY_SECONDS = 0.5
# Radios lose broadcasts far more often than other frames: after this long we challenge unasked.
OVERDUE_SECONDS = ROUND_SECONDS + 2 * RETRY_SECONDS
# After this long a neighbour is not counted, asked or waited for. Its channel stays.
SILENT_SECONDS = 15.0
NONCE_SECONDS = 5.0
# A channel that was found in the kernel may be a revoked router's, unless it is proven this soon.
NAMELESS_SECONDS = 3 * ROUND_SECONDS
# The kernel reports a device's channels in one netlink message, of at most 32 kB.
MAX_NEIGHBOURS = 48
# Frames from one address. Two routers that wait for each other send up to 12 a second.
PER_ADDRESS = Limit(20, 40)
# Frames from all addresses without a channel, which are free to invent.
STRANGERS = Limit(200, 400)


class Membership:
    """The state machine of one link under `macsec`."""

    def __init__(
        self,
        identity: Identity,
        root: Root,
        address: bytes,
        keys: AcceptedKeys,
        found: Channels,
        now: float,
    ) -> None:
        """The host keeps `keys` up to date. What was `found` in the kernel is taken over."""
        self._identity, self._root, self._address, self._keys = identity, root, address, keys
        self._events: list[Event] = []
        self._emit = self._events.append
        self._nonces = Nonces(now)
        self._each, self._strangers = Buckets(PER_ADDRESS), Buckets(STRANGERS)
        self._sender = Sender(identity, address, keys, found, self._emit)
        self._neighbours: dict[bytes, Neighbour] = {}
        for channel in found.associations.keys() - {OWN}:
            self._neighbours[channel] = Neighbour(channel, keys, self._emit, now)
            self._neighbours[channel].inherit(found, now)
        self._waiting_since: float | None = None
        self._retry_at = self.round_at = now

    @property
    def wake_at(self) -> float:
        return min(self._retry_at, self.round_at)

    def take_events(self) -> list[Event]:
        events = self._events[:]
        self._events.clear()
        return events

    def proven(self, now: float) -> dict[str, str]:
        """The names of the neighbours that are proven, by their MAC addresses."""
        present = self._present(now).items()
        return {address.hex(":"): each.subject.name for address, each in present if each.subject}

    def agrees_with(self, found: Channels) -> bool:
        """Whether the kernel holds just what our events have asked for."""
        expected = {
            channel: {number: each.label for number, each in owner.associations.items()}
            for channel, owner in self._owners().items()
        }
        return found.sending == self._sender.sending and expected == {
            channel: {number: each.label for number, each in associations.items()}
            for channel, associations in found.associations.items()
        }

    def begin_round(self, found: Channels, now: float) -> None:
        """Take in the packet numbers of channels that we agree with, and say hello."""
        for number, own in self._sender.associations.items():
            own.packet = found.associations[OWN][number].packet
        for address, neighbour in self._neighbours.items():
            neighbour.close_windows(found.associations[address], now)
        if self._sender.associations:
            self._emit(Transmit(EVERYONE, pack(Kind.HELLO)))
        self.round_at = now + ROUND_SECONDS

    def tick(self, now: float) -> None:
        self._keys.expire(now)
        for address, neighbour in list(self._neighbours.items()):
            neighbour.expire(now)
            if self._is_cut_off(neighbour, now) or not neighbour.associations:
                self._forget(address)
        if self._sender.prepare():
            self._emit(Transmit(EVERYONE, pack(Kind.HELLO)))
        awaited = self._switch_when_ready(now)
        if now >= self._retry_at:
            self._retry_at = now + RETRY_SECONDS
            for address, neighbour in self._present(now).items():
                if address in awaited:
                    self._emit(Transmit(address, pack(Kind.HELLO)))
                overdue = not neighbour.subject or now >= neighbour.heard_at + OVERDUE_SECONDS
                if overdue or address in awaited:
                    self._challenge(address, now)

    def hear(self, address: bytes, frame: bytes, now: float) -> None:
        try:
            self._admit(address, now)
            match unpack(frame):
                case Kind.HELLO, _:
                    self._challenge(address, now)
                case Kind.CHALLENGE, nonce:
                    self._prove(address, nonce)
                case Kind.PROOF, payload:
                    if flaw := self._examine(address, payload, now):
                        self._emit(Rejected(flaw))
        except Refused as error:
            self._emit(Rejected(error.reason))

    def _is_cut_off(self, neighbour: Neighbour, now: float) -> bool:
        if neighbour.subject:
            return self._keys.cut_off(neighbour.subject, now)
        return now >= neighbour.heard_at + NAMELESS_SECONDS and self._keys.anyone_cut_off(now)

    def _admit(self, address: bytes, now: float) -> None:
        if not self._each.allow(address.hex(), now) or not (
            address in self._neighbours or self._strangers.allow("", now)
        ):
            raise Refused(Reason.RATE)
        is_group = address[0] & 1
        if is_group or address == self._address:
            raise Refused(Reason.MALFORMED)

    def _challenge(self, address: bytes, now: float) -> None:
        if self._keys.secrets:
            self._emit(Transmit(address, pack(Kind.CHALLENGE, self._nonces.make(address, now))))

    def _prove(self, address: bytes, nonce: bytes) -> None:
        if offers := self._sender.offers(nonce):
            asker = self._neighbours.get(address)
            holds = tuple(each.label for each in asker.associations.values()) if asker else ()
            signed = envelope.sign(self._identity, Proof(nonce, self._address, offers, holds))
            self._emit(Transmit(address, pack(Kind.PROOF, signed)))

    def _examine(self, address: bytes, payload: bytes, now: float) -> Unproven | None:
        subject, proof = read_proof(self._root, payload, Proof)
        if self._keys.cut_off(subject, now):
            raise Refused(Reason.REVOKED)
        if len({offer.number for offer in proof.offers}) < len(proof.offers):
            raise Refused(Reason.MALFORMED)
        if proof.address != address:
            return Unproven.ADDRESS
        neighbour = self._neighbours.get(address)
        made_at = self._nonces.made_at(address, proof.nonce)
        if made_at is None or now > made_at + NONCE_SECONDS:
            return Unproven.STALE
        if neighbour and made_at <= neighbour.challenged_at:
            return Unproven.STALE
        if not (backed := self._backed(proof, subject, envelope.unwrap(payload).certificate)):
            return Unproven.NO_KEY
        if not (neighbour := neighbour or self._welcome(address, now)):
            return Unproven.FULL
        neighbour.subject, neighbour.holds = subject, set(proof.holds)
        neighbour.heard_at, neighbour.challenged_at = now, made_at
        for offer, cipher in backed:
            neighbour.accept(offer, cipher)
        neighbour.keep_only(proof.offers, now)
        return None

    def _backed(
        self, proof: Proof, subject: Subject, certificate: bytes
    ) -> list[tuple[AssociationOffer, Cipher]]:
        """The offers that are tagged with a key that we accept."""
        backed = []
        for offer in proof.offers:
            if offer.position and offer.tag and (secret := self._keys.secrets.get(offer.position)):
                tag = secret.tag(proof.nonce, certificate, proof.address, offer.label)
                if hmac.compare_digest(tag, offer.tag):
                    cipher = secret.cipher(subject.public_key, proof.address, offer.label)
                    backed.append((offer, cipher))
        return backed

    def _welcome(self, address: bytes, now: float) -> Neighbour | None:
        if len(self._neighbours) >= MAX_NEIGHBOURS:
            quietest = min(self._neighbours, key=lambda each: self._neighbours[each].heard_at)
            if quietest in self._present(now):
                return None
            self._forget(quietest)
        self._emit(OpenChannel(address))
        self._neighbours[address] = Neighbour(address, self._keys, self._emit, now)
        return self._neighbours[address]

    def _forget(self, address: bytes) -> None:
        del self._neighbours[address]
        self._emit(CloseChannel(address))

    def _switch_when_ready(self, now: float) -> list[bytes]:
        """Returns the neighbours that we are waiting for."""
        successor, awaited = self._sender.successor, []
        if successor is not None:
            awaited = self._unready_for(successor, now)
            if self._waiting_since is None:
                self._waiting_since = now
            # The other half of the tolerance is left for a clock that is behind.
            if awaited and now < self._waiting_since + self._keys.tolerance / 2:
                return awaited
            self._sender.switch(successor, confirmed=not awaited)
        self._waiting_since = None
        return []

    def _unready_for(self, successor: int, now: float) -> list[bytes]:
        """Those who can read us now and could not after a switch. The revoked do not count."""
        if (old := self._sender.associations.get(self._sender.sending)) is None:
            return []
        new = self._sender.associations[successor]
        return [
            address
            for address, each in self._present(now).items()
            if old.label in each.holds
            and new.label not in each.holds
            and not (each.subject and self._keys.revoked(each.subject))
        ]

    def _present(self, now: float) -> dict[bytes, Neighbour]:
        known = self._neighbours.items()
        return {address: each for address, each in known if now < each.heard_at + SILENT_SECONDS}

    def _owners(self) -> dict[bytes, Sender | Neighbour]:
        return {OWN: self._sender, **self._neighbours}
