"""Giving a mesh its cores: propose a change, then hold the ceremony and push the manifest."""

import asyncio
import secrets
import time
from dataclasses import dataclass, replace
from statistics import median_low

from ...agent.errors import InputError, OperationError
from ...protocol import ceremony
from ...protocol.errors import Refused
from ...protocol.fields import MAX_GENERATIONS
from ...protocol.manifest import Generation, Manifest, SignedManifest, check_size
from ...protocol.messages import MAX_NEIGHBOURS, Agenda, Introduction, Refusal, Report
from ..placement import Plan, largest_component, place
from ..topology.formats import from_netjson
from .calls import Caller
from .office import Office
from .survey import Survey


@dataclass(frozen=True)
class Change:
    plan: Plan
    survey: Survey
    needs_ceremony: bool
    old_dealers: tuple[str, ...]
    """The t cores that reshare; none for a fresh service key."""


def propose(office: Office, survey: Survey, n: int, t: int) -> Change:
    """Today's cores are held fixed, as far as they answer and there is room for them."""
    try:
        check_size(n, t)
    except ValueError as error:
        raise InputError(str(error)) from None
    graph = from_netjson(survey.netjson())
    connected = set(largest_component(graph)) - set(survey.silent)
    if len(connected) < n:
        raise OperationError(
            f"{n} cores need as many linked routers, but the survey found {len(connected)} "
            f"({len(office.peers)} enrolled, {len(survey.silent)} silent)"
        )
    if survey.manifest is None:
        return Change(place(graph, n, t), survey, True, ())
    old = survey.manifest.body
    if unknown := set(old.core_names) - set(office.state.routers):
        raise OperationError(f"this folder is out of date: it lacks the core {min(unknown)}")
    staying = [name for name in old.core_names if name in connected]
    plan = place(graph, n, t, keep=staying if len(staying) <= n else ())
    holders = [
        name
        for name in old.core_names
        if name in survey.reports and survey.reports[name].status.has_share
    ]
    # A leaving core that cannot confirm erasing its share must be left with a useless one.
    leaving = {*old.core_names, *office.state.retiring} - set(plan.cores)
    # That includes one whose share is mislaid, perhaps in a damaged file.
    unaccounted = set(survey.silent) | (set(old.core_names) - set(holders))
    fresh = len(holders) < old.threshold or bool(leaving & unaccounted)
    same = old.cores == tuple(office.core(name) for name in plan.cores) and old.threshold == t
    dealers = () if fresh else tuple(holders[: old.threshold])
    return Change(plan, survey, fresh or not same or len(holders) < n, dealers)


async def carry_out(caller: Caller, change: Change, grace: float) -> dict[str, Report]:
    """Returns the reports of the routers that confirmed the manifest. Safe to run again."""
    office, survey = caller.office, change.survey
    await _introduce(caller, survey)
    if survey.manifest:
        office.adopt(survey.manifest, office.state.retiring)
    if change.needs_ceremony:
        await _hold_ceremony(caller, change, grace)
    confirmed = await _push(caller, survey)
    erased = {name for name, report in confirmed.items() if not report.status.stale_shares}
    office.update(retiring=tuple(sorted(set(office.state.retiring) - erased)))
    if office.state.retiring:
        await _hold_ceremony(caller, replace(change, old_dealers=()), grace)
        confirmed = await _push(caller, survey)
    return confirmed


async def _introduce(caller: Caller, survey: Survey) -> None:
    """Tell each router where its neighbours' brokers are, for the last resort."""
    serial = time.time_ns() // 1_000_000
    pairs = sorted(survey.rates, key=lambda pair: -survey.rates[pair])

    async def tell(name: str) -> None:
        near = dict.fromkeys(a if b == name else b for a, b in pairs if name in (a, b))
        peers = tuple(caller.office.core(each).peer for each in near)[:MAX_NEIGHBOURS]
        await caller.call([caller.office.core(name).peer], Introduction(name, serial, peers))

    await asyncio.gather(*map(tell, survey.reports))


async def _push(caller: Caller, survey: Survey) -> dict[str, Report]:
    manifest = caller.office.manifest
    assert manifest is not None
    peers = [peer for peer in caller.office.peers if peer.name in survey.reports]
    reports = await caller.inquire(peers, push=manifest)
    version = manifest.body.version
    return {name: each for name, each in reports.items() if each.status.manifest_version == version}


async def _hold_ceremony(caller: Caller, change: Change, grace: float) -> None:
    office = caller.office
    old = office.manifest.body if office.manifest else None
    members = tuple(office.core(name) for name in change.plan.cores)
    version = old.version if old else 0
    nonce = secrets.token_bytes(16)
    commitments = await _coordinate(
        caller, Agenda(nonce, version, members, change.plan.threshold, change.old_dealers)
    )
    retiring: set[str] = set()
    if old is None:
        generations: tuple[Generation, ...] = (
            Generation(1, commitments[0], office.state.schedule, 0.0, grace, 1),
        )
    elif change.old_dealers:
        generations = old.generations
        retiring = {*old.core_names, *office.state.retiring} - set(change.plan.cores)
    else:
        reports = await caller.inquire([office.core(name).peer for name in change.survey.reports])
        if not reports:
            raise OperationError("no router told the network's time. No core changed.")
        # A router with no session has no clock. If none has one, the clock has not started.
        clocks = [report.status for report in reports.values() if report.status.newest]
        times = [each.time for each in clocks if each.settled] or [each.time for each in clocks]
        generations = _with_new_generation(old, commitments[0], median_low(times or [0.0]), grace)
    manifest = Manifest(version + 1, members, commitments, generations, old.revoked if old else ())
    office.adopt(SignedManifest.sign(caller.operator, manifest), tuple(sorted(retiring)))


def _with_new_generation(
    old: Manifest, service_key: bytes, now: float, grace: float
) -> tuple[Generation, ...]:
    last, now = old.generation, max(now, old.generation.announced_at)
    # The old generation may have one session signed ahead; numbering goes on after that.
    first = last.session_at(now + grace) + 2
    new = Generation(last.number + 1, service_key, last.schedule, now, now + grace, first)
    running = [each for each in old.generations if each.starts_at <= now][-1:]
    pending = [each for each in old.generations if now < each.starts_at < new.starts_at]
    return (*running, *pending, new)[-MAX_GENERATIONS:]


async def _coordinate(caller: Caller, agenda: Agenda) -> tuple[bytes, ...]:
    base = caller.office.manifest
    rounds = ceremony.coordinate(caller.office.root, agenda, base.body if base else None)
    try:
        peers, message = next(rounds)
        while True:
            replies = await caller.call(peers, message, first=base.payload if base else None)
            for peer in peers:
                if peer.name not in replies:
                    raise ceremony.Fault(peer.name, caller.why_silent(peer))
                if isinstance(reply := replies[peer.name][0], Refusal):
                    detail = f"{reply.detail} (says {peer.name})"
                    raise ceremony.Fault(reply.culprit or peer.name, detail)
            try:
                peers, message = rounds.send(tuple(replies[peer.name][1] for peer in peers))
            except StopIteration as done:
                commitments: tuple[bytes, ...] = done.value
                return commitments
    except Refused as error:
        who = f" because of {error.culprit}" if isinstance(error, ceremony.Fault) else ""
        raise OperationError(f"the ceremony stopped{who}: {error}. No core changed.") from None
