"""From what the operator wants and what the survey found, to the change that it takes."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

from ...agent.errors import InputError, OperationError
from ...protocol.manifest import Manifest
from .inventory import marked_map
from .office import Office
from .stock import is_forked
from .survey import Survey

if TYPE_CHECKING:
    from ..placement import Plan

DEFAULT_SIZE = (5, 3)


@dataclass(frozen=True)
class Wish:
    """By default: the service as it is, with the places of lost cores filled."""

    size: tuple[int, int] | None = None
    max_moves: int | None = None
    replan: bool = False
    cores: tuple[str, ...] = ()
    """The operator's own placement."""
    revoke: tuple[str, ...] = ()
    refresh: bool = False
    rekey: bool = False
    anyway: bool = False
    """Sign from a restored folder, though most routers are silent."""
    dead: tuple[str, ...] | None = None
    """From `watch`: change nothing without a quorum, or if another core is silent."""


@dataclass(frozen=True)
class Change:
    survey: Survey
    cores: tuple[str, ...]
    threshold: int
    plan: "Plan | None" = None
    """None where the cores stay and nothing was solved."""
    ceremony: Literal["reshare", "fresh"] | None = None
    why_fresh: str = ""
    revoke: tuple[str, ...] = ()
    """Routers that no manifest revokes yet."""
    obstacle: str = ""
    """Why a revocation comes without the new cores or the fresh key that it calls for."""

    @property
    def needed(self) -> bool:
        return bool(self.ceremony or self.revoke)

    @property
    def unheard_quorum(self) -> list[str]:
        """The cores that were not heard, if enough to run a service beyond a broken link."""
        if (signed := self.survey.manifest) is None:
            return []
        silent = sorted(set(signed.body.core_names) - set(self.survey.reports))
        return silent if len(silent) >= signed.body.threshold else []


def propose(office: Office, survey: Survey, wish: Wish) -> Change:
    signed = survey.manifest
    asked = {*wish.revoke, *office.state.revoked}
    revoke = tuple(sorted(name for name in asked if not (signed and signed.revokes(name))))
    if office.state.restored and not wish.anyway and 2 * len(survey.reports) <= len(office.peers):
        raise OperationError(
            f"this folder comes from a backup, and only {len(survey.reports)} of "
            f"{len(office.peers)} routers answered: more than half must, so that it learns the "
            "newest manifest before it signs. If the others are gone for good, add --anyway"
        )
    if signed is None:
        if wish.refresh or wish.rekey:
            raise OperationError("this mesh has no service yet: run `meshkey apply`")
        change = _place(office, survey, wish, revoke)
        return replace(change, ceremony="fresh", why_fresh="it is the first")
    old = signed.body
    as_it_is = Change(survey, tuple(old.core_names), old.threshold, revoke=revoke)
    if wish.dead is not None:
        silent = set(old.core_names) - set(survey.reports)
        if not can_sign(as_it_is) or not silent <= set(wish.dead):
            raise OperationError("more cores have just fallen silent, so nothing is changed")
    if not (wish.revoke and can_sign(as_it_is)):
        return _in_full(office, old, as_it_is, wish)
    # Nothing else that is amiss may hold up a revocation.
    state = office.state
    if not wish.size and {*old.core_names, *state.retiring, *state.knew_key}.isdisjoint(asked):
        return as_it_is
    try:
        return _in_full(office, old, as_it_is, wish)
    except (InputError, OperationError) as error:
        return replace(as_it_is, obstacle=error.message)


def can_sign(change: Change) -> bool:
    """Whether today's cores could serve a new generation, with no ceremony."""
    signed = change.survey.manifest
    return (
        signed is not None
        and len(holders(change.survey, change.revoke)) >= signed.body.threshold
        and not is_forked(change.survey.manifests)
    )


