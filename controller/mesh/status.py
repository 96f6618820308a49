"""What every router says of itself, as the document that `meshkey status --json` prints."""

from typing import Any

from ...protocol.manifest import Peer
from ...protocol.messages import Status
from .calls import Caller


async def take_status(caller: Caller, peers: list[Peer] | None = None) -> dict[str, Any]:
    peers = peers or caller.office.peers
    reports = await caller.inquire(peers)
    signed = caller.newest_manifest(reports)
    manifest = signed.body if signed else None
    routers = []
    for peer in peers:
        core = manifest is not None and peer.name in manifest.core_names
        status = reports[peer.name].status if peer.name in reports else None
        position = status.position if status else None
        routers.append(
            {
                "name": peer.name,
                "role": "core" if core else "generic",
                "reachable": status is not None,
                "manifest_version": status.manifest_version if status else None,
                "generation": position.generation if position else None,
                "session": position.session if position else None,
                "key_index": position.key_index if position else None,
                "key_fingerprint": status.fingerprint if status else None,
                "key_material_seconds": status.seconds_left if status else None,
                "latency_seconds": status.latency if status else None,
                "problems": _problems(status, core) if status else [caller.why_silent(peer)],
            }
        )
    return {
        "threshold": manifest.threshold if manifest else None,
        "service_key": manifest.commitments[0].hex() if manifest else None,
        "manifest_version": manifest.version if manifest else 0,
        "routers": routers,
    }


def _problems(status: Status, core: bool) -> list[str]:
    problems = list(status.problems)
    if not status.manifest_version:
        problems.append("no manifest yet: run `meshkey apply`")
    elif core and not status.has_share:
        problems.append("no share: run `meshkey apply`")
    if status.quorum is False:
        problems.append("no quorum")
    return problems + [f"got a wrong partial from {name}" for name in status.bad_cores]
