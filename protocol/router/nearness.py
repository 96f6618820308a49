"""Which cores are nearest to this router, by how fast each has answered it.

Until it has timed them all, a router goes by the order of its last run, or else by the
controller's. With neither, any order is as good as another, and each router has its own.
"""

import random
from collections import defaultdict, deque
from collections.abc import Collection, Mapping, Sequence
from statistics import median_low

from ..wire import envelope

# The fastest of this many answers is a core's distance, so one slow answer changes nothing.
ANSWERS_KEPT = 4
# Cores count as equally near if their delays differ by less than this share.
TIE = 0.1
# Added to each delay, so that a millisecond of noise between two very near cores is a tie too.
NOISE_SECONDS = 0.01
# One spare core is timed once in about this many checks of the time, or sooner if the order is a
# guess. On the default schedule that is within the life of the last connection's TLS ticket.
CHECKS_PER_PROBE, CHECKS_PER_PROBE_WHILE_GUESSING = 9, 2


def nearest_first(asker: str, delays: Mapping[str, float], tie: float = 1e-6) -> list[str]:
    """Each asker breaks ties in its own way, so that equally near cores share the load."""

    def weighed(core: str) -> float:
        lot = int.from_bytes(envelope.digest(f"{asker} {core}".encode())[:4]) / 2**32
        return delays[core] * (1 + tie * lot)

    return sorted(delays, key=weighed)


class Nearness:
    """The delays of the cores' last answers, and the order that follows from them."""

    def __init__(self, name: str, last_run: Sequence[str]) -> None:
        self._name = name
        self._delays: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=ANSWERS_KEPT))
        self._timed_at: dict[str, float] = {}
        self._probe_at: float | None = None
        self.measured = tuple(last_run)
        """The cores as they were last ranked by their delays. It is kept across a restart."""
        self.advised: Sequence[str] = ()
        """The cores as the controller has ranked them."""

    def note(self, core: str, seconds: float, now: float) -> None:
        self._delays[core].append(seconds)
        self._timed_at[core] = now

    def keep_only(self, cores: Collection[str]) -> None:
        for core in self._delays.keys() - {*cores}:
            del self._delays[core], self._timed_at[core]

    def rank(self, cores: Sequence[str], threshold: int, failing: Collection[str]) -> list[str]:
        """The `failing` may never have been timed, and are not waited for."""
        if all(core in self._delays or core in failing for core in cores):
            # A core in use keeps its place in a tie, since a change costs a handshake.
            in_use = self._presumed(cores)[:threshold]
            delays = {
                core: (min(self._delays[core]) + NOISE_SECONDS) * (1 - TIE * (core in in_use))
                for core in cores
                if core in self._delays
            }
            untimed = [core for core in self._presumed(cores) if core not in delays]
            self.measured = (*nearest_first(self._name, delays, TIE), *untimed)
        return self._presumed(cores)

    def usual(self, cores: Collection[str]) -> float | None:
        """How long the slowest of these usually takes, or None if one was never timed."""
        if not all(core in self._delays for core in cores):
            return None
        return max((median_low(self._delays[core]) for core in cores), default=None)

    def probe(self, spares: Sequence[str], check_seconds: float, now: float) -> list[str]:
        """The spare that was timed longest ago, if it is time to see whether it has come nearer."""
        is_due = self._probe_at is not None and now >= self._probe_at
        if is_due or self._probe_at is None:
            is_guess = not ({*spares} <= {*self.measured, *self.advised})
            checks = CHECKS_PER_PROBE_WHILE_GUESSING if is_guess else CHECKS_PER_PROBE
            self._probe_at = now + checks * check_seconds * random.uniform(0.5, 1.5)
        return sorted(spares, key=lambda core: self._timed_at.get(core, -1e12))[:is_due]

    def _presumed(self, cores: Sequence[str]) -> list[str]:
        told = self.advised if {*self.measured} != {*cores} == {*self.advised} else self.measured
        known = [core for core in dict.fromkeys(told) if core in cores]
        return known + nearest_first(self._name, {c: 1 for c in cores if c not in known})
