"""A tender's change: what it may ask for, and how its amendment gets consent and endorsements.

The routers enforce the same limits (`protocol/amendments.py`). These checks only say so sooner.
"""

from collections.abc import Sequence

from msgspec import msgpack

from ...host.errors import OperationError
from ...host.names import name_some
from ...protocol.amendments import (
    CONSENT,
    ENDORSEMENT,
    MAX_GRACE_SECONDS,
    check_service,
    count_signers,
    generations_after,
    statement,
    tender_of,
    tenders_after,
)
from ...protocol.ceremony.coordinator import Blame, Ground
from ...protocol.errors import Refused
from ...protocol.trust import read_manifest
from ...protocol.wire import envelope
from ...protocol.wire.manifest import Core, SignedManifest
from ...protocol.wire.messages import DELEGATES, Amendment, Approval, Draft, Proposal, Refusal
from .calls import Caller
from .ceremonies import CeremonyStopped, check_not_turned_away
from .changes import Change, can_sign
from .charters import candidates
from .generations import agreed_time
from .inventory import Inventory
from .survey import Survey


def too_old(survey: Survey) -> list[str]:
    """The routers that answer, and that a tender's fresh key would cut off."""
    return sorted(survey.reports.keys() - survey.able_to(DELEGATES))


def check_powers(inventory: Inventory, change: Change, grace: float) -> None:
    survey, signed = change.survey, change.survey.manifest
    assert signed is not None and inventory.keys.delegate is not None
    old = too_old(survey)
    fresh = change.ceremony == "fresh"
    if barred := sorted({*change.cores} & {*survey.core_names} - {*candidates(inventory)}):
        raise OperationError(
            f"nothing was changed, because the root has not allowed {barred[0]} to stay a core. "
            "Replace it with `meshkey apply`"
        )
    try:
        tender_of(signed, inventory.keys.delegate)
        if change.ceremony:
            check_service(signed, [inventory.core(n) for n in change.cores], change.threshold)
    except Refused as error:
        why = str(error)
    else:
        reasons = {
            "routers hold manifests that disagree": survey.is_forked,
            "no quorum of cores answers": not can_sign(change),
            f"a fresh key would cut off {name_some(old)}, too old to know delegates": fresh and old,
            f"a delegate's grace is {MAX_GRACE_SECONDS:g} s at most": fresh
            and grace > MAX_GRACE_SECONDS,
        }
        if (found := next((why for why, holds in reasons.items() if holds), None)) is None:
            return
        why = found
    raise OperationError(f"nothing was changed, because {why}. This takes the root key")


async def amend(
    caller: Caller, change: Change, commitments: tuple[bytes, ...], grace: float
) -> SignedManifest:
    """After the ceremony. It returns once routers have the amendment, and stores nothing before.

    One that was stored, and pushed by a later run, could clash with another tender's meanwhile.
    """
    inventory = caller.inventory
    held, me = inventory.manifest, inventory.keys.delegate
    assert held is not None and me is not None
    old, cores = held.body, tuple(map(inventory.core, change.cores))
    generations = old.generations
    if change.ceremony == "fresh":
        reports = await caller.inquire(caller.peers(change.survey.reports))
        now = agreed_time([each.status for each in reports.values() if each.status.newest])
        generations = generations_after(old, commitments[0], now, now + grace)
    tenders = tenders_after(held, tender_of(held, me))
    draft = msgpack.encode(Draft(old.version + 1, cores, commitments, generations, tenders))

    asked = Proposal(draft)
    consents = await _gather(caller, change, old.cores, asked, CONSENT, held, old.threshold)
    asked = Proposal(draft, consents)
    endorsements = await _gather(
        caller, change, cores, asked, ENDORSEMENT, held.by_root, len(cores)
    )
    payload = envelope.sign(caller.speaker, Amendment(held.by_root.payload, draft, endorsements))
    try:
        signed = read_manifest(inventory.root, payload)
    except Refused as error:
        raise OperationError(
            f"no router would take this change ({error}). No core changed."
        ) from None
    peers = [core.peer for core in cores]
    await caller.inquire(peers, push=signed)
    if not any(each.manifest == signed.payload for each in (await caller.inquire(peers)).values()):
        raise OperationError("the cores have not taken the change: see `meshkey status`")
    return signed


async def _gather(
    caller: Caller,
    change: Change,
    cores: Sequence[Core],
    proposal: Proposal,
    purpose: str,
    about: SignedManifest,
    needed: int,
) -> tuple[bytes, ...]:
    """A signature for each core, which is empty if it has given no valid one."""
    peers = [core.peer for core in cores if core.peer.name in change.survey.reports]
    replies, signed = await caller.call(peers, proposal), statement(about, proposal.draft)
    given = {n: each.signature for n, (each, _) in replies.items() if isinstance(each, Approval)}
    signatures = {
        name: given[name]
        if name in given and count_signers([core], [given[name]], purpose, signed)
        else b""
        for core in cores
        for name in [core.peer.name]
    }
    if sum(map(bool, signatures.values())) >= needed:
        return tuple(signatures.values())
    check_not_turned_away(replies, len(peers))
    name = next(name for name, each in signatures.items() if not each)
    reply = replies.get(name, (None, b""))[0]
    why = reply.detail if isinstance(reply, Refusal) else f"it gave no {purpose}"
    blame = Blame(name, Ground.FAILURE, why, as_dealer=False)
    raise CeremonyStopped(f"the change stopped because of {name}: {why}. No core changed.", blame)
