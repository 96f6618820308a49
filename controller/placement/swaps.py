"""Local search: swap one core for another router, scoring every possible swap at once.

A demand that stays unmet weighs more at each step, which pushes the search out of dead ends. All
scores are whole numbers, so they are exact, and the same on every machine.
"""

import random
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..topology.meshmap import Floats
from .deadline import Deadline
from .demands import Counts
from .network import Flags


class Shortfall:
    """By how much the placements of some walks fall short of a table of demands."""

    def __init__(self, reach: Flags, need: Counts, walks: int) -> None:
        self._reach = reach.astype(np.float32)
        self._need = need.astype(np.float32)
        self._weights = np.ones((walks, 1, len(need)), dtype=np.float32)

    def unmet(self, cores: Counts) -> Flags:
        """[walk, row]: do the walk's cores fail the row? If so, it weighs more from now on."""
        held = self._reach.T[cores]
        short = self._need - held.sum(axis=1, keepdims=True)
        self._without = np.maximum(short + held, 0)
        unmet: Flags = short > 0
        self._weights += unmet
        return unmet[:, 0]

    def after_swaps(self, entering: Counts | slice = slice(None)) -> NDArray[np.float32]:
        """[walk, i, j]: the weighted shortfall, were j to replace core i of the last `unmet`."""
        made_up = (np.sign(self._without) * self._weights) @ self._reach[:, entering]
        after: NDArray[np.float32] = self._without @ self._weights.mT - made_up
        return after


def repair(
    reach: Flags, need: Counts, start: Sequence[int], steps: int, deadline: Deadline
) -> list[int] | None:
    """Cores near `start` that meet the demands. None proves nothing."""
    if (reach.sum(axis=1) < need).any():
        return None
    rng, shortfall, cores = random.Random(0), Shortfall(reach, need, 1), np.array(start)
    moved_at = np.zeros(reach.shape[1])
    for step in range(1, steps + 1):
        deadline.check()
        (unmet,) = shortfall.unmet(cores[None])[0].nonzero()
        if not len(unmet):
            return [int(each) for each in cores]
        helpful = reach[unmet[rng.randrange(len(unmet))]].copy()
        helpful[cores] = False
        (entering,) = helpful.nonzero()
        # A tie goes to whichever routers have been left alone longest; the last swap stands.
        age: Floats = np.where(moved_at == step - 1, 1e9 * (step > 1), moved_at / (2 * steps))
        scores = shortfall.after_swaps(entering)[0] + age[cores, None] + age[entering]
        place, choice = divmod(int(scores.argmin()), len(entering))
        moved_at[[cores[place], entering[choice]]] = step
        cores[place] = entering[choice]
    return None
