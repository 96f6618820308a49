"""What a tender may change. The rules have the numbers of docs/explanation/delegates.md.

The thief that they guard against has a tender's key, signs whatever he likes, and has fewer than t
of the candidates. Every router checks `amended`. An honest core also checks `check_successor`
before it endorses, and since each core of an amendment must endorse it, one honest core has.
"""

import contextlib
from collections.abc import Sequence

from msgspec import structs

from ..crypto.errors import Invalid
from ..crypto.identity import Subject
from .errors import Reason, Refused
from .wire import envelope
from .wire.charter import end_of_room
from .wire.manifest import Core, Generation, Manifest, SignedManifest
from .wire.messages import Draft

CONSENT, ENDORSEMENT = "consent", "endorsement"
# How far a tender's generation may be dated from a core's own clock, and its longest grace.
DATE_TOLERANCE_SECONDS, MAX_GRACE_SECONDS = 300.0, 300.0


def tender_of(signed: SignedManifest, signer: Subject) -> str:
    """Rule 1: its name. A certificate is not enough, so that the root can end its power."""
    charter = signed.body.charter
    _require(signer.public_key in charter.tenders, "the charter has no such tender")
    _require(not charter.undo, "the root has yet to finish a tender's revocation")
    return charter.tenders[signer.public_key]


def check_service(signed: SignedManifest, cores: Sequence[Core], threshold: int) -> None:
    """Rule 3. Against t shares for the thief, by a lower t or by more places for his routers."""
    root = signed.by_root.body
    _require(
        (len(cores), threshold) == (len(root.cores), root.threshold), "only the root sets n and t"
    )
    _require(len({each.public_key for each in cores}) == len(cores), "a core is listed twice")
    candidates = root.charter.candidate_digests
    for core in cores:
        allowed = core.digest in candidates and not signed.revokes(core.peer.name, core.public_key)
        _require(allowed, f"the root has not allowed {core.peer.name} to be a core")


def amended(root: SignedManifest, draft: Draft) -> Manifest:
    """Rules 2 and 3: the manifest that results. Its revocations and its charter stay the root's."""
    old, last = root.body, draft.generations[-1]
    # Against outranking the root, and against hiding its manifest inside an older amendment.
    _require(old.version < draft.version < end_of_room(old.version), "its version is out of range")
    check_service(root, draft.cores, len(draft.commitments))
    # Against a return to a generation that a revoked router knows.
    is_own = max(old.version, old.generation.number) < last.number <= draft.version
    _require(is_own or last == old.generation, "its generation is out of range")
    _require(last.schedule == old.generation.schedule, "only the root sets the schedule")
    _require({*draft.tenders} <= {*old.charter.tenders.values()}, "it names an unknown tender")
    fields = structs.asdict(draft)
    del fields["tenders"]
    try:
        return Manifest(**structs.asdict(old) | fields)
    except ValueError as error:
        raise Refused(Reason.CHARTER, str(error)) from None


def check_successor(held: SignedManifest, draft: Draft, tender: str, time: float | None) -> None:
    """Rules 5 and 7. `time` is the router's own, or None if its clock is not settled."""
    old, new = held.body, amended(held.by_root, draft)
    if new.version != old.version + 1:
        raise Refused(Reason.BUSY, f"it has manifest {old.version}")
    _require(draft.tenders == tenders_after(held, tender), "it hides who has amended")
    if new.commitments[0] == old.commitments[0]:
        _require(new.generations == old.generations, "only a fresh key starts a generation")
        return
    # Against a generation that overtakes a revocation's, or that would stop the keys by its date.
    if time is None or time < old.generation.starts_at:
        raise Refused(Reason.BUSY, "its clock is not settled, or a grace is still running")
    announced_at, starts_at = new.generation.announced_at, new.generation.starts_at
    is_timely = (
        old.generation.starts_at <= announced_at <= starts_at <= announced_at + MAX_GRACE_SECONDS
    )
    _require(is_timely and abs(announced_at - time) <= DATE_TOLERANCE_SECONDS, "it is misdated")
    expected = generations_after(old, new.commitments[0], announced_at, starts_at)
    _require(new.generations == expected, "its generations do not follow the present ones")


def tenders_after(held: SignedManifest, tender: str) -> tuple[str, ...]:
    return tuple(sorted({*held.tenders, tender}))


def generations_after(
    old: Manifest, service_key: bytes, announced_at: float, starts_at: float
) -> tuple[Generation, ...]:
    """A tender's generation has its amendment's version as its number, so none is used twice."""
    last = old.generation
    first = last.first_session_after(starts_at)
    return last, Generation(
        old.version + 1, service_key, last.schedule, announced_at, starts_at, first
    )


def statement(about: SignedManifest, draft: bytes) -> bytes:
    """A consent is about the present manifest, and an endorsement about the root's."""
    return envelope.digest(about.payload) + envelope.digest(draft)


def count_signers(
    cores: Sequence[Core], signatures: Sequence[bytes], purpose: str, signed: bytes
) -> int:
    count = 0
    for core, signature in zip(cores, signatures, strict=False):
        with contextlib.suppress(Invalid):
            core.subject.verify(purpose, signed, signature)
            count += 1
    return count


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise Refused(Reason.CHARTER, otherwise)
