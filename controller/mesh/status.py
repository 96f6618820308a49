"""How the mesh is, and what to do about it: the document that `meshkey status --json` prints."""

from collections import Counter
from typing import Any

from ...protocol.manifest import Manifest, Peer, newest_of
from ...protocol.messages import Report, Status
from ..names import name_some
from .calls import Caller
from .office import Office
from .stock import is_forked

# Routers that are asked just as the key changes differ for a moment, so they are asked again.
SECOND_LOOK_SECONDS = 0.3


async def take_status(caller: Caller, peers: list[Peer] | None = None) -> dict[str, Any]:
    office, asked = caller.office, peers or caller.office.peers
    reports = await caller.inquire(asked)
    office.learn(caller.manifests(reports))
    if (listed := peers or office.peers) != asked:
        reports = await caller.inquire(listed)
    if astray := _off_key(reports):
        await caller.pause(SECOND_LOOK_SECONDS)
        reports |= await caller.inquire([peer for peer in listed if peer.name in reports])
        astray &= _off_key(reports)
    # One that was signed and never pushed is not yet the one in force.
    manifests = caller.manifests(reports)
    held = [each for each in manifests if each.payload in {r.manifest for r in reports.values()}]
    newest = newest_of(held) or office.manifest
    manifest = newest.body if newest else None
    routers = [_row(caller, peer, reports.get(peer.name), manifest) for peer in listed]
    signers = [each for each in routers if each["role"] == "core" and each["has_share"]]
    spare = len(signers) - manifest.threshold if manifest else None
    critical, degraded = _advise(office, manifest, reports, astray, spare)
    if is_forked(manifests):
        critical.insert(
            0, "Two controllers have signed manifests. Retire one; run `meshkey apply`."
        )
    return {
        "health": "critical" if critical else "degraded" if degraded else "healthy",
        "spare_cores": spare,
        "advice": critical + degraded,
        "cores": len(manifest.cores) if manifest else None,
        "threshold": manifest.threshold if manifest else None,
        "service_key": manifest.commitments[0].hex() if manifest else None,
        "manifest_version": manifest.version if manifest else 0,
        "revoked": sorted(office.state.revoked),
        "routers": routers,
    }


def _off_key(reports: dict[str, Report]) -> set[str]:
    keys = Counter(report.status.fingerprint for report in reports.values())
    usual = max(keys, key=lambda key: (keys[key], key or ""), default=None)
    return {name for name, report in reports.items() if report.status.fingerprint != usual}


def _row(
    caller: Caller, peer: Peer, report: Report | None, manifest: Manifest | None
) -> dict[str, Any]:
    core = manifest is not None and peer.name in manifest.core_names
    status = report.status if report else None
    position = status.position if status else None
    current = status and manifest and status.manifest_version == manifest.version
    return {
        "name": peer.name,
        "role": "core" if core else "generic",
        "reachable": status is not None,
        "manifest_version": status.manifest_version if status else None,
        "has_share": bool(status and current and status.has_share),
        "generation": position.generation if position else None,
        "session": position.session if position else None,
        "key_index": position.key_index if position else None,
        "key_fingerprint": status.fingerprint if status else None,
        "key_material_seconds": status.seconds_left if status else None,
        "latency_seconds": status.latency if status else None,
        "version": status.version if status else None,
        "capabilities": list(status.capabilities) if status else None,
        "links": status.links if status else None,
        "problems": _problems(status, core, manifest) if status else [caller.why_silent(peer)],
    }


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
    return problems + [f"got a wrong partial from {name}" for name in status.bad_cores]


def _advise(
    office: Office,
    manifest: Manifest | None,
    reports: dict[str, Report],
    astray: set[str],
    spare: int | None,
) -> tuple[list[str], list[str]]:
    """What needs a person now, and what can wait."""
    if office.manifest is None or manifest is None or spare is None:
        return ["There is no service yet: run `meshkey apply`."], []
    cores, version = set(manifest.core_names), office.manifest.body.version
    said = {name: report.status for name, report in reports.items()}
    silent = {peer.name for peer in office.peers} - set(said)
    behind = {name for name, each in said.items() if each.manifest_version < version}
    critical = [
        (set(office.state.revoked) - {each.name for each in manifest.revoked},
         "Not yet revoked: {}. Run `meshkey revoke` again."),
        (office.exposed_to, "Revoked, but perhaps holding a share: {}. Run `meshkey apply`."),
        (astray, "On another key than the rest: {}. Run `meshkeyd check` there."),
    ]  # fmt: skip
    degraded = [
        (silent & cores, "Silent cores: {}."
         + " Bring them back, or replace them: `meshkey apply`." * (spare >= 0)),
        ({name for name in cores & set(said) - behind if not said[name].has_share},
         "Cores with no share: {}. Run `meshkey refresh`."),
        ({name for each in said.values() for name in each.bad_cores},
         "Wrong partials came from: {}. Run `meshkey refresh`; if they go on, `meshkey revoke`."),
        (behind, "Without the newest manifest: {}. Run `meshkey apply`."),
        ({name for name, each in said.items() if each.stale_shares} | set(office.state.retiring),
         "Perhaps holding a share that is not in use: {}. Run `meshkey apply`."),
        ({name for name, each in said.items() if each.quorum is False and spare >= 0},
         "Reaching no quorum: {}. Run `meshkeyd check` there."),
        ({name for name, each in said.items() if each.links == "staged"},
         "Staged, with links that are not on the key: {}. Run `meshkey cutover`."),
        ({name for name, each in said.items() if each.links == "moving"},
         "In the middle of a cutover: {}. They go back by themselves unless it is confirmed."),
        ({name for name, each in said.items() if each.problems},
         "With a fault of their own: {}. Their rows say which."),
        (silent - cores, "Silent routers: {}. If one is gone for good, `meshkey revoke` it."),
    ]  # fmt: skip
    lost = "No quorum, so keys have stopped rotating. Bring cores back, or run `meshkey rekey`."
    return [lost] * (spare < 0) + _sentences(critical), _sentences(degraded)


def _sentences(findings: list[tuple[set[str], str]]) -> list[str]:
    return [sentence.format(name_some(sorted(names))) for names, sentence in findings if names]
