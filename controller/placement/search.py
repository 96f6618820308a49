"""The exact optimum, by a search on the radius.

Each step asks for cores that serve every router within less than the best radius so far. Swaps
answer that quickly while it is easy, in strides that shrink. When they fail, an integer program
either finds such cores or proves that there are none, and then the best so far is optimal.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...host.errors import InputError
from .cover import find_cover, might_cover
from .deadline import Deadline, OutOfTime
from .demands import Demands
from .network import SLACK, Network
from .rules import Rules
from .swaps import repair

Progress = Callable[[float], None]
"""Told the largest distance of each better placement."""

# Fractions of the best radius that swaps try to gain, before the least gain will do.
STRIDES = (1 / 8, 1 / 64)
SWAPS_PER_CORE = 3


class Search:
    """From its making on, `cores` obey the rules, and the optimum lies from `lower` to `upper`."""

    def __init__(
        self, network: Network, rules: Rules, rank: int, progress: Progress | None = None
    ) -> None:
        self.demands = Demands(network, rules, rank)
        self._network, self._rules, self._rank, self._progress = network, rules, rank, progress
        self.cores = self._fill([])
        self.lower, self.upper = 0.0, math.inf
        if not self._get_below(math.inf, Deadline(), exact=True):
            raise InputError(_blame(network, rules))

    def run(self, deadline: Deadline) -> None:
        try:
            self._descend(deadline.share(0.8))
            self.lower = self.upper
        except OutOfTime:
            self._raise_bound(deadline)

    def _descend(self, deadline: Deadline) -> None:
        for stride in STRIDES:
            while self._get_below(self.upper * (1 - stride), deadline, exact=False):
                pass
        while self._get_below(self.upper / SLACK, deadline, exact=True):
            pass

    def _get_below(self, radius: float, deadline: Deadline, *, exact: bool) -> bool:
        if radius == 0:
            return False
        n = self._rules.cores
        cores: list[int] | None = self.cores
        while cores is not None:
            reach, need = self.demands.table(radius)
            cores = repair(reach, need, cores, SWAPS_PER_CORE * n, deadline)
            if cores is None and exact:
                some = find_cover(reach, need, n, deadline)
                cores = None if some is None else self._fill(some)
            if cores is not None and self.demands.accept(cores, radius):
                self.cores = cores
                self.upper = float(self._network.delays(cores, self._rank).max())
                if self._progress:
                    self._progress(self.upper)
                return True
        return False

    def _fill(self, cores: list[int]) -> list[int]:
        """Add cores until there are n, each as near as can be to the router then worst off."""
        nearest = np.full((self._rank, self._network.size), np.inf)
        added = cores
        while len(cores) < self._rules.cores:
            nearest = np.sort(np.vstack([nearest, self._network.rows(added)]), axis=0)[: self._rank]
            (row,) = self._network.rows([int(nearest[min(len(cores), self._rank) - 1].argmax())])
            row[cores] = row[~self._rules.allowed] = np.inf
            added = [int(row.argmin())]
            cores = cores + added
        return cores

    def _raise_bound(self, deadline: Deadline) -> None:
        """The optimum is above each radius for which even fractions of cores would not do."""
        self.demands.accept(self.cores, self.upper / SLACK)  # makes the worst router critical
        distances = self.demands.distances[:, self._rules.allowed]
        self.lower = float(np.sort(distances)[:, self._rank - 1].max())
        radii = np.unique(distances[(distances >= self.lower) & (distances < self.upper / SLACK)])
        radii = np.append(radii, self.upper)
        low, high = 0, len(radii) - 1
        with suppress(OutOfTime):
            while low < high:
                middle = (low + high) // 2
                table = self.demands.table(radii[middle] * SLACK + math.ulp(0))
                if might_cover(*table, self._rules.cores, deadline):
                    high = middle
                else:
                    low = middle + 1
        self.lower = float(radii[low])


def _blame(network: Network, rules: Rules) -> str:
    culprits = next(some.rules for some in rules.subsets() if not _possible(network, some))
    together = " and ".join(f"{rule.text} ({rule.room})" for rule in culprits)
    return f"{rules.cores} cores cannot be placed with {together}"


def _possible(network: Network, rules: Rules) -> bool:
    demands = Demands(network, rules, 1)
    while (some := find_cover(*demands.table(math.inf), rules.cores, Deadline())) is not None:
        spare = [int(each) for each in np.flatnonzero(rules.allowed) if each not in some]
        if demands.accept((some + spare)[: rules.cores], math.inf):
            return True
    return False
