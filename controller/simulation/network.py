"""A map as the channel sees it: numbered routers, link rates, routes, and who hears whom."""

import itertools
import statistics
from functools import reduce
from operator import or_

import networkx as nx
import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from ..placement import largest_component
from ..topology.costs import MS_AT_ONE_MBPS

SENSE_METRES = 550.0
# For a map that has costs but no rates: the middle of 802.11a's range.
MEDIAN_MBPS = 24.0

Route = tuple[int, ...]


class Network:
    """The connected part of `graph` that is `around` a router, or else the largest.

    A set of routers is an int, with one bit for each.
    """

    def __init__(
        self,
        graph: nx.DiGraph,
        *,
        around: str | None = None,
        hops: bool = False,
        sense_metres: float = SENSE_METRES,
        median_mbps: float = MEDIAN_MBPS,
    ) -> None:
        self.names: list[str] = (
            sorted({around, *nx.descendants(graph, around)}) if around else largest_component(graph)
        )
        self.numbers = {name: number for number, name in enumerate(self.names)}
        costs = [
            {self.numbers[to]: link["cost"] for to, link in graph[name].items() if to in self}
            for name in self.names
        ]
        self.rates_known = graph.graph["unit"] == "ms"
        scale = MS_AT_ONE_MBPS
        if not self.rates_known and any(costs):
            scale = median_mbps * statistics.median(c for each in costs for c in each.values())
        # Sender -> receiver -> Mbit/s.
        self.rates: list[dict[int, float]] = [
            {to: scale / cost for to, cost in each.items()} for each in costs
        ]
        self.positions: dict[int, tuple[float, float]] = {
            number: (graph.nodes[name]["x"], graph.nodes[name]["y"])
            for number, name in enumerate(self.names)
            if "x" in graph.nodes[name]
        }
        self.senses = self._senses(sense_metres)
        weight = None if hops else "cost"
        self._there = nx.to_scipy_sparse_array(graph, self.names, dtype=float, weight=weight)
        self._trees: dict[int, tuple[NDArray[np.int32], NDArray[np.int32]]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self.numbers

    def routes(self, router: int, core: int) -> tuple[Route, Route]:
        """The shortest way to `core`, and the shortest way back."""
        if core not in self._trees:
            inward, outward = (
                dijkstra(links, indices=core, return_predecessors=True)[1]
                for links in (self._there.T, self._there)
            )
            self._trees[core] = inward, outward
        inward, outward = self._trees[core]
        return _climb(inward, router), _climb(outward, router)[::-1]

    def round_trip_ms(self, router: int, core: int, sizes: tuple[int, int]) -> float:
        """The paper's equation (2), for this many bytes there and back."""
        return sum(
            size * 8e-3 / self.rates[a][b]
            for size, route in zip(sizes, self.routes(router, core), strict=True)
            for a, b in itertools.pairwise(route)
        )

    def _senses(self, metres: float) -> list[int]:
        """Who is within `metres` of each router or, if either has no position, within two hops."""
        near = [{number, *each} for number, each in enumerate(self.rates)]
        one_hop = [_bits(each) for each in near]
        senses = [reduce(or_, (one_hop[other] for other in each)) for each in near]
        if self.positions:
            placed, tree = np.array(list(self.positions)), KDTree(list(self.positions.values()))
            unplaced = ~_bits(set(self.positions))
            for number, position in self.positions.items():
                in_range = np.zeros(len(self.names), dtype=bool)
                in_range[placed[tree.query_ball_point(position, metres)]] = True
                heard = int.from_bytes(np.packbits(in_range, bitorder="little").tobytes(), "little")
                senses[number] = senses[number] & unplaced | heard
        return senses


def _bits(numbers: set[int]) -> int:
    return sum(1 << each for each in numbers)


def _climb(parents: NDArray[np.int32], start: int) -> Route:
    route = [start]
    while (parent := int(parents[route[-1]])) >= 0:
        route.append(parent)
    return tuple(route)
