"""Distances, worked out for one router at a time, when first needed."""

from collections.abc import Sequence

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra

Floats = NDArray[np.float64]


class Distances:
    """The mean of the shortest path there and the shortest path back, between router numbers."""

    def __init__(self, graph: nx.DiGraph, names: Sequence[str], *, hops: bool) -> None:
        weight = None if hops else "cost"
        self._there = nx.to_scipy_sparse_array(graph, names, dtype=float, weight=weight)
        self._back = self._there.T.tocsr()
        self._rows: dict[int, Floats] = {}
        self.size = len(names)

    def rows(self, routers: Sequence[int]) -> Floats:
        if new := [each for each in routers if each not in self._rows]:
            both = dijkstra(self._there, indices=new) + dijkstra(self._back, indices=new)
            self._rows.update(zip(new, both / 2, strict=True))
        return np.array([self._rows[each] for each in routers])

    def delays(self, cores: Sequence[int], threshold: int) -> Floats:
        """Each router's distance to its t-th nearest core."""
        delays: Floats = np.sort(self.rows(cores), axis=0)[threshold - 1]
        return delays
