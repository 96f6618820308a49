"""A router's side of a ceremony: it offers sealing keys, deals, and confirms its share."""

from collections import deque

from ...crypto import dealing, sealing
from ...crypto.errors import Invalid
from ...crypto.identity import Identity, Root, Subject
from ..errors import Reason, Refused
from ..stored import HeldShare
from ..wire.manifest import Core, Manifest, index_of
from ..wire.messages import CeremonyStep, Confirmation, Deal, DealOrder, Offer, Transcript
from .rules import KEY_START_BYTES, Ceremony, Fault
from .shares import MAX_PENDING, Shares

_RESTARTED = "it has restarted since the ceremony began"


class Member:
    """Takes part in ceremonies, as a member, a dealer or both."""

    def __init__(self, identity: Identity, root: Root, shares: Shares) -> None:
        self._me = Subject(identity.name, identity.public_key)
        self._root = root
        self._shares = shares
        # For each ceremony: the key for old dealers, and then one for each dealer.
        self._recipients: dict[bytes, list[sealing.Recipient]] = {}
        self._confirmed: deque[tuple[tuple[Core, ...], tuple[bytes, ...]]] = deque(
            maxlen=MAX_PENDING
        )

    def forget(self) -> None:
        """Drop the sealing keys, with which recorded deals could be opened."""
        self._recipients.clear()
        self._confirmed.clear()

    def has_confirmed(self, members: tuple[Core, ...], commitments: tuple[bytes, ...]) -> bool:
        """Whether it has stored a share of this sharing, since it last got a manifest."""
        return (members, commitments) in self._confirmed

    def handle(
        self, message: CeremonyStep, request: bytes, base: Manifest | None, bond: bytes = b""
    ) -> Offer | Deal | Confirmation:
        ceremony = Ceremony(self._root, message.agenda, base, bond)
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
        # Against a controller that slips in sealing keys of its own, and so collects the pieces.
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
                # The box is for an offer from before our restart, so its dealer is not to blame.
                raise Refused(Reason.CEREMONY, _RESTARTED)
            else:
                try:
                    pieces[dealer] = ceremony.piece(dealer, member, deal, own)
                except Fault as fault:
                    raise Fault(fault.culprit, str(fault), own.reveal()) from None
        share = dealing.assemble_share(pieces, reshare=bool(ceremony.old))
        base_version = transcript.agenda.base_version
        self._shares.store(HeldShare(base_version, commitments, member, share.to_bytes()))
        self._confirmed.append((transcript.agenda.members, commitments))
        return Confirmation(request, commitments)
