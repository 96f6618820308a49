"""The rules that turn a list of links into a graph, whatever format they came in."""

import math

import networkx as nx

from ...agent.errors import InputError

# A link costs the time that 1000 bytes take on it: 8 kbit at 1 Mbit/s is 8 ms.
MS_AT_ONE_MBPS = 8.0
VALUE_RANGE = (1e-9, 1e12)


class GraphBuilder:
    def __init__(self, unit: str) -> None:
        self._graph = nx.DiGraph(unit=unit, warnings=[])

    def warn(self, text: str) -> None:
        self._graph.graph["warnings"].append(text)

    def add_router(self, name: str) -> None:
        if not name or not name.isprintable():
            raise InputError(f"{name!r} cannot name a router")
        self._graph.add_node(name)

    def add_link(self, source: str, target: str, cost: float, where: str) -> None:
        """Of parallel links the cheapest counts. Self-loops are ignored."""
        check_value(cost, "cost", where)
        self.add_router(source)
        self.add_router(target)
        known = self._graph.get_edge_data(source, target, {"cost": math.inf})["cost"]
        if source != target and cost < known:
            self._graph.add_edge(source, target, cost=cost)

    def add_rate(self, source: str, target: str, rate: float | None, where: str) -> None:
        if rate is None or rate == 0:
            self.add_router(source)
            self.add_router(target)
            self.warn(f"{where}: {source} -> {target} has no rate, so it is not a usable link")
        else:
            check_value(rate, "rate", where)
            self.add_link(source, target, MS_AT_ONE_MBPS / rate, where)

    def finish(self) -> nx.DiGraph:
        """A link given once holds both ways."""
        for source, target, cost in list(self._graph.edges(data="cost")):
            if not self._graph.has_edge(target, source):
                self._graph.add_edge(target, source, cost=cost)
        return self._graph


def check_value(value: float, what: str, where: str) -> None:
    if not VALUE_RANGE[0] <= value <= VALUE_RANGE[1]:
        raise InputError(f"{where}: the {what} must be from 1e-9 to 1e12, not {value:g}")
