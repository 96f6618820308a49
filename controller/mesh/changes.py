"""From what the operator wants and what the survey found, to the change that it takes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

from ...host.errors import InputError, OperationError
from ...host.names import name_some
from ...protocol.wire.charter import ROOM
from ...protocol.wire.fields import CROWDED
from ...protocol.wire.manifest import Core, Manifest, Schedule
from ...protocol.wire.messages import DELEGATES
from .charters import candidates, dropped_candidates, is_outdated, new_candidates
from .choosing import Constraints, by_the_map, without_the_map
from .generations import is_misdated
from .inventory import Inventory
from .revocations import advise_on_room, next_revocations, unable_to_shorten
from .state import NO_KEY
from .survey import Survey

if TYPE_CHECKING:
    from ..placement import Plan

DEFAULT_SIZE = (5, 3)
# Any change of the inventory brings this repair with it, so it needs no approval of its own.
_NEW_DIRECTORY = "The routers and the delegates are told of each other."


class NotYet(OperationError):
    """A revocation cannot come into force until more routers answer."""


@dataclass(frozen=True)
class ChangeRequest:
    """What the operator asks for. By default: the service as it is, with lost cores replaced."""

    size: tuple[int, int] | None = None
    max_moves: int | None = None
    replan: bool = False
    cores: tuple[str, ...] = ()
    """The operator's own placement."""
    revoke: tuple[str, ...] = ()
    leaving: tuple[str, ...] = ()
    """Routers that are to be cores no longer. They may still deal, and so hand their place over."""
    keep_cores: bool = False
    """Change nothing about the cores and their shares, even if some are silent."""
    at_once: bool = False
    """Only bar the delegates that are revoked, whatever state the service is in."""
    schedule: Schedule | None = None
    refresh: bool = False
    rekey: bool = False
    anyway: bool = False
    """Sign from a restored folder, though most routers are silent."""
    leave_out: bool = False
    """Make the first key, though that cuts some routers off."""
    dead: tuple[str, ...] | None = None
    """From `watch`: change nothing without a quorum, or if another core is silent or failing."""
    avoid: tuple[str, ...] = ()
    """Routers that have stopped a ceremony or keep no share. They neither deal nor are cores."""
    keys: Mapping[str, bytes] = field(default_factory=dict)
    """Of routers to revoke that this folder never enrolled, as the other routers know them."""


@dataclass(frozen=True)
class Change:
    """What it takes to meet a request, given what the survey has found."""

    survey: Survey
    cores: tuple[str, ...]
    threshold: int
    plan: "Plan | None" = None
    """None where nothing was solved."""
    ceremony: Literal["reshare", "fresh"] | None = None
    why_fresh: str = ""
    dealers: tuple[str, ...] = ()
    """Those that could reshare, the best first."""
    revoke: tuple[str, ...] = ()
    """Routers that no manifest revokes yet."""
    keys: Mapping[str, bytes] = field(default_factory=dict)
    obstacle: str = ""
    """Why a revocation comes without the new cores or the fresh key that it calls for."""
    repairs: tuple[str, ...] = ()
    """What else the next manifest puts right, in sentences."""
    retired: tuple[str, ...] = ()
    """The aliases of retired routers' keys, which no manifest bars yet."""
    schedule: Schedule | None = None
    """Set if it is to change."""
    is_placed: bool = False
    """The operator has named the cores, or has had them placed anew."""

    @property
    def needed(self) -> bool:
        return bool(self.ceremony or self.revoke or self.repairs or self.retired or self.schedule)

    @property
    def starts_generation(self) -> bool:
        misdated = self.survey.manifest is not None and is_misdated(self.survey.manifest.body)
        return bool(self.revoke or self.ceremony == "fresh" or misdated or self.schedule)

    @property
    def unheard_quorum(self) -> list[str]:
        """The cores that were not heard, if enough to run a service beyond a broken link."""
        if (signed := self.survey.manifest) is None:
            return []
        silent = sorted(set(signed.body.core_names) - set(self.survey.reports))
        return silent if len(silent) >= signed.body.threshold else []

    def is_within(self, approved: "Change") -> bool:
        """Whether it does and risks nothing that the user has not seen in `approved`."""
        service = (self.ceremony, {*self.cores}, self.threshold)
        if self.ceremony and service != (approved.ceremony, {*approved.cores}, approved.threshold):
            return False
        return (
            {*self.revoke} <= {*approved.revoke}
            and {*self.repairs} <= {*approved.repairs, _NEW_DIRECTORY}
            and {*self.unheard_quorum} <= {*approved.unheard_quorum}
            and self.schedule in (None, approved.schedule)
        )


