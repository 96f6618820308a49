"""When `meshkey watch` changes a mesh: for a lasting cause, and never without a quorum.

A watcher that hears no quorum may itself be on the wrong side of a partition, where a fresh key
would split the mesh. That decision is left to a person.
"""

from dataclasses import dataclass

from ..placement import evaluate, largest_component, place
from ..topology.formats import from_netjson
from .changes import Wish, holders
from .inventory import marked_map
from .office import Office
from .stock import is_forked
from .survey import Survey


@dataclass(frozen=True)
class Policy:
    dead_seconds: float
    gain: float
    """The share of the worst distance that a move must save."""
    gain_seconds: float


@dataclass(frozen=True)
class Verdict:
    reason: str
    wish: Wish | None = None
    spare_cores: int = 0
    gain: float = 0.0


class Watcher:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._silent_since: dict[str, float] = {}
        self._rival: tuple[tuple[str, ...], float] | None = None

    def judge(self, office: Office, survey: Survey, now: float) -> Verdict:
        rival, self._rival = self._rival, None
        if survey.manifest is None:
            return Verdict("no_service")
        manifest = survey.manifest.body
        spare = len(holders(survey)) - manifest.threshold
        if spare < 0 or is_forked(survey.manifests):
            self._silent_since = {}
            return Verdict("no_quorum" if spare < 0 else "forked", None, spare)
        # A revoked core is not asked, and is not waited for.
        gone = tuple(name for name in manifest.core_names if name not in survey.reports)
        silent = [name for name in gone if name in survey.silent]
        self._silent_since = {name: self._silent_since.get(name, now) for name in silent}
        if silent:
            # A change replaces every silent core, so each must have had its time to return.
            dead = now - max(self._silent_since.values()) >= self._policy.dead_seconds
            wish = Wish(dead=gone) if dead else None
            return Verdict("dead_core" if dead else "waiting", wish, spare)
        if not gone and len(holders(survey)) < len(manifest.cores):
            return Verdict("lost_share", Wish(refresh=True, dead=()), spare)
        if office.state.retiring or office.unrevoked or office.exposed_to:
            return Verdict("unfinished", Wish(dead=gone), spare)
        return self._weigh(office, survey, rival, now, spare)

    def _weigh(
        self,
        office: Office,
        survey: Survey,
        rival: tuple[tuple[str, ...], float] | None,
        now: float,
        spare: int,
    ) -> Verdict:
        """One and the same placement must win every round. Noise has a new winner each time."""
        assert survey.manifest is not None
        today, t = survey.manifest.body.core_names, survey.manifest.body.threshold
        limits, graph = office.state.limits, from_netjson(marked_map(office, survey))
        linked = set(largest_component(graph))
        if not linked.issuperset(today):
            return Verdict("steady", None, spare)

        def worst(cores: tuple[str, ...] | list[str]) -> float:
            # No time is given for the comparison with the optimum, which is not needed here.
            return evaluate(graph, cores, t, survive=limits.survive, time_limit=0).max_cost

        cost = worst(today)

        def gain_of(cores: tuple[str, ...]) -> float:
            return 1 - worst(cores) / cost if cost and linked.issuperset(cores) else 0.0

        if rival is None or (gain := gain_of(rival[0])) <= self._policy.gain:
            moves = len(today) if limits.max_moves is None else limits.max_moves
            best = place(
                graph,
                len(today),
                t,
                keep=today,
                max_moves=moves,
                survive=limits.survive,
                time_limit=limits.time_limit,
            )
            rival = (tuple(best.cores), now)
            gain = gain_of(rival[0])
        if gain <= self._policy.gain:
            return Verdict("steady", None, spare, gain)
        if now - rival[1] >= self._policy.gain_seconds:
            return Verdict("gain", Wish(size=(len(today), t), cores=rival[0], dead=()), spare, gain)
        self._rival = rival
        return Verdict("waiting", None, spare, gain)
