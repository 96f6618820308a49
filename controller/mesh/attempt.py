"""The controller's side of one attempt at a cutover, by the rules in `protocol/router/stages.py`.

It may be killed anywhere. Until the verdict is stored here, every router goes back by itself. After
that, the first router to get the verdict passes it on, and so does the next run of the command.
"""

import asyncio
import secrets
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

from ...host.errors import OperationError
from ...host.names import name_some
from ...protocol.router.stages import SPREAD_SECONDS
from ...protocol.trust import read_verdict
from ...protocol.wire import envelope
from ...protocol.wire.cutover import Stage, Terms
from ...protocol.wire.messages import CUTOVER, CutoverReport, Inquiry, Report, Trial, Verdict
from .calls import Call, Caller
from .cutover import Cutover, ask_about_links, at_rest, check_cutover, link_reports, plan_cutover
from .inventory import Inventory
from .stragglers import components
from .survey import Survey
from .syncing import introduce, survey_and_examine, synchronise

POLL_SECONDS = 1.0
# For a router to store its trial, make its keyed device and prove itself to its neighbours.
READY_SECONDS = 60.0
# For a router's own set-up to find its peers and routes again.
RETURN_SECONDS = 90.0
# The last part of a trial is left for the verdict to spread.
MARGIN = 1 / 4
# A report older than this does not show that a router is in reach.
FRESH_SECONDS = 30.0
MAX_REVERT_SECONDS = 86400
CLOCK_SAMPLES, CLOCKS_AT_ONCE = 3, 16

Say = Callable[[str], None]


@dataclass(frozen=True)
class Confirmed:
    """A cutover that the operator's verdict has made final."""

    unconfirmed: list[str]
    """Routers that were reached over the new links, but have not acknowledged the verdict."""
    lost_links: list[tuple[str, str]]
    with_bootstrap_key: list[str]


class _Failed(Exception):
    """The attempt must be called off."""


def preview_cutover(inventory: Inventory, goal: Stage, *, leave_out: bool, call: Call) -> Cutover:
    """The dry run. It sends the routers only questions."""
    survey = call(survey_and_examine)
    plan = plan_cutover(inventory, survey, call(partial(link_reports, survey=survey)), goal)
    check_cutover(plan, leave_out=leave_out)
    return plan


def cut_over(
    inventory: Inventory,
    goal: Stage,
    *,
    revert_after: float,
    leave_out: bool,
    call: Call,
    approve: Callable[[Cutover], None],
    say: Say,
) -> tuple[Cutover, Confirmed | None]:
    """The plan, and how it ended if there was anything to move. `approve` raises to stop."""
    plan = plan_cutover(inventory, *call(partial(_finish_earlier, say=say)), goal)
    check_cutover(plan, leave_out=leave_out)
    approve(plan)
    if not plan.routers:
        return plan, None
    inventory.note(f"Set out to move the links of {name_some(list(plan.routers))}.", plan.routers)
    return plan, call(lambda caller: Attempt(caller, plan, revert_after, say).carry_out())


def check_confirmed(done: Confirmed | None) -> None:
    if done and done.unconfirmed:
        raise OperationError(
            f"no confirmation from {name_some(done.unconfirmed)}. If any router has the verdict, "
            "they follow it; if none has, all go back. Run this again to see which"
        )


async def _finish_earlier(caller: Caller, say: Say) -> tuple[Survey, dict[str, CutoverReport]]:
    """Give the verdict on an attempt that was interrupted, and survey the mesh once it rests."""
    survey = await synchronise(caller)
    reports = await link_reports(caller, survey)
    stored = caller.inventory.state.verdict
    known = read_verdict(caller.inventory.root, stored) if stored else None
    busy = {name: each for name, each in reports.items() if not at_rest(each)}
    ours = {
        n: r for n, r in reports.items() if known and r.terms and r.terms.attempt == known.attempt
    }
    # A verdict that no router has would split the mesh, unless all are still there to take it.
    spread = known and any(each.settled == known.outcome for each in ours.values())
    able = survey.able_to(CUTOVER)
    awaited = not survey.silent and able <= reports.keys() and all(map(_has_time, ours.values()))
    verdicts = {
        name: envelope.sign(caller.speaker, Verdict(each.terms.attempt, None))
        for name, each in busy.items()
        if each.terms and name not in ours
    }
    if known and (spread or awaited):
        verdicts |= {name: stored for name, each in ours.items() if each.settled != known.outcome}
    busy |= {name: reports[name] for name in verdicts}
    if not busy:
        return survey, reports
    seconds = max(_seconds_to_rest(each, told=name in verdicts) for name, each in busy.items())
    say(f"Ending an earlier cutover, which was interrupted. That may take {seconds:.0f} s.")
    for verdict in set(verdicts.values()):
        await _send(caller, [name for name, each in verdicts.items() if each == verdict], verdict)
    await caller.pause(SPREAD_SECONDS + POLL_SECONDS)
    await _await_rest(caller, busy, caller.now() + seconds)
    survey = await synchronise(caller)
    return survey, await link_reports(caller, survey)


