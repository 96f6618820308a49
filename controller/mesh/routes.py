"""How far each router is from each core, and by which way, on the surveyed map."""

from collections.abc import Collection
from dataclasses import dataclass

import networkx as nx

from ...protocol.router.nearness import nearest_first
from .inventory import Inventory
from .live_map import as_graph, marked_map
from .survey import Survey


@dataclass(frozen=True)
class Route:
    """From every router to one core."""

    next_hop: dict[str, str]
    distance_ms: dict[str, float]
    """The mean of the way there and the way back, as the planner has it."""


def routes_of(inventory: Inventory, survey: Survey, cores: Collection[str]) -> dict[str, Route]:
    if not survey.estimates:
        return {}
    graph, routes = as_graph(marked_map(inventory, survey)), {}
    inward = graph.reverse(copy=False)
    for core in survey.reports.keys() & cores:
        previous, there = nx.dijkstra_predecessor_and_distance(inward, core, weight="cost")
        back = nx.single_source_dijkstra_path_length(graph, core, weight="cost")
        routes[core] = Route(
            {name: min(hops) for name, hops in previous.items() if hops},
            {name: (cost + back.get(name, cost)) / 2 for name, cost in there.items()},
        )
    return routes


def nearest_cores(
    inventory: Inventory, survey: Survey, cores: Collection[str]
) -> dict[str, tuple[str, ...]]:
    """For each router that is on the map with them, the cores in the order that it should ask."""
    routes, orders = routes_of(inventory, survey, cores), {}
    for name in survey.reports:
        if costs := {
            core: way.distance_ms[name] for core, way in routes.items() if name in way.distance_ms
        }:
            orders[name] = (*nearest_first(name, costs), *(c for c in cores if c not in costs))
    return orders
