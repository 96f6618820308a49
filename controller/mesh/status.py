"""How the mesh is, and what to do about it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

from msgspec import structs

from ...host.names import name_some
from ...protocol.wire.manifest import Manifest, Peer, newest_of
from ...protocol.wire.messages import Report, Status
from .backup_age import advise_on_backup
from .calls import Caller
from .charters import digests, dropped_candidates, is_outdated
from .examination import Examination, examine
from .findings import Finding, find_faults
from .inventory import Inventory
from .survey import Survey
from .syncing import survey_and_learn

# Routers that are asked just as the key changes differ for a moment, so they are asked again.
LOOKS, LOOK_SECONDS = 3, 0.3


@dataclass(frozen=True)
class RouterStatus:
    """One router, as it describes itself. What a silent router has not said is None."""

    name: str
    role: Literal["core", "generic"]
    reachable: bool = False
    manifest_version: int | None = None
    has_share: bool = False
    generation: int | None = None
    session: int | None = None
    key_index: int | None = None
    key_fingerprint: str | None = None
    key_material_seconds: float | None = None
    latency_seconds: float | None = None
    version: str | None = None
    capabilities: list[str] | None = None
    links: str | None = None
    problems: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class MeshStatus:
    """Its fields are those of `meshkey status --json`. Some are None without a service."""

    health: Literal["healthy", "degraded", "critical"]
    spare_cores: int | None
    advice: list[str]
    findings: list[Finding]
    cores: int | None
    threshold: int | None
    service_key: str | None
    manifest_version: int
    revoked: list[str]
    revocations_fill: float
    routers: list[RouterStatus]
    notes: list[str]
    """What is worth doing, though it has no bearing on the mesh's health."""


async def take_status(caller: Caller, peers: list[Peer] | None = None) -> MeshStatus:
    return await assess(caller, await survey_and_learn(caller, peers), peers)


async def assess(caller: Caller, survey: Survey, peers: list[Peer] | None = None) -> MeshStatus:
    inventory = caller.inventory
    # One that was signed and never pushed is not yet the one in force.
    held = caller.manifests(survey.reports)[inventory.manifest is not None :]
    newest = newest_of(held) or inventory.manifest
    manifest = newest.body if newest else None
    signing = await examine(caller, newest, survey.reports) if newest else Examination()
    reports, astray = await _look_again(caller, survey, manifest)
    findings = find_faults(
        inventory, replace(survey, reports=reports, signing=signing), manifest, astray
    )
    listed = peers or inventory.peers
    return MeshStatus(
        health=findings[0].level if findings else "healthy",
        spare_cores=len(signing.signers) - manifest.threshold if manifest else None,
        advice=[each.advice for each in findings],
        findings=findings,
        cores=len(manifest.cores) if manifest else None,
        threshold=manifest.threshold if manifest else None,
        service_key=manifest.commitments[0].hex() if manifest else None,
        manifest_version=manifest.version if manifest else 0,
        revoked=sorted(inventory.state.revoked),
        revocations_fill=manifest.revocations_fill if manifest else 0.0,
        routers=[_row(caller, peer, reports.get(peer.name), manifest) for peer in listed],
        notes=list(_notes(inventory)),
    )


def _notes(inventory: Inventory) -> Iterator[str]:
    if inventory.keys.is_root:
        yield from filter(None, [advise_on_backup(inventory)])
        if lost := sorted(inventory.lost_track_of):
            yield (
                f"These were replaced after the backup, and no router knows their new keys: "
                f"{name_some(lost)}. Enrol their requests again."
            )
        if inventory.charter.tenders and (dropped := dropped_candidates(inventory)):
            yield f"A delegate can still make cores of {name_some(dropped)}. Run `meshkey apply`."
        elif is_outdated(inventory):
            yield "The delegates have not been told of the last changes. Run `meshkey apply`."
    elif digests(inventory.state.directory) != inventory.charter.directory:
        yield "This list of routers may be out of date. Run `meshkey apply` with the root key."


async def _look_again(
    caller: Caller, survey: Survey, manifest: Manifest | None
) -> tuple[dict[str, Report], set[str]]:
    """The latest reports, and who is on another key. Nobody is, if those show one key."""
    reports = survey.reports
    unhappy = any(_is_unhappy(each.status) for each in reports.values())
    if (unhappy or _key_has_changed(survey, manifest, caller.now())) and not _off_key(reports):
        # One that does not answer now was on the others' key when it did, and is left at that.
        reports = await _ask_again(caller, reports)
    looks = [_off_key(reports)]
    while len(looks) < LOOKS and looks[-1]:
        reports = reports | await _ask_again(caller, reports)
        looks.append(_off_key(reports))
    return survey.reports | reports, set.intersection(*looks) or looks[-1]


async def _ask_again(caller: Caller, reports: dict[str, Report]) -> dict[str, Report]:
    await caller.pause(LOOK_SECONDS)
    again = (await caller.inquire(caller.peers(reports))).items()
    return {n: structs.replace(reports[n], status=r.status) for n, r in again}


def _key_has_changed(survey: Survey, manifest: Manifest | None, now: float) -> bool:
    """A router that answered late may then be left on the key that the others reported."""
    return manifest is not None and any(
        generation.next_key_at(each.status.time) - each.status.time <= now - survey.asked_at
        for generation in manifest.generations
        for each in survey.reports.values()
    )


def _is_unhappy(status: Status) -> bool:
    """The examination has made such a router try the cores again."""
    return bool(status.missing_cores or status.unheard_cores)


def _off_key(reports: dict[str, Report]) -> set[str]:
    keys = Counter(report.status.fingerprint for report in reports.values())
    usual = max(keys, key=lambda key: (keys[key], key or ""), default=None)
    said = ((name, report.status) for name, report in reports.items())
    return {name for name, each in said if each.fingerprint != usual or _has_leapt(each)}


def _has_leapt(status: Status) -> bool:
    """It holds a session beyond the next, and so will not follow the others to their next key."""
    position, newest = status.position, status.newest
    if position is None or newest is None or newest.generation != position.generation:
        return False
    return newest.session > position.session + 1


def _row(
    caller: Caller, peer: Peer, report: Report | None, manifest: Manifest | None
) -> RouterStatus:
    core = manifest is not None and peer.name in manifest.core_names
    row = RouterStatus(peer.name, "core" if core else "generic")
    if report is None:
        return replace(row, problems=[caller.why_silent(peer)])
    status, position = report.status, report.status.position
    is_current = manifest is not None and status.manifest_version == manifest.version
    return replace(
        row,
        reachable=True,
        manifest_version=status.manifest_version,
        has_share=is_current and status.has_share,
        generation=position.generation if position else None,
        session=position.session if position else None,
        key_index=position.key_index if position else None,
        key_fingerprint=status.fingerprint,
        key_material_seconds=status.seconds_left,
        latency_seconds=status.latency,
        version=status.version,
        capabilities=list(status.capabilities),
        links=status.links,
        problems=_problems(status, core, manifest),
    )


def _problems(status: Status, core: bool, manifest: Manifest | None) -> list[str]:
    problems = list(status.problems)
    if not status.manifest_version:
        problems.append("no manifest yet")
    elif manifest and status.manifest_version < manifest.version:
        problems.append(f"still on manifest {status.manifest_version}")
    elif core and not status.has_share:
        problems.append("no share")
    if status.stale_shares:
        problems.append("may hold a share that is not in use")
    if status.quorum is False:
        problems.append("no quorum")
    problems += [f"got a wrong partial from {name}" for name in status.bad_cores]
    return problems + [f"got no partial from {name}" for name in status.missing_cores]
