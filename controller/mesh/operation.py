"""One command that changes the mesh, from the survey to the verdict on how it went.

A router that stops the ceremony is left out and the change proposed anew, where that is safe:
a core that works is never given up for one lost packet, or on another router's word.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from ...host.errors import InputError, OperationError
from ...host.names import name_some
from ...protocol.ceremony.coordinator import Blame, Ground
from ...protocol.wire.fields import CROWDED
from ...protocol.wire.manifest import Manifest
from ...protocol.wire.messages import Report
from .amending import check_powers
from .calls import Call, Warn
from .ceremonies import CeremonyStopped, describe
from .changes import Change, ChangeRequest, propose
from .cutover import link_reports
from .deployment import carry_out
from .inventory import Inventory
from .keys import MAY_BE_REVOKED
from .revocations import advise_on_room, find_keys, keyless
from .stragglers import cut_by_first_key
from .survey import Survey
from .syncing import hold, lagging, survey_and_examine, synchronise

# Past this the root goes on regardless, so that a tender's thief cannot keep it planning.
MOST_HOLDS = 3


class TooFewCores(OperationError):
    """Too few cores answer to show whether a tender has changed their shares."""


@dataclass(frozen=True)
class ChangeResult:
    """How a change went."""

    change: Change
    """The last that was proposed, with all that this command revoked."""
    manifest: Manifest | None = None
    """The one that is now in force. None after a dry run."""
    confirmed: list[str] = field(default_factory=list)
    """The routers that hold the manifest, and a session under it."""
    unconfirmed: list[str] = field(default_factory=list)
    with_stale_shares: list[str] = field(default_factory=list)

    @property
    def turned_fresh(self) -> bool:
        """A reshare ended in a fresh key, because a former core did not confirm its erasure."""
        before = self.change.survey.manifest
        if self.change.ceremony != "reshare" or self.manifest is None or before is None:
            return False
        return self.manifest.commitments[0] != before.body.commitments[0]


@dataclass(frozen=True)
class Conduct:
    """How an operation reaches the routers, and the person who has asked for it."""

    call: Call
    warn: Warn
    approve: Callable[[Change], None]
    """Is shown each proposal, and raises to stop."""
    grace: float


RunChange = Callable[[Inventory, ChangeRequest, Conduct], ChangeResult]
"""`preview_change` or `change_mesh`, for operations that build on either."""


def preview_change(inventory: Inventory, request: ChangeRequest, conduct: Conduct) -> ChangeResult:
    """The dry run. It sends the routers only questions. Give it an `InventoryCopy`."""
    call, warn = conduct.call, conduct.warn
    survey = call(survey_and_examine)
    _check_start(inventory, survey, request, call, warn)
    if lagging(survey):
        warn("a real run first pushes the newest manifest, and may then need to do less")
    change = propose(inventory, survey, _with_keys(inventory, request, call, warn))
    check_allowed(inventory, change, conduct)
    conduct.approve(change)
    return ChangeResult(change)


def change_mesh(inventory: Inventory, request: ChangeRequest, conduct: Conduct) -> ChangeResult:
    """The real run. Show its result, and then call `check_result`."""
    call, warn, grace = conduct.call, conduct.warn, conduct.grace
    survey = call(synchronise)
    _check_start(inventory, survey, request, call, warn)
    request = _with_keys(inventory, request, call, warn)
    change = propose(inventory, survey, request)
    revoke, claims, holds = change.revoke, 0, 0
    while True:
        check_allowed(inventory, change, conduct)
        conduct.approve(change)
        if change.needed and inventory.keys.is_root and inventory.charter.tenders:
            holds += 1
            if not call(partial(hold, survey=change.survey)) and holds < MOST_HOLDS:
                warn("a delegate may have changed the mesh meanwhile, so the plan is made anew")
                change = propose(inventory, call(synchronise), request)
                continue
        try:
            reports = call(partial(carry_out, change=change, grace=grace, warn=warn))
        except CeremonyStopped as stopped:
            # Claims cannot be checked. If each ruled a newcomer out, a liar could pick the cores.
            claims += stopped.blame.ground is Ground.CLAIM
            if claims > 1 or not (name := _dispensable(stopped.blame, change, request)):
                raise
            request = replace(request, refresh=False, avoid=(*request.avoid, name))
            try:
                change = propose(inventory, call(synchronise), request)
            except (InputError, OperationError):
                raise stopped from None
            if change.obstacle:
                raise
            warn(f"{describe(stopped.blame)}. Going on without {name}")
        else:
            _warn_of_crowding(inventory, change, warn)
            return _result(inventory, replace(change, revoke=revoke), reports)


def check_result(request: ChangeRequest, result: ChangeResult) -> None:
    """A core holds a session only if t cores have signed it, and at most t - 1 lie about that."""
    if (manifest := result.manifest) is None:
        return
    ready = len(set(result.confirmed).intersection(manifest.core_names))
    if request.revoke and ready < manifest.threshold:
        raise OperationError(
            f"only {ready} cores have a key of the new generation, so the mesh stays on a key that "
            f"{name_some(request.revoke)} may have: see `meshkey status`"
        )
    if request.keep_cores and not result.change.needed:
        return
    if ready < (len(manifest.cores) if result.change.ceremony else manifest.threshold):
        raise OperationError(f"only {ready} cores have confirmed: see `meshkey status`")


def check_allowed(inventory: Inventory, change: Change, conduct: Conduct) -> None:
    if change.needed and not inventory.keys.is_root:
        check_powers(inventory, change, conduct.grace)
    elif change.needed and inventory.charter.tenders and not (change.ceremony or inventory.undo):
        _check_sees_amendments(change)


def _check_sees_amendments(change: Change) -> None:
    """A manifest that keeps the shares must have the newest. t cores have consented to those."""
    answering = len(change.survey.reports.keys() & change.survey.core_names)
    if answering <= len(change.survey.core_names) - change.threshold:
        raise TooFewCores(
            f"nothing was changed, because only {answering} cores answer: too few to show what "
            "the delegates have done. Bring cores back, or replace them with `meshkey apply`"
        )


def _result(inventory: Inventory, change: Change, reports: dict[str, Report]) -> ChangeResult:
    assert inventory.manifest is not None
    return ChangeResult(
        change,
        inventory.manifest.body,
        sorted(reports),
        [peer.name for peer in inventory.peers if peer.name not in reports],
        sorted(name for name, each in reports.items() if each.status.stale_shares),
    )


def _check_start(
    inventory: Inventory, survey: Survey, request: ChangeRequest, call: Call, warn: Warn
) -> None:
    """The first key is refused only where a cut is certain, so that no script breaks."""
    for each in survey.warnings:
        warn(each)
    if not (inventory.keys.is_root or survey.reports):
        raise OperationError(f"no router answers. {MAY_BE_REVOKED}")
    if delegates := sorted(inventory.state.delegates.keys() & request.revoke):
        raise OperationError(
            f"nothing was changed, because {delegates[0]} is a delegate, which this folder has "
            "only now heard of. Run the command again"
        )
    if survey.manifest is not None:
        return
    if request.revoke and not inventory.state.manifest:  # `propose` explains an unreadable one.
        raise OperationError("this mesh has no service yet: run `meshkey apply`, then revoke")
    reports = call(partial(link_reports, survey=survey))
    cut = cut_by_first_key(inventory, survey, reports)
    if cut.why and not (request.leave_out or any(each.hands_on for each in reports.values())):
        raise OperationError(
            "nothing was changed, because the first key would cut routers off:\n"
            f"{cut.describe()}\nSet meshkeyd up there, or add --leave-out to go on without them."
        )
    if cut.why:
        warn(f"unless they are handed each key, these are cut off:\n{cut.describe()}")
    elif survey.unknown_peers and reports.keys() != survey.reports.keys():
        warn("if their peers use the sae back end, the first key cuts the unknown routers off")


def _dispensable(blame: Blame, change: Change, request: ChangeRequest) -> str | None:
    """The router to go on without, if there is one."""
    name = blame.accuser or blame.culprit
    if name in (*request.avoid, *request.cores):
        return None
    asked_for_these_cores = request.refresh and request.dead is None
    is_lasting = blame.ground is Ground.DISK and not asked_for_these_cores
    stays = name in change.survey.core_names and name in change.cores
    return name if blame.ground is Ground.LIE or is_lasting or not stays else None


def _with_keys(
    inventory: Inventory, request: ChangeRequest, call: Call, warn: Warn
) -> ChangeRequest:
    """A name alone is a poor bar: the router could ask to be enrolled under another."""
    if not (names := keyless(inventory, request.revoke)):
        return request
    keys = call(partial(find_keys, names=names))
    if unknown := [name for name in names if name not in keys]:
        warn(
            f"no router knows the key of {name_some(unknown)}, so only the name is revoked. Enrol "
            "no request that may come from it. Running this again asks the routers again"
        )
    found = set(keys.values())
    aliases = [
        peer.name for peer in inventory.peers if inventory.core(peer.name).public_key in found
    ]
    return replace(request, revoke=(*request.revoke, *aliases), keys=keys)


def _warn_of_crowding(inventory: Inventory, change: Change, warn: Warn) -> None:
    if inventory.manifest and (fill := inventory.manifest.body.revocations_fill) > CROWDED:
        advice = advise_on_room(inventory, change.survey, {})
        warn(f"revocations fill {fill:.0%} of their room in the manifest. {advice}")
