"""The date of a new generation, from what the routers say of the time and what they can prove.

A session's signature proves that network time has reached its opening, and no router's clock can
be past the end of the newest session. Between those two, it takes two routers to move the date.
"""

from collections.abc import Mapping, Sequence
from statistics import median_low

from ...host.errors import OperationError
from ...protocol.wire.charter import ROOM
from ...protocol.wire.fields import MAX_GENERATIONS
from ...protocol.wire.manifest import Generation, Manifest, Schedule
from ...protocol.wire.messages import Report, Status
from .calls import Caller
from .charters import next_version
from .examination import newest_session

# Three thousand years. Only a lie dates a generation later, and the first release believed one.
HORIZON = 1e11


def is_misdated(manifest: Manifest) -> bool:
    """Network time would soon run past what a message can hold."""
    return manifest.generation.starts_at > HORIZON


async def with_new_generation(
    caller: Caller,
    old: Manifest,
    present: Mapping[str, Report],
    service_key: bytes,
    schedule: Schedule,
    grace: float,
) -> tuple[Generation, ...]:
    """The generations of the next manifest. The last is announced now, and starts after `grace`."""
    if not (reports := await caller.inquire(caller.peers(present))):
        raise OperationError("no router told the network's time. No core changed.")
    manifests, last = caller.manifests(reports), old.generation
    number = max(each.body.generation.number for each in manifests) + 1
    if (version := next_version(caller.inventory)) >= ROOM:
        number = max(number, version)  # A tender may have used any below, where we cannot see it.
    if is_misdated(old):  # Each clock follows its newest session, also backwards.
        return (Generation(number, service_key, schedule, 0.0, grace, 1),)
    # A router with no session has no clock. If none has one, the clock has not started.
    clocks = [each.status for each in reports.values() if each.status.newest]
    now = last.announced_at
    if proven := await newest_session(caller, old, reports):
        generation, session = proven
        agreed = min(agreed_time(clocks), generation.start_of(session + 1))
        now = max(now, agreed, generation.opens_at(session))
    if now > HORIZON:
        now = last.announced_at
    first = last.first_session_after(now + grace)
    new = Generation(number, service_key, schedule, now, now + grace, first)
    running = [each for each in old.generations if each.starts_at <= now][-1:]
    pending = [each for each in old.generations if now < each.starts_at < new.starts_at]
    return (*running, *pending, new)[-MAX_GENERATIONS:]


def agreed_time(clocks: Sequence[Status]) -> float:
    settled = [each.time for each in clocks if each.settled]
    if len(settled) >= 3:
        return median_low(settled)
    # A clock that is not settled is a lower bound, so the latest that two agree on is the best.
    return min(sorted(each.time for each in clocks)[-2:], default=0.0)
