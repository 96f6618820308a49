"""The back end's metrics. A router with several radios has one back end for each."""

from collections.abc import Mapping
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Gauge

from ...gauges import Flags


@cache
def _families(
    registry: CollectorRegistry,
) -> tuple[Gauge, Gauge, Counter, Counter, Counter, Counter]:
    def counter(name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"meshkey_sae_{name}", meaning, ["interface", *labels], registry=registry)

    return (
        Gauge(
            "meshkey_sae_neighbours", "Mesh neighbours", ["interface", "state"], registry=registry
        ),
        Gauge(
            "meshkey_sae_revoked_station",
            "1 for each revoked router that has completed SAE",
            ["interface", "peer", "member", "state"],
            registry=registry,
        ),
        counter("frames_rejected", "Challenges and proofs refused", "reason"),
        counter("joins", "Times that the mesh was joined", "reason"),
        counter("handshake_restarts", "Stalled handshakes that were started afresh"),
        counter("visits", "Associations to a neighbour's access network"),
    )


class SaeMetrics:
    def __init__(self, registry: CollectorRegistry, interface: str) -> None:
        self._interface = interface
        families = _families(registry)
        self._neighbours, revoked, self._rejected, self._joins, handshakes, visits = families
        self._revoked = Flags(revoked)
        self.handshakes, self.visits = handshakes.labels(interface), visits.labels(interface)

    def joined(self, reason: str) -> None:
        self._joins.labels(self._interface, reason).inc()

    def rejected(self, reason: str) -> None:
        self._rejected.labels(self._interface, reason).inc()

    def show_revoked(self, peered: Mapping[str, str], blocked: Mapping[str, str]) -> None:
        """Each gives names by MAC address."""
        self._revoked.show(
            (self._interface, peer, member, state)
            for state, found in (("peered", peered), ("blocked", blocked))
            for peer, member in found.items()
        )

    def show(self, peers: int, stalled: int) -> None:
        self._neighbours.labels(self._interface, "peered").set(peers)
        self._neighbours.labels(self._interface, "stalled").set(stalled)