def propose(inventory: Inventory, survey: Survey, request: ChangeRequest) -> Change:
    signed, state = survey.manifest, inventory.state
    if state.restored and not request.anyway and 2 * len(survey.reports) <= len(inventory.peers):
        raise OperationError(
            f"this folder comes from a backup, and only {len(survey.reports)} of "
            f"{len(inventory.peers)} routers answered: more than half must, so that it learns the "
            "newest manifest before it signs. If the others are gone for good, add --anyway"
        )
    barred = _revocable(inventory, survey, request)
    revoke = tuple(name for name in barred if name not in inventory.retired)
    retired = tuple(name for name in barred if name in inventory.retired)
    if signed is None:
        if state.manifest:
            raise OperationError(
                "the manifest in this folder cannot be read, and no router that has the last "
                "one answered. Bring one back, and try again"
            )
        if request.refresh or request.rekey:
            raise OperationError("this mesh has no service yet: run `meshkey apply`")
        change = _place(inventory, Change(survey, (), 0, revoke=revoke, retired=retired), request)
        return replace(change, ceremony="fresh", why_fresh="it is the first")
    old = signed.body
    as_it_is = Change(
        survey, tuple(old.core_names), old.threshold, revoke=revoke, keys=request.keys
    )
    schedule = None if request.schedule == old.generation.schedule else request.schedule
    repairs = _repairs(inventory, old, as_it_is)
    as_it_is = replace(as_it_is, repairs=repairs, retired=retired, schedule=schedule)
    if request.at_once:
        return replace(as_it_is, revoke=())
    if request.keep_cores:
        if survey.is_forked or (as_it_is.starts_generation and not can_sign(as_it_is)):
            raise OperationError(
                "nothing was changed, because this takes one service with a quorum of its cores: "
                "see `meshkey status`"
            )
        return as_it_is
    if request.dead is not None:
        lost = (set(old.core_names) - set(survey.reports)) | set(survey.signing.failing)
        if not can_sign(as_it_is) or not lost <= set(request.dead):
            raise OperationError("more cores have just fallen silent, so nothing is changed")
    if not request.revoke:
        return _in_full(inventory, old, as_it_is, request)
    # Nothing else that is amiss may hold up a revocation.
    if can_sign(as_it_is) and not (request.size or _why_exposed(inventory, revoke)):
        return as_it_is
    try:
        return _in_full(inventory, old, as_it_is, request)
    except (InputError, OperationError) as error:
        if can_sign(as_it_is):
            return replace(as_it_is, obstacle=error.message)
        message = f"{name_some(request.revoke)} cannot be shut out yet: {error.message}"
        raise (InputError if isinstance(error, InputError) else NotYet)(message) from None


def can_sign(change: Change) -> bool:
    """Whether today's cores could serve a new generation, with no ceremony."""
    signed = change.survey.manifest
    return (
        signed is not None
        and len(holders(change.survey, change.revoke)) >= signed.body.threshold
        and not change.survey.is_forked
    )


def holders(survey: Survey, but: tuple[str, ...] = ()) -> list[str]:
    """The cores that have proven to sign with a share of the newest manifest."""
    return sorted(survey.signing.signers.difference(but))


def moved_cores(inventory: Inventory, manifest: Manifest) -> dict[str, Core]:
    """The cores that are enrolled at another address than the manifest has, with the new one."""
    enrolled = {peer.name: inventory.core(peer.name) for peer in inventory.peers}
    return {
        name: enrolled[name]
        for name, core in zip(manifest.core_names, manifest.cores, strict=True)
        if name in enrolled and enrolled[name].subject == core.subject and enrolled[name] != core
    }


