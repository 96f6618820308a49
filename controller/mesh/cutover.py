"""What a cutover would do: whose links move, and who would be cut off. `attempt.py` does it."""

import secrets
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from ...host.errors import OperationError
from ...host.names import name_some
from ...protocol.wire.cutover import Stage
from ...protocol.wire.messages import CUTOVER, Backbone, CutoverReport, Inquiry, Report
from .calls import Caller
from .inventory import Inventory
from .stragglers import Stragglers, find_stragglers
from .survey import Survey


@dataclass(frozen=True)
class Cutover:
    """The plan of a cutover."""

    goal: Stage
    survey: Survey
    routers: dict[str, CutoverReport]
    """Those whose links move."""
    stragglers: Stragglers
    others: dict[str, CutoverReport]
    moves_any: bool
    """Whether any router in reach is not at the goal, though it may be left out."""
    follows_a_verdict: bool

    @property
    def dwell(self) -> float:
        """The same for all, so that they keep in step."""
        return max((each.dwell for each in self.routers.values()), default=0.0)

    @property
    def backends(self) -> list[str]:
        return sorted({b.backend for each in self.routers.values() for b in _staged(each)})

    def links(self) -> tuple[set[tuple[str, str]], set[tuple[str, str]]]:
        """Between routers that take part or are at the goal: those that move, and the others."""
        moving = {
            (name, owner)
            for name, report in self.routers.items()
            for backbone in _staged(report)
            for mac in self.survey.links(name).peers(backbone.mac)
            if (owner := self.owners.get(mac))
        }
        listed = {(n, other) for n, near in self.survey.neighbours.items() for other in near}
        return moving, {each for each in listed if not {each, each[::-1]} & moving}

    @cached_property
    def owners(self) -> dict[str, str]:
        """MAC address -> router."""
        everyone = (self.others | self.routers).items()
        return {b.mac: name for name, report in everyone for b in report.backbones if b.mac}


async def ask_about_links(caller: Caller, names: Collection[str]) -> dict[str, Report]:
    """The reports of those that say anything of a cutover."""
    peers = [caller.inventory.core(name).peer for name in names]
    replies = await caller.call(peers, Inquiry(secrets.token_bytes(16), with_cutover=True))
    return {
        n: each for n, (each, _) in replies.items() if isinstance(each, Report) and each.cutover
    }


async def link_reports(caller: Caller, survey: Survey) -> dict[str, CutoverReport]:
    reports = await ask_about_links(caller, sorted(survey.able_to(CUTOVER)))
    return {name: each.cutover for name, each in reports.items() if each.cutover}


def plan_cutover(
    inventory: Inventory, survey: Survey, reports: dict[str, CutoverReport], goal: Stage
) -> Cutover:
    if not survey.reports:
        raise OperationError(
            f"none of the {len(survey.silent)} enrolled routers answered"
            if survey.silent
            else "no router is enrolled: run `meshkey adopt`"
        )
    if busy := sorted(name for name, each in reports.items() if not at_rest(each)):
        raise OperationError(
            f"an earlier cutover is still under way on {name_some(busy)}: see `meshkey status`"
        )
    movers = {
        name: each
        for name, each in reports.items()
        if each.settled not in (None, goal) and each.has_way_back
    }

    def why_not(name: str, mac: str, backbone: Backbone) -> str | None:
        if name not in reports:
            return "runs a meshkeyd that is too old"
        theirs = next((each for each in reports[name].backbones if each.mac == mac), None)
        if goal == Stage.OLD:
            stays = theirs and not (theirs.staged and reports[name].has_way_back)
            return "has no earlier set-up to go back to" if stays else None
        if theirs is None or (theirs.staged and reports[name].settled is None):
            return "is not staged"
        return None if theirs.backend == backbone.backend else f"is staged for {theirs.backend}"

    # One that is off just now would come back to a mesh that it cannot join.
    absent = survey.silent.keys() | (survey.able_to(CUTOVER) - reports.keys())
    unkept = {name for name, each in reports.items() if each.settled is None and _staged(each)}
    also = dict.fromkeys(absent, "does not answer")
    also |= dict.fromkeys(unkept, "does not run meshkey-links.service")
    moving = {name: _staged(each) for name, each in movers.items()}
    also |= {
        name: "cannot tell who its peers are (`meshkeyd links` there says why)"
        for name, backbones in moving.items()
        if any(each.mac not in survey.links(name).macs for each in backbones)
    }
    stragglers = find_stragglers(inventory, survey, moving, why_not, also)
    left = set(stragglers.names)
    routers = {name: each for name, each in sorted(movers.items()) if name not in left}
    others = {name: each for name, each in reports.items() if name not in left | routers.keys()}
    return Cutover(
        goal, survey, routers, stragglers, others, bool(movers), bool(inventory.state.verdict)
    )


def check_cutover(cutover: Cutover, *, leave_out: bool) -> None:
    """Raises unless it is safe to try."""
    stragglers, signed = cutover.stragglers, cutover.survey.manifest
    if stragglers.why and not leave_out and not cutover.moves_any:
        raise OperationError(
            f"no router in reach has links left to move, but:\n{stragglers.describe()}\n"
            "One that has missed a verdict follows within minutes. If it does not, "
            "docs/tasks/cutover.md says how to fetch it."
        )
    if stragglers.why and not leave_out:
        unstaged = any("is not" in why or "too old" in why for why in stragglers.why.values())
        cure = "Run `meshkey adopt` for them" if unstaged else "See to them"
        raise OperationError(
            f"nothing was changed, because this would cut routers off:\n{stragglers.describe()}\n"
            f"{cure}, or add --leave-out to go on without them."
        )
    if signed and stragglers.why and cutover.routers:
        heard = cutover.survey.reports.keys() & signed.body.core_names
        # This may be the way to the cores behind a router that has missed the last verdict.
        fetching = cutover.follows_a_verdict and len(heard) < signed.body.threshold
        if len(kept := heard - set(stragglers.names)) < signed.body.threshold and not fetching:
            raise OperationError(
                f"only {len(kept)} cores would be left, and a quorum is {signed.body.threshold}: "
                "bring silent cores back, or first move the cores with `meshkey apply --place`"
            )
    keyless = [n for n in cutover.routers if cutover.survey.reports[n].status.fingerprint is None]
    if keyless and cutover.goal == Stage.KEYED:
        raise OperationError(f"{name_some(keyless)} must get a key first: see `meshkey status`")


def at_rest(report: CutoverReport) -> bool:
    return not report.on_trial and report.reached in (report.settled, None)


def _staged(report: CutoverReport) -> list[Backbone]:
    return [each for each in report.backbones if each.staged]
