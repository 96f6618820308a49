"""Who may sign what. Every message from outside passes these checks, in this order.

1. It is signed under a certificate from the root (`wire/envelope.py`).
2. The signer is not revoked, by name or by key. The operator cannot be revoked.
3. The signer has the role that `SIGNERS` gives for this kind of message. A kind that is not listed
   there is refused from everyone.
4. What a tender signs stays within the root's charter (`amendments.py`).

Some messages count only from one particular router. Whoever waits for such a message checks that:
a partial must come from a core of the manifest (`router/fetching.py`), a step of a ceremony from
the member whose turn it is (`ceremony/rules.py`), and a reply from the router that was asked. The
proofs in `membership/` may come from any router, since a revoked one stays through its grace.
"""

from enum import Enum, auto
from typing import TypeVar

from ..crypto import bls
from ..crypto.errors import Invalid
from ..crypto.identity import Root, Subject
from .amendments import ENDORSEMENT, amended, count_signers, statement, tender_of
from .errors import Reason, Refused
from .wire import envelope
from .wire.charter import MAX_AMENDMENT_BYTES
from .wire.fields import MAX_MANIFEST_BYTES
from .wire.manifest import Manifest, SignedManifest
from .wire.messages import (
    Amendment,
    Answer,
    DealOrder,
    Draft,
    Farewell,
    Hold,
    Inquiry,
    Introduction,
    Invitation,
    PageRequest,
    Plea,
    Proposal,
    Request,
    Transcript,
    Trial,
    Verdict,
)

T = TypeVar("T")


class Role(Enum):
    """What a signer is to the mesh."""

    OPERATOR = auto()
    TEND = auto()
    LOOK = auto()
    ROUTER = auto()


_OPERATOR = frozenset({Role.OPERATOR})
_TENDERS = _OPERATOR | {Role.TEND}
_LOOKERS = _TENDERS | {Role.LOOK}
# Delegates are left out, so they get no partial and no session, and their word moves no clock.
_MEMBERS = _OPERATOR | {Role.ROUTER}

SIGNERS: dict[type[envelope.Message], frozenset[Role]] = {
    Manifest: _OPERATOR,
    Introduction: _OPERATOR,
    Farewell: _OPERATOR,
    Trial: _OPERATOR,
    Verdict: _OPERATOR,
    Hold: _OPERATOR,
    Invitation: _TENDERS,
    DealOrder: _TENDERS,
    Transcript: _TENDERS,
    Proposal: frozenset({Role.TEND}),
    Amendment: frozenset({Role.TEND}),
    Inquiry: _LOOKERS,
    PageRequest: _LOOKERS,
    # The operator asks as a router does, to check that the cores sign.
    Request: _MEMBERS,
    Plea: _MEMBERS,
    Answer: _MEMBERS,
}


def role_of(root: Root, signer: Subject) -> Role:
    """By key and power, and never by the name, which is another for each of a user's commands."""
    if signer.public_key == root.operator.public_key:
        return Role.OPERATOR
    return {None: Role.ROUTER, "look": Role.LOOK, "tend": Role.TEND}[signer.power]


def check_not_revoked(root: Root, signer: Subject, manifest: SignedManifest | None) -> None:
    """Against a stolen router, whose certificate stays valid for ever."""
    revocable = role_of(root, signer) is not Role.OPERATOR
    if revocable and manifest and manifest.revokes(signer.name, signer.public_key):
        raise Refused(Reason.REVOKED)


def check_signer(root: Root, signer: Subject, message: envelope.Message) -> None:
    """Against a router that gives orders, such as a manifest that makes it the only core."""
    if role_of(root, signer) not in SIGNERS.get(type(message), ()):
        kind = type(message).__name__.lower()
        raise Refused(Reason.NOT_OPERATOR, f"a {kind} signed by {signer.name}")


def read_manifest(root: Root, payload: bytes) -> SignedManifest:
    """The root's, or an amendment. Each is checked by itself, since others pass it on."""
    signer, body = envelope.authenticate(root, payload)
    message: Manifest | Amendment = envelope.decode(body, Manifest | Amendment)  # type: ignore[arg-type]
    if isinstance(message, Manifest):
        return _read_roots(root, payload)
    check_signer(root, signer, message)
    base, payload = _read_roots(root, message.manifest), envelope.trimmed(payload)
    if len(payload) > min(len(base.payload) + MAX_AMENDMENT_BYTES, MAX_MANIFEST_BYTES):
        raise Refused(Reason.OVERSIZED)
    draft = envelope.decode(message.draft, Draft)
    tender, manifest = tender_of(base, signer), amended(base, draft)
    # Rule 4, against commitments of the tender's own making, whose key he would know.
    endorsed = count_signers(
        draft.cores, message.endorsements, ENDORSEMENT, statement(base, message.draft)
    )
    if endorsed < len(draft.cores) or tender not in draft.tenders:
        raise Refused(Reason.CHARTER, "not all of its cores have endorsed it")
    return SignedManifest(manifest, payload, base, draft.tenders)


def read_verdict(root: Root, payload: bytes) -> Verdict:
    signer, verdict = envelope.read(root, payload, Verdict)
    check_signer(root, signer, verdict)
    return verdict


def outranks(new: SignedManifest, held: SignedManifest) -> bool:
    """Against a replayed manifest, which could bring back a revoked router or an old key.

    The root's is judged against the root's last alone, so no amendment can stand in its way.
    """
    ours, theirs = held.by_root, new.by_root
    same_root = ours.payload == theirs.payload
    return new.body.version > held.body.version and (same_root or theirs.body.follows(ours.body))


def read_proof(root: Root, payload: bytes, kind: type[T]) -> tuple[Subject, T]:
    """On a link. Against a delegate that would pass for a router."""
    signer, proof = envelope.read(root, payload, kind)
    if signer.power:
        raise Refused(Reason.CERTIFICATE)
    return signer, proof


def _read_roots(root: Root, payload: bytes) -> SignedManifest:
    signer, manifest = envelope.read(root, payload, Manifest)
    check_signer(root, signer, manifest)
    try:
        for commitment in manifest.commitments:
            bls.check_public_key(commitment)
    except Invalid:
        raise Refused(Reason.MALFORMED, "a commitment is not a point of the group") from None
    return SignedManifest(manifest, envelope.trimmed(payload))
