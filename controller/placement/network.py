"""The part of a graph that is planned, as numbered routers and the distances between them.

Routers are numbered in the order of their names, and nothing later sees the order in which the
graph was built. That is why the same map gives the same plan, whatever the order of its lines.
"""

from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ...host.errors import InputError
from ..topology.graph import MS_AT_ONE_MBPS, check_value, is_usable

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Router = Any
"""A node of the graph: a string in every map that is read from a file."""

# Sums of the same costs in another order differ by rounding, and count as equal.
SLACK = 1 + 1e-10
MAX_ROUTERS = 200_000
MAX_CACHED_DISTANCES = 8_000_000


def largest_component(graph: nx.Graph) -> list[Router]:
    """The routers of the largest connected part, in order. A tie goes to the first name."""
    return min(_components(graph), key=lambda part: (-len(part), str(part[0])), default=[])


def _components(graph: nx.Graph) -> list[list[Router]]:
    find = nx.weakly_connected_components if graph.is_directed() else nx.connected_components
    return [sorted(part, key=str) for part in find(graph)]


def check_known(graph: nx.Graph, name: Router, purpose: str) -> None:
    if name not in graph:
        alike = get_close_matches(str(name), [str(each) for each in graph], 1, 0.75)
        hint = f"; did you mean {alike[0]!r}?" if alike else ""
        raise InputError(f"cannot {purpose} {name!r}: there is no such router{hint}")


class Network:
    """The routers of one component, by number, with their distances computed on demand."""

    def __init__(self, graph: nx.Graph, *, hops: bool = False, component: Router = None) -> None:
        if len(graph) > MAX_ROUTERS:
            raise InputError(f"{len(graph):,} routers are more than the limit of {MAX_ROUTERS:,}")
        if component is None:
            self.names = largest_component(graph)
        else:
            check_known(graph, component, "plan the component of")
            self.names = next(part for part in _components(graph) if component in part)
        self.graph = graph
        self.size = len(self.names)
        self.numbers = {name: number for number, name in enumerate(self.names)}
        attribute = None if hops else _cost_attribute(graph)
        self.unit: str = {None: "hops", "rate_mbps": "ms"}.get(attribute) or graph.graph.get(
            "unit", "cost"
        )
        self.links = self._cost_matrix(attribute)
        back = self.links.T.tocsr()
        self._back = back if (back != self.links).nnz else None
        self._rows: dict[int, Floats] = {}

    def rows(self, routers: Sequence[int]) -> Floats:
        """From each of `routers` to all: the mean of the shortest paths there and back."""
        if len(self._rows) * self.size > MAX_CACHED_DISTANCES:
            self._rows = {each: self._rows[each].copy() for each in routers if each in self._rows}
        if new := [each for each in routers if each not in self._rows]:
            found = dijkstra(self.links, indices=new)
            if self._back is not None:
                found = (found + dijkstra(self._back, indices=new)) / 2
            self._rows.update(zip(new, found, strict=True))
        return np.array([self._rows[each] for each in routers]).reshape(-1, self.size)

    def delays(self, cores: Sequence[int], rank: int) -> Floats:
        """Each router's distance to its `rank`-th nearest core."""
        delays: Floats = np.sort(self.rows(cores), axis=0)[rank - 1]
        return delays

    def paths(self, source: int, targets: Sequence[int]) -> list[list[int]]:
        _, before = dijkstra(self.links, indices=source, return_predecessors=True)
        paths = [[target] for target in targets]
        for path in paths:
            while path[0] != source:
                path.insert(0, int(before[path[0]]))
        return paths

    def marks(self, attribute: str) -> list[Any]:
        return [self.graph.nodes[name].get(attribute) for name in self.names]

    def _cost_matrix(self, attribute: str | None) -> csr_array:
        """The cheapest of parallel links counts, and a link given once holds both ways."""
        links = [
            (self.numbers[source], self.numbers[target], data.get(attribute))
            for source, target, data in self.graph.edges(self.names, data=True)
            if source != target
        ]
        sources = np.array([link[0] for link in links], dtype=np.int64)
        targets = np.array([link[1] for link in links], dtype=np.int64)
        costs = np.ones(len(links)) if attribute is None else self._costs(links, attribute)
        guessed = np.repeat([False, self.graph.is_directed()], len(links))
        pairs = np.concatenate([sources * self.size + targets, targets * self.size + sources])
        costs = np.tile(costs, 2)
        order = np.lexsort((costs, guessed, pairs))
        pairs, first = np.unique(pairs[order], return_index=True)
        ends = np.array(np.divmod(pairs, max(self.size, 1)), dtype=np.int32)
        return csr_array((costs[order][first], tuple(ends)), shape=(self.size, self.size))

    def _costs(self, links: list[tuple[int, int, Any]], attribute: str) -> Floats:
        for source, target, value in links:
            if not is_usable(value):
                where = f"the link from {self.names[source]!r} to {self.names[target]!r}"
                check_value(value, attribute, where)
        values = np.array([link[2] for link in links], dtype=float)
        return MS_AT_ONE_MBPS / values if attribute == "rate_mbps" else values


def _cost_attribute(graph: nx.Graph) -> str | None:
    for attribute in ("cost", "rate_mbps", "weight"):
        if any(attribute in data for _, _, data in graph.edges(data=True)):
            return attribute
    return None
