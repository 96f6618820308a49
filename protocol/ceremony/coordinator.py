"""The controller's side of a ceremony: whom to ask what, and whom to blame.

The coordinator checks each message before it passes that on, as strictly as any router will. So a
router that then blames another for something public is lying itself. Only a sealed piece is hidden
from the coordinator, and a member that blames one must give it the key to look inside.
"""

import contextlib
from collections.abc import Generator, Iterator, Mapping
from enum import Enum, auto

from msgspec import msgpack

from ...crypto import sealing
from ...crypto.errors import Invalid
from ...crypto.identity import Root
from ..errors import Reason, Refused
from ..wire import envelope
from ..wire.fields import MAX_MESSAGE_BYTES
from ..wire.manifest import Core, Manifest, Peer
from ..wire.messages import (
    Agenda,
    CeremonyStep,
    Confirmation,
    Deal,
    DealOrder,
    Invitation,
    Offer,
    Refusal,
    Transcript,
)
from .rules import KEY_START_BYTES, Ceremony, Fault, Step

# The operator's certificate and signature, around the messages that it passes on.
_ENVELOPE_BYTES = 700

Rounds = Generator[tuple[list[Peer], CeremonyStep], tuple[bytes, ...], tuple[bytes, ...]]


class Ground(Enum):
    """What a blame rests on."""

    LIE = auto()
    """The coordinator has checked a message that the culprit signed."""
    DISK = auto()
    """The culprit says that it cannot store a share."""
    FAILURE = auto()
    """The culprit is silent, or says that it cannot go on for another reason."""
    CLAIM = auto()
    """Another router's word, which cannot be checked: one of the two runs the first release."""


class Blame(Exception):
    """The ceremony has stopped, and `culprit` is why."""

    def __init__(
        self, culprit: str, ground: Ground, detail: str, *, as_dealer: bool, accuser: str = ""
    ) -> None:
        super().__init__(detail)
        self.culprit, self.ground, self.accuser = culprit, ground, accuser
        self.as_dealer = as_dealer
        """Other dealers could do without it."""


def coordinate(root: Root, agenda: Agenda, base: Manifest | None, bond: bytes = b"") -> Rounds:
    """Yields whom to ask what, and is sent their signed replies in that order.

    Returns the new commitments once every member has confirmed them, or raises `Blame`.
    """
    ceremony = Ceremony(root, agenda, base, bond)
    members = [core.peer for core in agenda.members]
    signed_offers = yield from _ask(members, Invitation(agenda))
    with _lies(as_dealer=False):
        offers = _read(ceremony, signed_offers, ceremony.members, Offer)
        _check_offers(ceremony, offers)
    dealers = [core.peer for core in ceremony.dealers.values()]
    signed_deals = yield from _ask(dealers, DealOrder(agenda, signed_offers))
    with _lies(as_dealer=True):
        deals = _read(ceremony, signed_deals, ceremony.dealers, Deal)
        _check_deals(ceremony, offers, deals)
        commitments = ceremony.commitments(deals)
    signed = yield from _ask(members, Transcript(agenda, signed_deals))
    for member, payload in zip(ceremony.members, signed, strict=True):
        if refusal := _refusal(root, payload):
            _judge_piece(ceremony, member, offers[member], deals, refusal)
    with _lies(as_dealer=False):
        for member, confirmation in _read(ceremony, signed, ceremony.members, Confirmation).items():
            if confirmation.commitments != commitments:
                raise Fault(ceremony.members[member].peer.name, "it confirmed another outcome")
    return commitments


def _ask(peers: list[Peer], question: CeremonyStep) -> Rounds:
    """The replies, less any padding that was added on the way and would be held against them."""
    return tuple(map(envelope.trimmed, (yield peers, question)))


@contextlib.contextmanager
def _lies(*, as_dealer: bool) -> Iterator[None]:
    try:
        yield
    except Fault as fault:
        raise Blame(fault.culprit, Ground.LIE, str(fault), as_dealer=as_dealer) from None


def _refusal(root: Root, payload: bytes) -> Refusal | None:
    with contextlib.suppress(Refused):
        return envelope.read(root, payload, Refusal)[1]
    return None


def _read(
    ceremony: Ceremony, payloads: tuple[bytes, ...], signers: Mapping[int, Core], kind: type[Step]
) -> dict[int, Step]:
    """All of them will travel in one message, of which each may fill only its part."""
    room = MAX_MESSAGE_BYTES - _ENVELOPE_BYTES - len(msgpack.encode(ceremony.agenda))
    for core, payload in zip(signers.values(), payloads, strict=True):
        name = core.peer.name
        if refusal := _refusal(ceremony.root, payload):
            if refusal.culprit not in (None, name):
                raise Fault(name, "it blamed another router for a message that is sound")
            ground = Ground.DISK if refusal.reason == Reason.STORAGE else Ground.FAILURE
            raise Blame(name, ground, f"{refusal.detail} (says {name})", as_dealer=kind is Deal)
        if len(payload) > room // len(signers):
            raise Fault(name, f"it padded its message to {len(payload)} bytes")
    return ceremony.read(payloads, signers, kind)


def _check_offers(ceremony: Ceremony, offers: Mapping[int, Offer]) -> None:
    for member, offer in offers.items():
        name = ceremony.members[member].peer.name
        if len(offer.dealer_keys) not in (0, len(ceremony.dealers)):
            raise Fault(name, "it offered the wrong number of sealing keys")
        try:
            for key in (offer.sealing_key, *offer.dealer_keys):
                sealing.seal(key, b"", b"")
        except Invalid:
            raise Fault(name, "it offered a sealing key that cannot be used") from None


def _check_deals(
    ceremony: Ceremony, offers: Mapping[int, Offer], deals: Mapping[int, Deal]
) -> None:
    for dealer, deal in deals.items():
        keys = tuple(ceremony.key_for(dealer, each)[:KEY_START_BYTES] for each in offers.values())
        if len(deal.boxes) != len(offers) or deal.sealed_to not in ((), keys):
            name = ceremony.dealers[dealer].peer.name
            raise Fault(name, "bad deal: it is not sealed to the members' keys")


def _judge_piece(
    ceremony: Ceremony, member: int, offer: Offer, deals: Mapping[int, Deal], refusal: Refusal
) -> None:
    """Raises `Blame` unless the refusal is the member's own failure, or a false accusation."""
    accuser = ceremony.members[member].peer.name
    for dealer, core in ceremony.dealers.items():
        if core.peer.name != refusal.culprit:
            continue
        if not (offer.dealer_keys and deals[dealer].sealed_to):
            detail = "its piece is bad"  # The accuser's own words could pass for ours.
            raise Blame(core.peer.name, Ground.CLAIM, detail, as_dealer=True, accuser=accuser)
        with contextlib.suppress(Invalid), _lies(as_dealer=True):
            recipient = sealing.Recipient(refusal.evidence)
            if recipient.public_key == ceremony.key_for(dealer, offer):
                ceremony.piece(dealer, member, deals[dealer], recipient)
