"""The ceremony that gives a set of routers their shares, in three rounds.

1. Invitation -> Offer: each member makes a sealing key for this ceremony.
2. DealOrder -> Deal: each dealer shares a secret, a piece sealed to each member.
3. Transcript -> Confirmation: each member checks every deal, stores its share, and says so.

The coordinator (`coordination.py`) carries signed messages between routers, and each router checks
them itself. A member that gets a bad piece gives away the key of that one box, as evidence.
Nothing changes until a manifest names the new commitments, so a failure leaves the old service.
"""

from collections.abc import Mapping
from typing import TypeVar

from msgspec import msgpack

from ..crypto import dealing, sealing
from ..crypto.errors import BadDeal, Invalid
from ..crypto.identity import Identity, Root, Subject
from ..crypto.shamir import Share
from . import envelope
from .errors import Reason, Refused
from .manifest import Core, Manifest, index_of
from .messages import Agenda, Confirmation, Deal, DealOrder, Invitation, Offer, Transcript
from .shares import MAX_PENDING, Shares
from .stored import HeldShare

Step = TypeVar("Step", Offer, Deal, Confirmation)
# Enough to tell one member's random keys apart. Whole keys would overfill the transcript.
KEY_START_BYTES = 16
_RESTARTED = "it has restarted since the ceremony began"


class Fault(Refused):
    """`culprit` has signed something that no honest router would."""

    def __init__(self, culprit: str, detail: str, evidence: bytes = b"") -> None:
        super().__init__(Reason.CEREMONY, detail)
        self.culprit, self.evidence = culprit, evidence


class Ceremony:
    """What anyone can work out and check from an agenda."""

    def __init__(self, root: Root, agenda: Agenda, base: Manifest | None) -> None:
        # A fresh key builds on nothing, so it can also take in a router that is behind.
        version = base.version if base else 0
        if agenda.base_version < version or (agenda.old_dealers and agenda.base_version > version):
            raise Refused(Reason.CEREMONY, f"it has manifest {version}, not {agenda.base_version}")
        self.root, self.agenda = root, agenda
        self.id = envelope.digest(root.network + msgpack.encode(agenda))
        self.old = base.commitments if base and agenda.old_dealers else None
        self.dealers = self.members = dict(enumerate(agenda.members, 1))
        if agenda.old_dealers:
            old_cores = enumerate(base.cores if base else (), 1)
            self.dealers = {i: c for i, c in old_cores if c.peer.name in agenda.old_dealers}
            if base is None or len(self.dealers) != base.threshold:
                raise Refused(Reason.CEREMONY, "resharing takes exactly t of the present cores")

    def read(
        self, payloads: tuple[bytes, ...], signers: Mapping[int, Core], kind: type[Step]
    ) -> dict[int, Step]:
        if len(payloads) != len(signers):
            raise Refused(Reason.CEREMONY, f"{len(payloads)} messages from {len(signers)} routers")
        return {
            index: self.read_one(payload, core, kind)
            for (index, core), payload in zip(signers.items(), payloads, strict=True)
        }

    def read_one(self, payload: bytes, core: Core, kind: type[Step]) -> Step:
        try:
            signer, step = envelope.read(self.root, payload, kind)
        except Refused as error:
            raise Fault(core.peer.name, f"its message was refused: {error}") from None
        if signer != core.subject or getattr(step, "agenda", self.id) != self.id:
            raise Fault(core.peer.name, "its message is not its own, or for another ceremony")
        return step

    def key_for(self, dealer: int, offer: Offer) -> bytes:
        """The key that a dealer is to seal a member's piece to."""
        if len(offer.dealer_keys) != len(self.dealers):
            return offer.sealing_key
        return offer.dealer_keys[list(self.dealers).index(dealer)]

    def piece(self, dealer: int, member: int, deal: Deal, recipient: sealing.Recipient) -> Share:
        try:
            opened = recipient.open(deal.boxes[member - 1], self.box_context(dealer, member))
            piece = Share.from_bytes(member, opened)
        except (Invalid, IndexError):
            raise self.blame(BadDeal(dealer, "its piece cannot be opened")) from None
        if not dealing.matches(piece, deal.commitments):
            raise self.blame(BadDeal(dealer, "its piece does not match its commitments"))
        return piece

    def commitments(self, deals: Mapping[int, Deal]) -> tuple[bytes, ...]:
        try:
            return dealing.assemble_commitments(
                self.id, _contributions(deals), self.agenda.threshold, self.old
            )
        except BadDeal as error:
            raise self.blame(error) from None

    def blame(self, error: BadDeal) -> Fault:
        return Fault(self.dealers[error.dealer].peer.name, f"bad deal: {error}")

    def box_context(self, dealer: int, member: int) -> bytes:
        return b"meshkey/1/deal\0" + self.id + bytes([dealer, member])