def _revocable(inventory: Inventory, survey: Survey, request: ChangeRequest) -> tuple[str, ...]:
    """Earlier revocations that found no room hold up no other change."""
    signed = survey.manifest
    for asked in ({*request.revoke, *inventory.state.revoked}, set(request.revoke)):
        names = tuple(sorted(name for name in asked if not (signed and signed.revokes(name))))
        new = inventory.keys_of(names, request.keys)
        if not names or next_revocations(inventory, survey, new).fill <= 1:
            return names
    raise OperationError(
        "nothing was changed, because the manifest has no room for more revocations. "
        + advise_on_room(inventory, survey, new).replace("meshkey apply", "meshkey revoke")
    )


def _repairs(inventory: Inventory, old: Manifest, change: Change) -> tuple[str, ...]:
    if not inventory.keys.is_root:
        return ()
    survey = change.survey
    unamended = survey.reports.keys() - survey.able_to(DELEGATES) if survey.is_amended else ()
    keyless = [each.name for each in old.revoked if each.public_key == NO_KEY]
    found = [name for name, key in inventory.keys_of(keyless, change.keys).items() if key != NO_KEY]
    moved, added = sorted(moved_cores(inventory, old)), new_candidates(inventory, change.cores)
    unread = inventory.state.is_behind_directory and is_outdated(inventory)
    shorter = old.revocations_fill > CROWDED >= next_revocations(inventory, change.survey, {}).fill
    repairs = {
        f"The manifest gets the new address of {name_some(moved)}.": moved,
        f"The key of {name_some(found)} is revoked too.": found,
        _NEW_DIRECTORY: is_outdated(inventory),
        f"Delegates may from now on make these routers cores: {name_some(added, 50)}.": added,
        "The marks made since the backup could not be fetched, and are lost.": unread,
        "The root signs the delegates' changes, for routers that know no delegates.": unamended,
        "Old revocations are shortened, to make room.": shorter,
        "The manifest is dated at the end of time, so the clock starts anew.": is_misdated(old),
    }
    return tuple(sentence for sentence, applies in repairs.items() if applies)


def _in_full(
    inventory: Inventory, old: Manifest, as_it_is: Change, request: ChangeRequest
) -> Change:
    survey, revoke = as_it_is.survey, as_it_is.revoke
    if request.refresh:
        _check_refreshable(old, survey, revoke)
    # The fresh key ends an undoing, so a refresh must not leave it to the cores of a thief.
    stays = request.refresh and not inventory.undo
    change = as_it_is if stays else _place(inventory, as_it_is, request)
    routers = inventory.state.routers
    dealers = [name for name in holders(survey, revoke + request.avoid) if not routers[name].lied]
    dealers.sort(key=lambda name: routers[name].no_core)
    change = replace(change, dealers=tuple(dealers))
    if why := _why_fresh(inventory, old, change, request):
        return replace(change, ceremony="fresh", why_fresh=why)
    same = {core.subject for core in old.cores} == {inventory.core(n).subject for n in change.cores}
    whole = len(holders(survey, revoke)) == len(old.cores)
    stale = inventory.state.retiring or any(r.status.stale_shares for r in survey.reports.values())
    if same and old.threshold == change.threshold and whole and not stale and not request.refresh:
        return change
    return replace(change, ceremony="reshare")


def _check_refreshable(old: Manifest, survey: Survey, revoke: tuple[str, ...]) -> None:
    if len(holders(survey, revoke)) < old.threshold:
        raise OperationError(
            f"{len(holders(survey, revoke))} cores answer with a share, and resharing takes "
            f"{old.threshold}: bring cores back, or run `meshkey rekey`"
        )
    if gone := [name for name in old.core_names if name not in survey.reports or name in revoke]:
        raise OperationError(
            f"the core {gone[0]} cannot take a new share: bring it back, or replace it with "
            "`meshkey apply`"
        )