def _in_full(office: Office, old: Manifest, as_it_is: Change, wish: Wish) -> Change:
    survey, revoke = as_it_is.survey, as_it_is.revoke
    if wish.refresh:
        _check_refreshable(old, survey, revoke)
    change = as_it_is if wish.refresh else _place(office, survey, wish, revoke)
    if why := _why_fresh(office, old, change, wish):
        return replace(change, ceremony="fresh", why_fresh=why)
    same = set(old.cores) == set(map(office.core, change.cores))
    whole = len(holders(survey, revoke)) == len(old.cores)
    stale = office.state.retiring or any(r.status.stale_shares for r in survey.reports.values())
    if same and old.threshold == change.threshold and whole and not stale and not wish.refresh:
        return change
    return replace(change, ceremony="reshare")


def holders(survey: Survey, but: tuple[str, ...] = ()) -> list[str]:
    """The cores that answered, and hold a share under the newest manifest."""
    assert survey.manifest is not None
    manifest = survey.manifest.body
    return [
        name
        for name in manifest.core_names
        if name not in but and (report := survey.reports.get(name)) and report.status.has_share
        if report.status.manifest_version == manifest.version
    ]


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


def _why_fresh(office: Office, old: Manifest, change: Change, wish: Wish) -> str | None:
    """t old shares give the old key for ever, so each that leaves must be known to be erased."""
    survey, holding = change.survey, holders(change.survey, change.revoke)
    if wish.rekey:
        return "you asked for one"
    if is_forked(survey.manifests):
        return "routers hold manifests from two controllers"
    if len(holding) < old.threshold:
        return f"only {len(holding)} cores answer with a share, and resharing takes {old.threshold}"
    leaving = {*old.core_names, *office.state.retiring} - set(change.cores)
    if thieves := {*leaving, *office.state.knew_key} & {*change.revoke, *office.state.revoked}:
        return f"{min(thieves)} is revoked, and may hold a share"
    for name in sorted(leaving):
        if name not in survey.reports or (name in old.core_names and name not in holding):
            return f"{name} cannot confirm that it has erased its share"
    return None


def _place(office: Office, survey: Survey, wish: Wish, revoke: tuple[str, ...]) -> Change:
    from ..placement import evaluate, largest_component, place
    from ..topology.formats import from_netjson

    graph = from_netjson(marked_map(office, survey))
    graph.remove_nodes_from([*revoke, *survey.silent])
    usable = set(largest_component(graph))
    old = survey.manifest.body if survey.manifest else None
    n, t = wish.size or ((len(old.cores), old.threshold) if old else DEFAULT_SIZE)
    allowed = {name for name in usable if not graph.nodes[name].get("no_core")}
    if wish.revoke and not wish.size and (left := len({p.name for p in office.peers} - {*revoke})):
        n, t = min(n, left), min(t, left)
    if len(usable) < n:
        raise OperationError(
            f"{n} cores need as many linked routers, but the survey found {len(usable)} "
            f"({len(office.peers)} enrolled, {len(survey.silent)} silent); --cores asks for fewer"
        )
    limits = office.state.limits
    survive = min(limits.survive, n - t) if wish.revoke else limits.survive
    if wish.cores:
        if absent := sorted(set(wish.cores) - usable):
            raise InputError(f"{absent[0]} cannot be a core: it is unknown, silent or has no link")
        # With all of them kept, the planner only checks the marks.
        place(graph, n, t, keep=wish.cores, survive=survive, time_limit=limits.time_limit)
        plan = evaluate(graph, wish.cores, t, survive=survive)
        return Change(survey, tuple(plan.cores), t, plan, revoke=revoke)
    keep = [name for name in old.core_names if name in allowed] if old and not wish.replan else []
    # Unless told otherwise, move the fewest cores that the marks allow: as a rule, none.
    tries = range(len(keep) + 1) if wish.max_moves is None else [wish.max_moves]
    for moves in tries:
        try:
            plan = place(
                graph,
                n,
                t,
                keep=keep,
                max_moves=moves if keep else None,
                survive=survive,
                time_limit=limits.time_limit,
            )
            break
        except InputError:
            if moves == tries[-1]:
                raise
    return Change(survey, tuple(plan.cores), t, plan, revoke=revoke)
