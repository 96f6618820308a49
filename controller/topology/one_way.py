"""Which links work one way only. A radio that is down says nothing of a cable beside it."""

from array import array

import numpy as np
from numpy.typing import NDArray

from .meshmap import pair_keys

# Further types of link count as having none.
_MOST_KINDS = 256


class OneWayFinder:
    """It is told of each direction as it is read. Routers are given by number."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {"": 0}
        self._kinds, self._failing = array("B"), array("i")

    def note_working(self, kind: str | None) -> None:
        self._kinds.append(self._number(kind) if kind else 0)

    def note_failing(self, source: int, target: int, kind: str | None) -> None:
        self._failing.extend((source, target, self._number(kind) if kind else 0))

    def find(self, ends: "array[int]") -> NDArray[np.bool_]:
        """For each working link, of which these are the `ends`, whether all its ways back fail."""
        if not self._failing:
            return np.zeros(len(ends) // 2, dtype=bool)
        sources, targets = np.frombuffer(ends, dtype=np.int32).reshape(-1, 2).T
        kinds = np.frombuffer(self._kinds, dtype=np.uint8)
        *failing, failing_kinds = np.frombuffer(self._failing, dtype=np.int32).reshape(-1, 3).T
        no_way = np.setdiff1d(
            pair_keys(*failing) * _MOST_KINDS + failing_kinds,
            pair_keys(sources, targets) * _MOST_KINDS + kinds,
        )
        return np.isin(pair_keys(targets, sources) * _MOST_KINDS + kinds, no_way)

    def _number(self, kind: str) -> int:
        if len(self._numbers) < _MOST_KINDS:
            self._numbers.setdefault(kind, len(self._numbers))
        return self._numbers.get(kind, 0)
