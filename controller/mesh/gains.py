"""What moving cores would gain: the share of the worst distance to a quorum that it saves."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property

import networkx as nx

from ..placement import evaluate, largest_component, place
from .charters import candidates
from .inventory import Inventory
from .live_map import as_graph, marked_map
from .survey import Survey


class Gains:
    """Compares placements of today's size on the links that both ends report."""

    def __init__(self, inventory: Inventory, survey: Survey, unfit: Collection[str] = ()) -> None:
        assert survey.manifest is not None
        self._today, self._threshold = survey.core_names, survey.manifest.body.threshold
        self._limits = inventory.state.limits
        self._graph = _witnessed(as_graph(marked_map(inventory, survey)))
        barred = () if inventory.keys.is_root else self._graph.nodes - {*candidates(inventory)}
        for name in self._graph.nodes & {*unfit, *barred, *inventory.liars}:
            self._graph.nodes[name]["no_core"] = True
        self._linked = set(largest_component(self._graph))
        self.can_compare = not survey.contested and self._linked.issuperset(self._today)
        """False while a core is off the map, or two routers claim one MAC address."""

    @cached_property
    def worst_today(self) -> float:
        return self.worst(self._today)

    def worst(self, cores: Sequence[str]) -> float:
        # No time is given for the comparison with the optimum, which is not needed here.
        survive = self._limits.survive
        return evaluate(self._graph, cores, self._threshold, survive=survive, time_limit=0).max_cost

    def of(self, cores: Sequence[str]) -> float:
        comparable = self.worst_today and self._linked.issuperset(cores)
        return 1 - self.worst(cores) / self.worst_today if comparable else 0.0

    def best(self, seconds: float = math.inf) -> tuple[str, ...]:
        limits, today = self._limits, self._today
        plan = place(
            self._graph,
            len(today),
            self._threshold,
            keep=today,
            max_moves=len(today) if limits.max_moves is None else limits.max_moves,
            survive=limits.survive,
            time_limit=min(limits.time_limit, seconds),
        )
        return tuple(plan.cores)


def _witnessed(graph: nx.DiGraph) -> nx.DiGraph:
    """Only the links that both ends report, so that no router can invent a reason to move cores.

    A mesh whose links are mostly declared at one end is taken as it is.
    """
    both = graph.copy()
    both.remove_edges_from([(a, b) for a, b in graph.edges if not graph.has_edge(b, a)])
    mostly = 2 * sum(1 for _, degree in both.degree if degree) > len(largest_component(graph))
    return both if mostly else graph