class Attempt:
    """One try at moving the links: the trials, the wait, and the verdict."""

    def __init__(self, caller: Caller, cutover: Cutover, revert_after: float, say: Say) -> None:
        self._caller, self._cutover, self._say = caller, cutover, say
        self._revert_after, self._id = revert_after, secrets.token_bytes(16)
        self._moving, self._fixed = cutover.links()
        self._terms: dict[str, Terms] = {}
        self._heard: dict[str, tuple[float, Report]] = {}
        self._ends_at = 0.0

    async def carry_out(self) -> Confirmed:
        """Raises OperationError if the routers have gone back."""
        caller, cutover = self._caller, self._cutover
        await introduce(caller, cutover.survey)
        try:
            if cutover.goal == Stage.KEYED:
                self._say("Each router stores its way back, and gets ready.")
                seconds = READY_SECONDS + self._revert_after + 4 * caller.timeout
                start = await self._give_trials(Stage.READY, caller.timeout, seconds)
                await self._await_stage(Stage.READY, start + READY_SECONDS)
            await self._move()
        except _Failed as failure:
            raise OperationError(f"{failure}. {await self._call_off()}") from None
        return await self._confirm()

    async def _move(self) -> None:
        caller, goal, glide = self._caller, self._cutover.goal, 2 * self._cutover.dwell
        # A call to send the trials, one to see them stored, and one to call the attempt off.
        lead = 3 * caller.timeout + 2 * POLL_SECONDS
        starts_at = await self._give_trials(goal, lead, glide + self._revert_after)
        await self._await(self._not_armed, starts_at - caller.timeout - 2 * POLL_SECONDS)
        self._say(
            f"The links move in {max(0.0, starts_at + glide - caller.now()):.0f} s. Unless that is "
            f"confirmed, they go back by themselves {self._revert_after:g} s later."
        )
        await caller.pause(max(0.0, starts_at + glide - caller.now()))
        # An answer in the first pass may have crossed a router that had not moved yet.
        for _ in range(2):
            self._heard.clear()
            await self._await_stage(goal, self._ends_at - MARGIN * self._revert_after)

    async def _give_trials(self, goal: Stage, lead: float, seconds: float) -> float:
        """Returns when they start, on our clock."""
        caller = self._caller
        clocks = await self._read_clocks()
        now = caller.now()
        self._ends_at = now + lead + seconds
        for name, (boot_id, offset) in clocks.items():
            issued, ends = max(0.0, now + offset), max(0.0, self._ends_at + offset)
            dwell = self._cutover.dwell
            self._terms[name] = Terms(self._id, boot_id, issued, goal, issued + lead, dwell, ends)
        await self._send_trials(self._terms)
        return now + lead

    async def _send_trials(self, names: Collection[str]) -> None:
        call, core = self._caller.call, self._caller.inventory.core
        await asyncio.gather(*(call([core(n).peer], Trial(n, self._terms[n])) for n in names))

    async def _read_clocks(self) -> dict[str, tuple[str, float]]:
        """Each router's boot, and its uptime less our clock, from its quickest answer."""
        caller, turns = self._caller, asyncio.Semaphore(CLOCKS_AT_ONCE)

        async def read(name: str) -> tuple[float, str, float] | None:
            samples = []
            async with turns:
                for _ in range(CLOCK_SAMPLES):
                    asked = caller.now()
                    report = (await ask_about_links(caller, [name])).get(name)
                    if report and (said := report.cutover):
                        took = caller.now() - asked
                        samples.append((took, said.boot_id, said.uptime - asked - took / 2))
            return min(samples, default=None)

        names = list(self._cutover.routers)
        best = dict(zip(names, await asyncio.gather(*map(read, names)), strict=True))
        if silent := [name for name, each in best.items() if each is None]:
            raise _Failed(f"{name_some(silent)} stopped answering")
        return {name: each[1:] for name, each in best.items() if each}

    async def _await_stage(self, stage: Stage, deadline: float) -> None:
        await self._await(lambda: self._not_at(stage), deadline)

    async def _await(self, faults: Callable[[], dict[str, str]], deadline: float) -> None:
        """Ask until there are no `faults`, by router."""
        caller = self._caller
        while True:
            reports = await ask_about_links(caller, self._cutover.routers)
            now = caller.now()
            self._heard = {
                name: (at, each)
                for name, (at, each) in self._heard.items()
                if now < at + FRESH_SECONDS and self._has_arrived(name)
            }
            self._heard |= {name: (now, each) for name, each in reports.items()}
            if not (found := faults()) and now < deadline:
                return
            if now >= deadline:
                named = [self._explain(name, why) for name, why in sorted(found.items())]
                raise _Failed(f"the cutover failed: {name_some(named) or 'answers came too late'}")
            await caller.pause(POLL_SECONDS)

    def _said(self, name: str) -> CutoverReport | None:
        return self._heard[name][1].cutover if name in self._heard else None

    def _has_arrived(self, name: str) -> bool:
        """Of a router that has fallen silent, only such a report is worth keeping."""
        said = self._said(name)
        return said is not None and said.reached == self._terms[name].goal

    def _not_armed(self) -> dict[str, str]:
        found = {}
        for name, terms in self._terms.items():
            if (said := self._said(name)) is None:
                found[name] = "did not answer"
            elif said.boot_id != terms.boot_id:
                found[name] = "has rebooted"
            elif not (said.on_trial and said.terms == terms):
                found[name] = "has not stored its way back"
        return found

    def _not_at(self, stage: Stage) -> dict[str, str]:
        late = [n for n in self._terms if (said := self._said(n)) and said.reached != stage]
        if found := dict.fromkeys(late, f"did not get {stage}") | self._not_armed():
            return found
        # A router with a cable answers over that, whatever has become of its radio.
        names = [*self._cutover.routers, *self._cutover.others]
        parts = components(names, self._links_up() | self._fixed)
        part_of = {name: number for number, part in enumerate(parts) for name in part}
        return {
            name: f"has no link to {other}"
            for name, other in sorted(self._moving)
            if part_of[name] != part_of[other]
        }

    def _links_up(self) -> set[tuple[str, str]]:
        """Those that each end shows, if it takes part."""
        owners = self._cutover.owners
        shown = {
            (name, owners.get(mac))
            for name in self._terms
            if (said := self._said(name))
            for backbone in said.backbones
            for mac in backbone.peers
        }
        return {
            (name, other)
            for name, other in self._moving
            if (name, other) in shown and ((other, name) in shown or other not in self._terms)
        }

    def _explain(self, name: str, why: str) -> str:
        problems = self._heard[name][1].status.problems if name in self._heard else ()
        return f"{name} {why}" + f" ({'; '.join(problems)})" * bool(problems)

    async def _call_off(self) -> str:
        caller, names = self._caller, list(self._terms)
        self._say("Not confirmed. Waiting for the routers to go back.")
        verdict = envelope.sign(caller.speaker, Verdict(self._id, None))
        await _send(caller, names, verdict)
        deadline = self._ends_at + 2 * self._cutover.dwell + RETURN_SECONDS
        if missing := await _await_rest(caller, names, deadline):
            return f"Not heard back on the earlier set-up yet: {name_some(missing)}."
        await _send(caller, names, verdict)
        return (
            "All routers are back on the earlier set-up. On a router, "
            "`journalctl -u 'meshkey*'` says what went wrong there."
        )

    async def _confirm(self) -> Confirmed:
        caller, goal = self._caller, self._cutover.goal
        lost = {(min(each), max(each)) for each in self._moving - self._links_up()}
        verdict = envelope.sign(caller.speaker, Verdict(self._id, goal))
        caller.inventory.update(verdict=verdict)
        waiting, keeping = set(self._terms), []
        while waiting and caller.now() < self._ends_at:
            await _send(caller, waiting, verdict)
            await caller.pause(POLL_SECONDS)
            for name, report in (await ask_about_links(caller, waiting)).items():
                if report.cutover and report.cutover.settled == goal:
                    waiting.remove(name)
                    keeping += [name] * report.cutover.has_bootstrap_key
        return Confirmed(sorted(waiting), sorted(lost), sorted(keeping))


