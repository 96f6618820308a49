"""What Prometheus sees."""

from typing import assert_never

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from ..protocol.errors import Reason
from ..protocol.keyring import BOOTSTRAP
from ..protocol.router import events
from ..protocol.router.router import Router
from ..protocol.wire.links import Links
from .gauges import Flags

_BUCKETS = (0.002, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.25, 0.5, 1, 2.5, 5)
_GAUGES = {
    "generation": "The generation in use; 0 before the first.",
    "session": "The session in use; 0 before the first.",
    "key_index": "Which of the session's keys is in use.",
    "key_material_seconds": "Until the last session held ends.",
    "manifest_version": "The manifest in force; 0 before the first.",
    "cores": "n, as the manifest has it.",
    "threshold": "t, as the manifest has it.",
    "cores_reachable": "Cores that can sign, by the last round's answers.",
    "quorum_reachable": "1 if the last round heard t cores.",
    "has_share": "1 if this router holds a share of the service key.",
    "clock_settled": "1 once a quorum has confirmed this router's network time.",
    "problems": "Faults of disk, broker or back end.",
    "revocation_grace_seconds": "For how much longer a revoked router has the mesh's key.",
    "revocations_fill": "How much of their room in the manifest the revocations take, 0 to 1.",
}


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()

        def counter(name: str, text: str, label: str, *known: str) -> Counter:
            made = Counter(f"meshkey_{name}", text, [label], registry=self.registry)
            for value in known:
                made.labels(value)
            return made

        def gauge(name: str, text: str, *labels: str) -> Gauge:
            return Gauge(f"meshkey_{name}", text, labels, registry=self.registry)

        def histogram(name: str, text: str, *labels: str) -> Histogram:
            return Histogram(
                f"meshkey_{name}", text, labels, buckets=_BUCKETS, registry=self.registry
            )

        self._latency = histogram("auth_latency_seconds", "From request to verified session.")
        self._reply = histogram("core_reply_seconds", "From request to a core's answer.", "core")
        self._exchanges = counter(
            "exchanges", "Tries at a session.", "outcome", "success", "no_quorum", "handover"
        )
        self._served = counter(
            "requests_served", "Requests answered.", "kind", "partial", "handover", "time", "relay"
        )
        self._refused = counter("requests_refused", "Messages refused.", "reason", *Reason)
        self._bad = counter("bad_partials", "Wrong partials received.", "core")
        self._role = gauge("role", "1 for the role that this router has.", "role")
        self._gauges = {name: gauge(name, text) for name, text in _GAUGES.items()}
        self._problem = Flags(gauge("problem", "1 for each of those faults.", "text"))
        self._missing = Flags(gauge("partials_missing", "1 if a core leaves them out.", "core"))
        self._twins = Flags(gauge("twin", "1 for an identity that runs on two daemons.", "twin"))
        self._radios = Flags(gauge("radio", "1 for each radio of this router.", "address"))
        self._mute = Flags(gauge("link_mute", "1 if a link passes no data.", "peer", "backend"))
        self._unproven = Flags(gauge("link_unproven", "1 for a nameless sae peer.", "peer"))
        self._rates = gauge("link_rate_mbps", "The rate towards a peer.", "peer")

    def count(self, event: events.Event) -> None:
        match event:
            case events.Exchanged(outcome, seconds):
                self._exchanges.labels(outcome).inc()
                if outcome == "success":
                    self._latency.observe(seconds)
            case events.Replied(core, seconds):
                self._reply.labels(core).observe(seconds)
            case events.Served(kind):
                self._served.labels(kind).inc()
            case events.Dropped(reason):
                self._refused.labels(reason).inc()
            case events.BadPartial(core):
                self._bad.labels(core).inc()
            case events.Send() | events.Broadcast() | events.Relayed() | events.Adopted():
                pass
            case _:
                assert_never(event)

    def show(self, router: Router, now: float) -> None:
        status = router.status(now)
        for each in ("core", "generic"):
            self._role.labels(each).set(each == router.role)
        manifest = router.manifest.body if router.manifest else None
        values = (status.position or BOOTSTRAP)._asdict() | {
            "key_material_seconds": status.seconds_left,
            "manifest_version": status.manifest_version,
            "cores": len(manifest.cores) if manifest else 0,
            "threshold": manifest.threshold if manifest else 0,
            "cores_reachable": status.cores_reachable,
            "quorum_reachable": bool(status.quorum),
            "has_share": status.has_share,
            "clock_settled": status.settled,
            "problems": len(status.problems),
            "revocation_grace_seconds": router.grace_left(now),
            "revocations_fill": manifest.revocations_fill if manifest else 0,
        }
        for name, gauge in self._gauges.items():
            gauge.set(values[name])
        self._problem.show((text,) for text in status.problems)
        self._missing.show((core,) for core in status.missing_cores)
        self._twins.show((name,) for name in status.twins)

    def show_tests(self, links: Links) -> None:
        tested = [(link, link.backend) for link in links.links if link.backend]
        self._radios.show((address,) for address in links.macs)
        self._mute.show((link.peer, backend) for link, backend in tested if link.mute)
        self._unproven.show((link.peer,) for link, _ in tested if not (link.member or link.mute))

    def show_links(self, links: Links) -> None:
        self._rates.clear()
        for link in sorted(links.links, key=lambda each: each.rate_mbps or 0):
            if link.rate_mbps:
                self._rates.labels(link.peer).set(link.rate_mbps)