def _why_exposed(inventory: Inventory, revoke: tuple[str, ...]) -> str | None:
    """A router that is stolen now may have lied when it confirmed erasing a share."""
    state = inventory.state
    if inventory.undo:
        return "a delegate that could tend is revoked"
    if thieves := inventory.dealt_to & {*state.revoked, *revoke}:
        return f"{min(thieves)} is revoked, and may hold a share"
    unrecorded = {n for n in revoke if not (state.knew_key_is_whole and n in state.routers)}
    if doubtful := inventory.perhaps_exposed_to | unrecorded:
        return f"{min(doubtful)} is revoked, and may have been dealt a share off the record"
    return None


def _why_fresh(
    inventory: Inventory, old: Manifest, change: Change, request: ChangeRequest
) -> str | None:
    """t old shares give the old key for ever, so each that leaves must be known to be erased."""
    survey = change.survey
    if request.rekey:
        return "you asked for one"
    if survey.is_forked:
        return "there are manifests that disagree"
    if len(change.dealers) < old.threshold:
        count = len(change.dealers)
        return f"only {count} cores answer with a share, and resharing takes {old.threshold}"
    if why := _why_exposed(inventory, change.revoke):
        return why
    if inventory.keys.is_root and (why := _why_fresh_after_tenders(inventory, old, change)):
        return why
    for name in sorted({*old.core_names, *inventory.state.retiring} - set(change.cores)):
        if name not in survey.reports or (name in old.core_names and name not in change.dealers):
            return f"{name} cannot confirm that it has erased its share"
    return None


def _why_fresh_after_tenders(inventory: Inventory, old: Manifest, change: Change) -> str | None:
    """A core that misses the next manifest would go on dealing under the old charter."""
    if inventory.state.dropped_version:
        return "a delegate has overtaken a command of the root's"
    if dropped := dropped_candidates(inventory):
        return f"a delegate could still have {dropped[0]} dealt a share"
    if old.charter.tenders and change.threshold > old.threshold:
        return "a delegate could still have shares dealt at the old threshold"
    sessions = (each.status.newest for each in change.survey.reports.values())
    if old.version >= ROOM and any(s and s.generation > old.generation.number for s in sessions):
        return "routers are on a delegate's generation that the root has overruled"
    return None


def _place(inventory: Inventory, as_it_is: Change, request: ChangeRequest) -> Change:
    survey, old = as_it_is.survey, as_it_is.survey.manifest
    liars = inventory.liars
    unfit = {*request.avoid, *request.leaving, *survey.signing.failing, *liars}
    if not inventory.keys.is_root:
        unfit |= {peer.name for peer in inventory.peers}.difference(candidates(inventory))
    if old and old.body.shortened:  # An old core would serve those routers.
        unfit |= set(unable_to_shorten(inventory, survey)) & set(survey.reports)
    n, t = request.size or ((len(as_it_is.cores), as_it_is.threshold) if old else DEFAULT_SIZE)
    survive = inventory.state.limits.survive
    if request.revoke or request.leaving:
        # The service shrinks only if too few routers are enrolled. If silent ones counted as lost,
        # whoever can drop their messages could lower t.
        gone = {*as_it_is.revoke, *request.leaving, *liars}
        if not (left := len({peer.name for peer in inventory.peers} - gone)):
            raise OperationError("no router would be left to be a core")
        if not request.size:
            n, t = min(n, left), min(t, left)
        survive = min(survive, n - t)
    constraints = Constraints(
        n, t, survive, as_it_is.revoke, unfit, request.cores, request.replan, request.max_moves
    )
    constraints = replace(constraints, today=inventory.undo or survey.core_names)
    try:
        choice = by_the_map(inventory, survey, constraints)
    except Exception as error:  # Not even a fault in the planner may keep a thief in the mesh.
        # Marks are broken only if the revocation could not come into force otherwise.
        if not (request.revoke or inventory.undo) or (
            isinstance(error, InputError) and can_sign(as_it_is)
        ):
            raise
        choice = without_the_map(inventory, survey, constraints)
    is_placed = bool(request.cores or request.replan)
    return replace(as_it_is, cores=choice.cores, threshold=t, plan=choice.plan, is_placed=is_placed)
