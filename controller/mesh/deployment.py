"""Carrying out a change: hold the ceremony, sign the manifest, push it.

What a later run must know is stored before the step that makes it true, so the command may be
killed anywhere: the old service or the new one works, and a rerun finishes.
"""

import math
from dataclasses import replace

from ...host.errors import OperationError
from ...host.names import name_some
from ...protocol.router.fetching import RETRY_SECONDS, ROUND_SECONDS
from ...protocol.wire.manifest import Generation, Manifest, SignedManifest
from ...protocol.wire.messages import Report
from .amending import amend, too_old
from .calls import WINDOW, Caller, Warn
from .ceremonies import CeremonyStopped, hold_ceremony
from .changes import Change, can_sign, moved_cores
from .charters import next_candidates, next_charter, next_version
from .generations import with_new_generation
from .inventory import Inventory
from .revocations import next_revocations
from .routes import nearest_cores
from .syncing import introduce, leave_directory, push

POLL_SECONDS = 0.25
# A router that asks before the cores have the manifest waits out a plea, and then asks again.
SECOND_TRY_SECONDS = ROUND_SECONDS[1] + RETRY_SECONDS[1]


async def carry_out(
    caller: Caller, change: Change, grace: float, warn: Warn = lambda _: None
) -> dict[str, Report]:
    """Returns the reports of the routers that hold the manifest, and a session under it."""
    inventory, present, stopped = caller.inventory, list(change.survey.reports), None
    inventory.revoke(change.revoke, change.keys)
    inventory.update(restored=False)
    await introduce(caller, change.survey, nearest_cores(inventory, change.survey, change.cores))
    try:
        if change.needed:
            await _sign_next(caller, change, grace, warn)
    except OperationError as error:
        if not (change.revoke and change.ceremony and can_sign(change)):
            raise
        change, stopped = replace(change, ceremony=None, obstacle=error.message), error
        await _sign_next(caller, change, grace, warn)
    reports = await push(caller, present)
    erased = {name for name, report in reports.items() if not report.status.stale_shares}
    if change.needed:
        inventory.update(retiring=tuple(sorted(set(inventory.state.retiring) - erased)))
    if change.ceremony and inventory.state.retiring:
        if not caller.is_root and (old := too_old(change.survey)):
            raise OperationError(
                f"the cores have changed, but {name_some(inventory.state.retiring)} may have kept "
                f"a share, and a fresh key would cut off {name_some(old)}, too old to know "
                "delegates. Run `meshkey rekey` with the root key"
            )
        await _sign_next(
            caller, replace(change, ceremony="fresh", revoke=(), retired=()), grace, warn
        )
        reports = await push(caller, present)
    await leave_directory(caller, reports)
    reports = await _await_sessions(caller, reports)
    if change.obstacle:
        missing = ", ".join(sorted({peer.name for peer in inventory.peers} - set(reports)))
        message = (
            f"the revocation is in force ({f'unconfirmed: {missing}' if missing else 'all confirm'}"
            "), but a revoked router may still hold a share of the service key: "
            f"{change.obstacle.rstrip('.')}. Then run `meshkey apply`."
        )
        if isinstance(stopped, CeremonyStopped):
            raise CeremonyStopped(message, stopped.blame)
        raise OperationError(message)
    return reports


async def _await_sessions(caller: Caller, reports: dict[str, Report]) -> dict[str, Report]:
    assert caller.inventory.manifest is not None
    generation = caller.inventory.manifest.body.generation.number

    def behind() -> list[str]:
        newest = {name: report.status.newest for name, report in reports.items()}
        return [name for name, slot in newest.items() if not slot or slot.generation < generation]

    deadline = caller.now() + caller.timeout + SECOND_TRY_SECONDS
    while (waiting := behind()) and caller.now() < deadline:
        await caller.pause(POLL_SECONDS * math.ceil(len(waiting) / WINDOW))
        reports |= await push(caller, waiting)
        if len(reports) > WINDOW and len(behind()) < len(waiting):  # The cores have a backlog.
            deadline = caller.now() + caller.timeout + SECOND_TRY_SECONDS
    return {name: reports[name] for name in reports.keys() - behind()}


async def _sign_next(caller: Caller, change: Change, grace: float, warn: Warn) -> None:
    inventory, fresh = caller.inventory, change.ceremony == "fresh"
    old = inventory.manifest.body if inventory.manifest else None
    if change.ceremony:
        cores, dealers = tuple(map(inventory.core, change.cores)), () if fresh else change.dealers
        commitments = await hold_ceremony(caller, cores, change.threshold, dealers, warn)
    else:
        assert old is not None
        moved = moved_cores(inventory, old)
        cores, commitments = tuple(moved.get(c.peer.name, c) for c in old.cores), old.commitments
    leaving = {*(old.core_names if old else ()), *inventory.state.retiring} - {*change.cores}
    retiring = () if fresh else tuple(sorted(leaving))
    if not caller.is_root:
        inventory.update(retiring=tuple(sorted(leaving)))
        inventory.adopt(
            await amend(caller, change, commitments, grace), retiring=retiring, knew_key=()
        )
        return
    if old is None:
        generations: tuple[Generation, ...] = (
            Generation(1, commitments[0], inventory.state.schedule, 0.0, grace, 1),
        )
    elif change.starts_generation:
        reports, schedule = change.survey.reports, change.schedule or old.generation.schedule
        generations = await with_new_generation(
            caller, old, reports, commitments[0], schedule, grace
        )
    else:
        generations = old.generations
    number = generations[-1].number
    revoked = next_revocations(
        inventory, change.survey, inventory.keys_of([*change.revoke, *change.retired]), number
    )
    try:
        manifest = Manifest(
            next_version(inventory),
            cores,
            commitments,
            generations,
            revoked.listed,
            _clean_from(inventory, change, number),
            revoked.shortened,
            next_charter(inventory, change.cores, fresh=fresh, is_placed=change.is_placed),
        )
        signed = SignedManifest.sign(caller.speaker, manifest)
    except ValueError as error:
        raise OperationError(str(error)) from None
    # A tender may deal to any candidate, and the root may never hear of it.
    allowed = {*next_candidates(inventory, change.cores, fresh=fresh)}
    allowed |= {*(() if fresh else inventory.state.candidates)}
    knew_key = allowed | {*(change.cores if fresh else inventory.state.knew_key)}
    whole = fresh or inventory.state.knew_key_is_whole
    inventory.adopt(
        signed,
        retiring=retiring,
        knew_key=tuple(sorted(knew_key)),
        knew_key_is_whole=whole,
        undo=(),
        candidates=tuple(sorted(allowed)),
        signed_on=old.version if old and old.charter.tenders else None,
        dropped_version=0 if fresh else inventory.state.dropped_version,
        is_behind_directory=False,
    )


def _clean_from(inventory: Inventory, change: Change, newest: int) -> int:
    """The first generation that no revoked router can compute, or 0 while one may hold a share."""
    exposed = inventory.exposed_to | inventory.perhaps_exposed_to
    if exposed and change.ceremony != "fresh":
        return 0
    if exposed or change.revoke or inventory.manifest is None:
        return newest
    return max(inventory.manifest.body.shuts_out_from, 1)
