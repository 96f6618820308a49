"""What `meshkey watch` says, and what Prometheus sees of it."""

from prometheus_client import CollectorRegistry, Counter, Gauge, start_http_server

from ...host.errors import OperationError
from ..mesh.survey import Survey
from ..mesh.watching import Decision

_CHANGES = ("dead_core", "lost_share", "unfinished", "gain")
ON_THE_ROOT_KEY = (
    "this runs on the root key, whose thief would own the mesh. On a machine that is always on, "
    "use a delegate: `meshkey delegate NAME --can tend --out DIR`"
)
SAYINGS = {
    "steady": "All is steady.",
    "waiting": "A core is silent or failing, or a better placement is in sight. Waiting to see.",
    "no_service": "There is no service yet: run `meshkey apply`.",
    "no_quorum": "No quorum answers. Nothing is changed without one: see `meshkey status`.",
    "forked": "Routers hold manifests from two controllers: see `meshkey status`.",
    "dead_core": "A core stays dead, or does not sign.",
    "lost_share": "A core has lost its share.",
    "unfinished": "An earlier command has left something to do.",
    "gain": "Another placement is better, and has stayed so.",
}


class WatchMetrics:
    def __init__(self) -> None:
        self._registry = CollectorRegistry()

        def counter(name: str, text: str, label: str) -> Counter:
            return Counter(f"meshkey_watch_{name}", text, [label], registry=self._registry)

        def gauge(name: str, text: str) -> Gauge:
            return Gauge(f"meshkey_watch_{name}", text, registry=self._registry)

        self.rounds = counter("rounds", "Surveys, by what came of them.", "outcome")
        self.changes = counter("changes", "Changes made.", "reason")
        self._spare = gauge("spare_cores", "How many more cores can be lost.")
        self._silent = gauge("silent_routers", "Routers that did not answer.")
        self._gain = gauge("gain_ratio", "What moving cores would save.")
        self.rounds.labels("failed")
        for reason in _CHANGES:
            self.changes.labels(reason)

    def serve(self, host: str, port: int) -> None:
        try:
            start_http_server(port, host, self._registry)
        except (OSError, UnicodeError) as error:
            raise OperationError(f"no metrics on {host}:{port}: {error}") from None

    def show(self, survey: Survey, decision: Decision) -> None:
        self._spare.set(decision.spare_cores)
        self._silent.set(len(survey.silent))
        self._gain.set(decision.gain)