def _has_time(report: CutoverReport) -> bool:
    """Whether its trial lasts long enough for a verdict to spread."""
    if (terms := report.terms) is None or not report.on_trial:
        return False
    revert_after = terms.ends_at - terms.starts_at - 2 * terms.dwell
    return terms.ends_at - report.uptime > MARGIN * revert_after


def _seconds_to_rest(report: CutoverReport, *, told: bool) -> float:
    if (terms := report.terms) is None:
        return RETURN_SECONDS
    left = 0.0 if told or not report.on_trial else terms.ends_at - report.uptime
    return min(max(0.0, left), MAX_REVERT_SECONDS) + 2 * terms.dwell + RETURN_SECONDS


async def _send(caller: Caller, names: Collection[str], verdict: bytes) -> None:
    """The inquiry behind it has it repeated until it has arrived."""
    peers = [caller.inventory.core(name).peer for name in names]
    await caller.call(peers, Inquiry(secrets.token_bytes(16)), first=verdict)


async def _await_rest(caller: Caller, names: Collection[str], deadline: float) -> list[str]:
    """Returns those that were not heard at their settled stage in time."""
    waiting = set(names)
    while waiting and caller.now() < deadline:
        await caller.pause(POLL_SECONDS)
        reports = (await ask_about_links(caller, waiting)).items()
        waiting -= {n for n, r in reports if r.cutover and r.cutover.reached and at_rest(r.cutover)}
    return sorted(waiting)
