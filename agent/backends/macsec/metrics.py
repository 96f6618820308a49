"""What Prometheus sees of a MACsec link."""

from functools import cache

from prometheus_client import CollectorRegistry, Counter, Gauge

from ....protocol.membership.events import Rejected, Switch
from .device import DROP_REASONS, Drops


@cache
def _families(registry: CollectorRegistry) -> tuple[Gauge, Counter, Counter, Counter]:
    """Made once, since a router may have several links."""

    def counter(name: str, text: str, label: str) -> Counter:
        return Counter(f"meshkey_macsec_{name}", text, ["interface", label], registry=registry)

    return (
        Gauge("meshkey_macsec_neighbours", "Proven neighbours.", ["interface"], registry=registry),
        counter("frames_rejected", "MACsec frames that the kernel dropped.", "reason"),
        counter("handshakes_rejected", "Handshake frames refused.", "reason"),
        counter("switches", "Changes of the key that this router sends with.", "outcome"),
    )


class LinkMetrics:
    def __init__(self, registry: CollectorRegistry, interface: str) -> None:
        neighbours, self._frames, self._handshakes, self._switches = _families(registry)
        self._interface = interface
        self._drops: Drops | None = None
        self.neighbours = neighbours.labels(interface)
        for reason in DROP_REASONS:
            self._frames.labels(interface, reason)
        for outcome in ("confirmed", "unconfirmed"):
            self._switches.labels(interface, outcome)

    def count(self, event: object) -> None:
        match event:
            case Rejected(reason):
                self._handshakes.labels(self._interface, reason).inc()
            case Switch(_, confirmed):
                outcome = "confirmed" if confirmed else "unconfirmed"
                self._switches.labels(self._interface, outcome).inc()

    def count_drops(self, drops: Drops) -> None:
        """The kernel's counts began before this daemon, and start again with each channel."""
        before = drops if self._drops is None else self._drops
        for (channel, reason), count in drops.items():
            known = before.get((channel, reason), 0)
            self._frames.labels(self._interface, reason).inc(count - known * (count >= known))
        self._drops = drops
