"""Who may sign what. Every message from outside passes these checks, in this order.

1. It is signed under a certificate from the root (`wire/envelope.py`).
2. The signer is not revoked, by name or by key. The operator cannot be revoked.
3. The signer has the role that `SIGNERS` gives for this kind of message. A kind that is not listed
   there is refused from everyone.

Some messages count only from one particular router. Whoever waits for such a message checks that:
a partial must come from a core of the manifest (`router/fetching.py`), a step of a ceremony from
the member whose turn it is (`ceremony/rules.py`), and a reply from the router that was asked. The
proofs in `membership/` may come from any router, since a revoked one stays through its grace.
"""

from enum import Enum, auto

from ..crypto import bls
from ..crypto.errors import Invalid
from ..crypto.identity import Root, Subject
from .errors import Reason, Refused
from .wire import envelope
from .wire.manifest import Manifest, SignedManifest
from .wire.messages import (
    Answer,
    DealOrder,
    Farewell,
    Inquiry,
    Introduction,
    Invitation,
    Plea,
    Request,
    Transcript,
    Trial,
    Verdict,
)


class Role(Enum):
    """What a signer is to the mesh."""

    OPERATOR = auto()
    ROUTER = auto()


_OPERATOR, _ANYONE = frozenset({Role.OPERATOR}), frozenset(Role)

SIGNERS: dict[type[envelope.Message], frozenset[Role]] = {
    Manifest: _OPERATOR,
    Inquiry: _OPERATOR,
    Introduction: _OPERATOR,
    Farewell: _OPERATOR,
    Trial: _OPERATOR,
    Verdict: _OPERATOR,
    Invitation: _OPERATOR,
    DealOrder: _OPERATOR,
    Transcript: _OPERATOR,
    # The operator asks as a router does, to check that the cores sign.
    Request: _ANYONE,
    Plea: _ANYONE,
    Answer: _ANYONE,
}


def role_of(root: Root, signer: Subject) -> Role:
    """By the key, and never by the name, which is another for each of the operator's commands."""
    return Role.OPERATOR if signer.public_key == root.operator.public_key else Role.ROUTER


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
    """Manifests travel inside other routers' messages too, so each is checked by itself."""
    signer, manifest = envelope.read(root, payload, Manifest)
    check_signer(root, signer, manifest)
    try:
        for commitment in manifest.commitments:
            bls.check_public_key(commitment)
    except Invalid:
        raise Refused(Reason.MALFORMED, "a commitment is not a point of the group") from None
    return SignedManifest(manifest, envelope.trimmed(payload))


def read_verdict(root: Root, payload: bytes) -> Verdict:
    signer, verdict = envelope.read(root, payload, Verdict)
    check_signer(root, signer, verdict)
    return verdict
