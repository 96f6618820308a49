"""When `meshkey watch` changes a mesh: for a lasting cause, and never without a quorum.

A watcher that hears no quorum may itself be on the wrong side of a partition, where a fresh key
would split the mesh. That decision is left to a person.
"""

from collections import defaultdict
from dataclasses import dataclass

from .changes import ChangeRequest, holders, moved_cores
from .gains import Gains
from .inventory import Inventory
from .survey import Survey

STRIKE_SECONDS = 86400.0


@dataclass(frozen=True)
class Policy:
    """How long `watch` waits before it acts."""

    dead_seconds: float
    gain: float
    """The share of the worst distance that a move must save."""
    gain_seconds: float


@dataclass(frozen=True)
class Decision:
    """What one round has found, and the change to make if one is due."""

    reason: str
    request: ChangeRequest | None = None
    spare_cores: int = 0
    gain: float = 0.0


class Watcher:
    """Remembers since when each fault has lasted, and decides when to act on it."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._silent_since: dict[str, float] = {}
        self._rival: tuple[tuple[str, ...], float] | None = None
        self._strikes: dict[str, list[float]] = defaultdict(list)
        self._lost_under: dict[str, int] = {}

    def note_failure(self, name: str, now: float) -> None:
        """A ceremony has stopped because of this router."""
        self._strikes[name].append(now)

    def judge(self, inventory: Inventory, survey: Survey, now: float) -> Decision:
        rival, self._rival = self._rival, None
        if survey.manifest is None:
            return Decision("no_service")
        manifest, failing = survey.manifest.body, survey.signing.failing
        spare = len(holders(survey)) - manifest.threshold
        if spare < 0 or survey.is_forked:
            self._silent_since = {}
            return Decision("no_quorum" if spare < 0 else "forked", None, spare)
        # A revoked core counts as gone at once. Any other gets time to come back.
        gone = tuple(n for n in manifest.core_names if n not in survey.reports or n in failing)
        silent = [name for name in gone if name not in inventory.state.revoked]
        self._silent_since = {name: self._silent_since.get(name, now) for name in silent}
        if silent:
            # A change replaces every silent core, so each must have had its time to return.
            dead = now - max(self._silent_since.values()) >= self._policy.dead_seconds
            request = ChangeRequest(dead=gone, avoid=self._unfit(now)) if dead else None
            return Decision("dead_core" if dead else "waiting", request, spare)
        if not gone and (shareless := set(manifest.core_names).difference(holders(survey))):
            for name in shareless:
                if (
                    self._lost_under.get(name) != manifest.version
                ):  # Each share that it loses counts once.
                    self._lost_under[name] = manifest.version
                    self.note_failure(name, now)
            unfit = self._unfit(now)
            request = ChangeRequest(
                refresh={*manifest.core_names}.isdisjoint(unfit), dead=(), avoid=unfit
            )
            return Decision("lost_share", request, spare)
        revoked = inventory.unrevoked or inventory.exposed_to or inventory.perhaps_exposed_to
        if (
            inventory.state.retiring
            or inventory.undo
            or revoked
            or moved_cores(inventory, manifest)
        ):
            return Decision("unfinished", ChangeRequest(dead=gone, avoid=self._unfit(now)), spare)
        return self._weigh(inventory, survey, rival, now, spare)

    def _unfit(self, now: float) -> tuple[str, ...]:
        """Routers that have twice in a day lost a share or stopped a ceremony."""
        for times in self._strikes.values():
            times[:] = [each for each in times[-2:] if now - each < STRIKE_SECONDS]
        return tuple(sorted(name for name, times in self._strikes.items() if len(times) > 1))

    def _weigh(
        self,
        inventory: Inventory,
        survey: Survey,
        rival: tuple[tuple[str, ...], float] | None,
        now: float,
        spare: int,
    ) -> Decision:
        """Move cores only if one and the same placement has been better in every round.

        When rates merely fluctuate, the best placement keeps changing, and so none lasts.
        """
        assert survey.manifest is not None
        today, t = survey.core_names, survey.manifest.body.threshold
        gains = Gains(inventory, survey, self._unfit(now))
        if not gains.can_compare:
            return Decision("steady", None, spare)
        if rival is None or (gain := gains.of(rival[0])) <= self._policy.gain:
            rival = (gains.best(), now)
            gain = gains.of(rival[0])
        if gain <= self._policy.gain:
            return Decision("steady", None, spare, gain)
        if now - rival[1] >= self._policy.gain_seconds:
            return Decision(
                "gain", ChangeRequest(size=(len(today), t), cores=rival[0], dead=()), spare, gain
            )
        self._rival = rival
        return Decision("waiting", None, spare, gain)
