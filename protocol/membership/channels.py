"""The associations of one link: our own transmit channel, and a receive channel per neighbour.

No GCM nonce is used twice because no transmit key is installed twice. Each is derived from a label
drawn on the spot, handed to the kernel, and not kept. A restarted daemon goes on with the kernel's
associations and their running packet numbers, or draws new ones; nothing depends on a disk.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

from ...crypto.identity import Identity, Subject
from ..wire.manifest import Position
from .events import OWN, Association, Channels, Event, Install, RefuseBelow, Remove, Switch
from .frames import ASSOCIATIONS, AssociationOffer, Cipher
from .keys import AcceptedKeys

# Packet numbers have 64 bits, so they outlast a stopped daemon. But only the low 32 travel, and a
# key is replaced long before a receiver would have to guess the rest.
MAX_PACKETS = 2**30
# How long a frame may wait in a queue that a proof has overtaken.
FLIGHT_SECONDS = 1.0

Emit = Callable[[Event], None]


@dataclass
class _Own:
    """An association that we send on."""

    label: bytes
    position: Position | None
    packet: int = 1


class Sender:
    """Holds the association in use, and one each for the current and the next key."""

    def __init__(
        self, identity: Identity, address: bytes, keys: AcceptedKeys, found: Channels, emit: Emit
    ) -> None:
        self._identity, self._address, self._keys, self._emit = identity, address, keys, emit
        self.associations = {
            number: _Own(each.label, keys.origin_of(identity.public_key, each.label), each.packet)
            for number, each in found.associations[OWN].items()
        }
        self.sending = self._newest = found.sending

    @property
    def successor(self) -> int | None:
        """The association that should be in use, unless it is."""
        number = self._fit_for(self._keys.current)
        return None if number == self.sending else number

    def prepare(self) -> bool:
        """Returns whether there is a new association to tell the neighbours of."""
        positions = [each for each in (self._keys.current, self._keys.next) if each is not None]
        for number in self.associations.keys() - {self.sending, *map(self._fit_for, positions)}:
            self._remove(number)
        missing = [each for each in positions if self._fit_for(each) is None]
        for position in missing:
            self._create(position)
        return bool(missing)

    def switch(self, number: int, confirmed: bool) -> None:
        self._emit(Switch(number, confirmed))
        old, self.sending = self.sending, number
        if old in self.associations:
            self._remove(old)

    def offers(self, nonce: bytes) -> tuple[AssociationOffer, ...]:
        offers = []
        for number, own in self.associations.items():
            if own.position is not None and (secret := self._keys.secrets.get(own.position)):
                tag = secret.tag(nonce, self._identity.certificate, self._address, own.label)
                offers.append(AssociationOffer(number, own.label, own.packet, own.position, tag))
            else:
                offers.append(AssociationOffer(number, own.label, own.packet))
        return tuple(offers)

    def _fit_for(self, position: Position | None) -> int | None:
        for number, own in self.associations.items():
            if position is not None and own.position == position and own.packet < MAX_PACKETS:
                return number
        return None

    def _create(self, position: Position) -> None:
        # In turn, so that the one which this replaces at the neighbours is their oldest.
        turn = [(self._newest + step) % ASSOCIATIONS for step in range(1, ASSOCIATIONS + 1)]
        self._newest = next(n for n in turn if n != self.sending and n not in self.associations)
        secret = self._keys.secrets[position]
        public_key = self._identity.public_key
        own = self.associations[self._newest] = _Own(secret.new_label(public_key), position)
        cipher = secret.cipher(public_key, self._address, own.label)
        self._emit(Install(OWN, self._newest, Association(own.label, own.packet), cipher))

    def _remove(self, number: int) -> None:
        del self.associations[number]
        self._emit(Remove(OWN, number))


@dataclass
class _Received:
    """An association that a neighbour sends on."""

    label: bytes
    position: Position | None
    until: float = inf
    sent: tuple[int, float] | None = None
    """A packet number that the sender had reached, and when we heard so."""


class Neighbour:
    """An association lasts as long as its key is accepted, whether or not the neighbour's daemon
    answers. It ends sooner once the neighbour says that it has moved on."""

    def __init__(self, address: bytes, keys: AcceptedKeys, emit: Emit, now: float) -> None:
        self._address, self._keys, self._emit = address, keys, emit
        self.associations: dict[int, _Received] = {}
        self.subject: Subject | None = None
        """None while all that we know of it is from the kernel."""
        self.holds: set[bytes] = set()
        self.heard_at = now
        self.challenged_at = -inf
        """When we made the last nonce that it answered."""

    def inherit(self, found: Channels, now: float) -> None:
        """Keep what the kernel holds for the tolerance, within which it must be proven again."""
        self.holds = {each.label for each in found.associations[OWN].values()}
        for number, each in found.associations[self._address].items():
            self.associations[number] = _Received(each.label, None, now + self._keys.tolerance)

    def accept(self, offer: AssociationOffer, cipher: Cipher) -> None:
        held = self.associations.get(offer.number)
        if held is None or held.label != offer.label:
            if held:
                self._emit(Remove(self._address, offer.number))
            association = Association(offer.label, offer.packet)
            self._emit(Install(self._address, offer.number, association, cipher))
            self.associations[offer.number] = _Received(offer.label, offer.position)
        else:
            held.position, held.until = offer.position, inf

    def keep_only(self, offers: tuple[AssociationOffer, ...], now: float) -> None:
        packets = {offer.label: offer.packet for offer in offers}
        for held in self.associations.values():
            if held.label not in packets:
                held.until = min(held.until, now + FLIGHT_SECONDS)
            elif held.sent is None:
                held.sent = packets[held.label], now

    def close_windows(self, found: dict[int, Association], now: float) -> None:
        """MACsec takes any frame in its replay window, even twice. On a quiet link that could be
        hours of traffic, so the window is also closed behind what was sent a while ago."""
        for number, held in self.associations.items():
            if held.sent and now >= held.sent[1] + FLIGHT_SECONDS:
                if held.sent[0] > found[number].packet:
                    self._emit(RefuseBelow(self._address, number, held.sent[0]))
                held.sent = None

    def expire(self, now: float) -> None:
        for number, held in list(self.associations.items()):
            outdated = held.position is not None and held.position not in self._keys.secrets
            if outdated or now >= held.until:
                del self.associations[number]
                self._emit(Remove(self._address, number))