def _contributions(deals: Mapping[int, Deal]) -> dict[int, dealing.Contribution]:
    return {i: dealing.Contribution(deal.commitments, deal.proof) for i, deal in deals.items()}


class Participant:
    """A router's side."""

    def __init__(self, identity: Identity, root: Root, shares: Shares) -> None:
        self._me = Subject(identity.name, identity.public_key)
        self._root = root
        self._shares = shares
        # For each ceremony: the key for old dealers, and then one for each dealer.
        self._recipients: dict[bytes, list[sealing.Recipient]] = {}

    def forget(self) -> None:
        """Drop the sealing keys, with which recorded deals could be opened."""
        self._recipients.clear()

    def handle(
        self, message: Invitation | DealOrder | Transcript, request: bytes, base: Manifest | None
    ) -> Offer | Deal | Confirmation:
        ceremony = Ceremony(self._root, message.agenda, base)
        if isinstance(message, DealOrder):
            return self._deal(ceremony, message, request)
        member = index_of(message.agenda.members, self._me)
        if member is None:
            raise Refused(Reason.CEREMONY, "it is not a member of this ceremony")
        if isinstance(message, Transcript):
            return self._confirm(ceremony, member, message, request)
        if ceremony.id not in self._recipients:
            count = 1 + len(ceremony.dealers)
            self._recipients[ceremony.id] = [sealing.Recipient() for _ in range(count)]
        common, *own = (each.public_key for each in self._recipients[ceremony.id])
        if len(self._recipients) > MAX_PENDING:
            del self._recipients[next(iter(self._recipients))]
        return Offer(request, ceremony.id, common, tuple(own))

    def _deal(self, ceremony: Ceremony, order: DealOrder, request: bytes) -> Deal:
        members = ceremony.members
        dealer = next((i for i, c in ceremony.dealers.items() if c.subject == self._me), None)
        if dealer is None:
            raise Refused(Reason.CEREMONY, "it is not a dealer of this ceremony")
        old_share = self._shares.active if ceremony.old else None
        if ceremony.old and old_share is None:
            raise Refused(Reason.NO_SHARE, "it has lost its share")
        offers = ceremony.read(order.offers, members, Offer)
        public, pieces = dealing.deal(
            ceremony.id, dealer, order.agenda.threshold, len(members), old_share
        )
        boxes, starts = [], []
        for piece in pieces:
            key = ceremony.key_for(dealer, offers[piece.index])
            context = ceremony.box_context(dealer, piece.index)
            try:
                boxes.append(sealing.seal(key, piece.to_bytes(), context))
            except Invalid as error:
                raise Fault(members[piece.index].peer.name, str(error)) from None
            starts.append(key[:KEY_START_BYTES])
        return Deal(
            request, ceremony.id, public.commitments, public.proof, tuple(boxes), tuple(starts)
        )

    def _confirm(
        self, ceremony: Ceremony, member: int, transcript: Transcript, request: bytes
    ) -> Confirmation:
        if (recipients := self._recipients.get(ceremony.id)) is None:
            raise Refused(Reason.CEREMONY, _RESTARTED)
        deals = ceremony.read(transcript.deals, ceremony.dealers, Deal)
        commitments = ceremony.commitments(deals)
        pieces = {}
        for (dealer, deal), own in zip(deals.items(), recipients[1:], strict=True):
            if not deal.sealed_to:
                pieces[dealer] = ceremony.piece(dealer, member, deal, recipients[0])
            elif deal.sealed_to[member - 1 : member] != (own.public_key[:KEY_START_BYTES],):
                # An honest dealer may have sealed to an earlier offer, and must not be exposed.
                raise Refused(Reason.CEREMONY, _RESTARTED)
            else:
                try:
                    pieces[dealer] = ceremony.piece(dealer, member, deal, own)
                except Fault as fault:
                    raise Fault(fault.culprit, str(fault), own.reveal()) from None
        share = dealing.assemble_share(pieces, reshare=bool(ceremony.old))
        base_version = transcript.agenda.base_version
        self._shares.store(HeldShare(base_version, commitments, member, share.to_bytes()))
        return Confirmation(request, commitments)
