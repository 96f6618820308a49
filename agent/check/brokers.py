"""This router's broker and the cores' brokers: whether they are in reach, and accept us."""

import ssl
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from ...protocol.wire.fields import MAX_CORES
from ...protocol.wire.manifest import Core, Manifest
from .findings import Area, Finding, fault, fine
from .probes import Unreachable, shake_hands


def check_broker(area: Area, whose: str, host: str, port: int, tls: ssl.SSLContext) -> Finding:
    try:
        shake_hands(host, port, tls)
    except Unreachable as error:
        return fault(area, error.code, f"{whose} at {host}:{port}: {error}")
    return fine(area, f"{whose} at {host}:{port} accepts our certificate")


def check_cores(
    manifest: Manifest, tls: ssl.SSLContext, gauges: dict[str, float]
) -> Iterator[Finding]:
    def probe(core: Core) -> Finding:
        peer = core.peer
        return check_broker("cores", f"{peer.name}'s broker", peer.host, peer.port, tls)

    with ThreadPoolExecutor(MAX_CORES) as pool:
        found = list(pool.map(probe, manifest.cores))
    yield from found
    reached = sum(each.level == "ok" for each in found)
    count = f"{reached} of {len(found)} cores are in reach; a quorum is {manifest.threshold}"
    if reached < manifest.threshold:
        yield fault("cores", "no_quorum", count)
    elif gauges.get("quorum_reachable") == 0:
        yield fault("cores", "no_answers", f"{count}, but the daemon's last round heard fewer")
    else:
        yield fine("cores", count)
