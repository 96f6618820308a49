"""The date of a new generation, from what the routers say of the time and what they can prove.

A session's signature proves that network time has reached its opening, and no router's clock can
be past the end of the newest session. Between those two, it takes two routers to move the date.
"""

from collections.abc import Mapping, Sequence
from statistics import median_low

from ...agent.errors import OperationError
from ...crypto import bls
from ...crypto.schedule import session_message
from ...protocol.fields import MAX_GENERATIONS
from ...protocol.manifest import Generation, Manifest, SignedManifest
from ...protocol.messages import Plea, Report, Status
from .calls import Caller

# Three thousand years. Only a lie dates a generation later, and the first release believed one.
HORIZON = 1e11
# The routers that claim the newest sessions are asked for proof. So many liars can spoil the grace.
PROVERS = 8


def is_misdated(manifest: Manifest) -> bool:
    """Network time would soon run past what a message can hold."""
    return manifest.generation.starts_at > HORIZON


async def with_new_generation(
    caller: Caller, old: Manifest, present: Mapping[str, Report], service_key: bytes, grace: float
) -> tuple[Generation, ...]:
    """The generations of the next manifest. The last is announced now, and starts after `grace`."""
    if not (reports := await caller.inquire(caller.peers(present))):
        raise OperationError("no router told the network's time. No core changed.")
    manifests, last = caller.manifests(reports), old.generation
    number = max(each.body.generation.number for each in manifests) + 1
    if is_misdated(old):  # Each clock follows its newest session, also backwards.
        return (Generation(number, service_key, last.schedule, 0.0, grace, 1),)
    # A router with no session has no clock. If none has one, the clock has not started.
    clocks = {name: each.status for name, each in reports.items() if each.status.newest}
    earliest, latest = await _proven_span(caller, old, manifests, clocks)
    now = max(min(_agreed_time(list(clocks.values())), latest), earliest, last.announced_at)
    if now > HORIZON:
        now = last.announced_at
    # The old generation may have one session signed ahead; numbering goes on after that.
    first = last.session_at(now + grace) + 2
    new = Generation(number, service_key, last.schedule, now, now + grace, first)
    running = [each for each in old.generations if each.starts_at <= now][-1:]
    pending = [each for each in old.generations if now < each.starts_at < new.starts_at]
    return (*running, *pending, new)[-MAX_GENERATIONS:]


def _agreed_time(clocks: Sequence[Status]) -> float:
    settled = [each.time for each in clocks if each.settled]
    if len(settled) >= 3:
        return median_low(settled)
    # A clock that is not settled is a lower bound, so the latest that two agree on is the best.
    return min(sorted(each.time for each in clocks)[-2:], default=0.0)


async def _proven_span(
    caller: Caller, old: Manifest, manifests: Sequence[SignedManifest], clocks: Mapping[str, Status]
) -> tuple[float, float]:
    """From the opening to the end of the newest session that a router can show."""
    provers = sorted(clocks, key=lambda name: clocks[name].newest or (), reverse=True)[:PROVERS]
    shown = (await caller.ask(caller.peers(provers), Plea, old)).values()
    generations = {each for signed in manifests for each in signed.body.generations}
    secrets = {secret for each in shown for secret in each}
    for secret in sorted(secrets, key=lambda each: each.slot, reverse=True):
        number, session = secret.slot
        message = session_message(caller.office.root.network, number, session)
        for generation in (each for each in generations if each.number == number):
            if bls.verify(generation.service_key, message, secret.value):
                return generation.opens_at(session), generation.start_of(session + 1)
    return 0.0, 0.0
