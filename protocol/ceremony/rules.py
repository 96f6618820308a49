"""The checks of a ceremony, which the controller and every member make alike."""

from collections.abc import Mapping
from typing import TypeVar

from msgspec import msgpack

from ...crypto import dealing, sealing
from ...crypto.errors import BadDeal, Invalid
from ...crypto.identity import Root
from ...crypto.shamir import Share
from ..errors import Reason, Refused
from ..wire import envelope
from ..wire.manifest import Core, Manifest
from ..wire.messages import Agenda, Confirmation, Deal, Offer

Step = TypeVar("Step", Offer, Deal, Confirmation)
# Enough to tell one member's random keys apart. Whole keys would overfill the transcript.
KEY_START_BYTES = 16


class Fault(Refused):
    """`culprit` has signed something that no honest router would."""

    def __init__(self, culprit: str, detail: str, evidence: bytes = b"") -> None:
        super().__init__(Reason.CEREMONY, detail)
        self.culprit, self.evidence = culprit, evidence


class Ceremony:
    """What anyone can work out and check from an agenda."""

    def __init__(
        self, root: Root, agenda: Agenda, base: Manifest | None, bond: bytes = b""
    ) -> None:
        """A tender's ceremony has a `bond`: the digest of the manifest that it starts from.

        A tender can make two manifests of one version. Routers that number the dealers differently
        could be tricked into giving away the key of an honest dealer's box.
        """
        # Against a replayed ceremony. A reshare needs the very manifest that the agenda names. A
        # fresh key needs no old share, so a router with an older manifest may take part too.
        version = base.version if base else 0
        if agenda.base_version < version or (agenda.old_dealers and agenda.base_version > version):
            raise Refused(Reason.CEREMONY, f"it has manifest {version}, not {agenda.base_version}")
        self.root, self.agenda = root, agenda
        self.id = envelope.digest(root.network + msgpack.encode(agenda) + bond)
        self.old = base.commitments if base and agenda.old_dealers else None
        self.dealers = self.members = dict(enumerate(agenda.members, 1))
        if agenda.old_dealers:
            old_cores = enumerate(base.cores if base else (), 1)
            self.dealers = {i: c for i, c in old_cores if c.peer.name in agenda.old_dealers}
            if base is None or not len(self.dealers) == len(agenda.old_dealers) == base.threshold:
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
