"""The schedule: when the next keys fall due, and whether a schedule suits the mesh."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from statistics import median_low

from ...host.names import name_some
from ...protocol.wire.manifest import Manifest, Schedule
from ...protocol.wire.messages import Report, Status
from .calls import Caller
from .changes import Change, ChangeRequest
from .inventory import Inventory
from .learning import learn
from .operation import ChangeResult, Conduct, RunChange

KEYS_SHOWN = 3
# Under sae each switch drops every link for about a second. This keeps that below a thousandth.
LEAST_SAE_KEY_SECONDS = 1200
# Under macsec nothing is lost while the neighbours' clocks differ by less than a key's life.
LEAST_MACSEC_KEY_SECONDS = 10
# A router writes to its flash at each key.
LEAST_FLASH_KEY_SECONDS = 60


@dataclass(frozen=True)
class Timetable:
    """Its fields are those of `meshkey schedule --json`."""

    key_seconds: float
    keys_per_session: int
    session_seconds: float
    next_key_seconds: list[float]
    """From now until each of the next keys. It is empty if no router tells of a running clock."""
    next_session_seconds: float | None


def timetable(inventory: Inventory, reports: Mapping[str, Report]) -> Timetable:
    schedule, keys, session = inventory.state.schedule, [], None
    manifest = inventory.manifest.body if inventory.manifest else None
    if manifest and (now := network_time(each.status for each in reports.values())) is not None:
        at = now
        for _ in range(KEYS_SHOWN):
            at = _next_key_at(manifest, at + schedule.key_seconds * 1e-6)
            keys.append(at - now)
        last = manifest.generation
        begins = last.starts_at if now < last.starts_at else last.start_of(last.session_at(now) + 1)
        session = begins - now
    return Timetable(
        schedule.key_seconds, schedule.keys_per_session, schedule.session_seconds, keys, session
    )


async def take_timetable(caller: Caller) -> Timetable:
    """Only the cores are asked."""
    inventory = caller.inventory
    cores = inventory.manifest.body.core_names if inventory.manifest else []
    reports = await caller.inquire(caller.peers(cores))
    learn(inventory, caller.manifests(reports))
    return timetable(inventory, reports)


def network_time(statuses: Iterable[Status]) -> float | None:
    running = [each.time for each in statuses if each.seconds_left]
    return median_low(running) if running else None


def reschedule(
    inventory: Inventory, schedule: Schedule, run: RunChange, conduct: Conduct
) -> ChangeResult | None:
    """None if there is no service yet, and so nobody to tell."""
    planned = {inventory.state.mesh.backend} if inventory.state.mesh else set()

    def warn_of(backends: Collection[str]) -> None:
        for each in misgivings(schedule, backends):
            conduct.warn(each)

    def approve(change: Change) -> None:
        links = (link for name in change.survey.reports for link in change.survey.links(name).links)
        warn_of(planned | {each.backend for each in links if each.backend})
        if change.schedule and change.survey.silent:
            conduct.warn(
                f"silent routers stay on the old keys until a neighbour tells them: "
                f"{name_some(sorted(change.survey.silent))}"
            )
        conduct.approve(change)

    if not inventory.state.manifest:
        warn_of(planned)
        inventory.update(schedule=schedule)
        return None
    request = ChangeRequest(keep_cores=True, schedule=schedule)
    return run(inventory, request, replace(conduct, approve=approve))


def misgivings(schedule: Schedule, backends: Collection[str]) -> Iterator[str]:
    seconds = schedule.key_seconds
    if "sae" in backends and seconds < LEAST_SAE_KEY_SECONDS:
        yield (
            f"under sae each new key drops every link for about a second, which is "
            f"{min(1 / seconds, 1):.1%} of the time with keys of {seconds:g} s. Take keys of "
            f"{LEAST_SAE_KEY_SECONDS // 60} minutes or more"
        )
    if "macsec" in backends and seconds < LEAST_MACSEC_KEY_SECONDS:
        yield (
            f"under macsec, neighbours whose clocks are {seconds:g} s apart would lose traffic. "
            f"Take keys of {LEAST_MACSEC_KEY_SECONDS} s or more"
        )
    if seconds < LEAST_FLASH_KEY_SECONDS:
        yield f"each router writes to its flash at each key, {86400 / seconds:,.0f} times a day"


def _next_key_at(manifest: Manifest, time: float) -> float:
    begun = [each for each in manifest.generations if each.starts_at <= time][-1:]
    later = [each for each in manifest.generations if each.starts_at > time]
    return min(each.next_key_at(time) for each in (*begun, *later))
