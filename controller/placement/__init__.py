"""Where the cores go: minimise the largest distance from a router to its t-th nearest core."""

import time
from collections.abc import Collection
from dataclasses import dataclass

import networkx as nx

from ...agent.errors import InputError
from .distances import Distances
from .search import optimal_cores


@dataclass(frozen=True)
class Plan:
    cores: list[str]
    threshold: int
    routers: int
    left_out: list[str]
    max_cost: float
    mean_cost: float
    unit: str
    optimal: bool
    lower_bound: float
    solve_seconds: float


def largest_component(graph: nx.DiGraph) -> list[str]:
    components = (sorted(each) for each in nx.strongly_connected_components(graph))
    return min(components, key=lambda names: (-len(names), names), default=[])


def place(
    graph: nx.DiGraph, n: int, t: int, *, keep: Collection[str] = (), hops: bool = False
) -> Plan:
    started = time.perf_counter()
    names = largest_component(graph)
    if not 1 <= t <= n:
        raise InputError(f"the threshold must be from 1 to the {n} cores, not {t}")
    if n > len(names):
        raise InputError(f"{n} cores cannot be placed on {len(names)} connected routers")
    if len(set(keep)) > n:
        raise InputError(f"cannot keep {len(set(keep))} cores when there are to be {n}")
    for name in keep:
        if name not in names:
            why = "it is outside the largest component" if name in graph else "no such router"
            raise InputError(f"cannot keep {name!r}: {why}")
    distances = Distances(graph, names, hops=hops)
    cores = optimal_cores(distances, n, t, sorted({names.index(name) for name in keep}))
    delays = distances.delays(cores, t)
    return Plan(
        cores=sorted(names[each] for each in cores),
        threshold=t,
        routers=len(names),
        left_out=sorted(set(graph) - set(names)),
        max_cost=float(delays.max()),
        mean_cost=float(delays.mean()),
        unit="hops" if hops else graph.graph["unit"],
        # The search ends only when every smaller radius is proven impossible.
        optimal=True,
        lower_bound=float(delays.max()),
        solve_seconds=time.perf_counter() - started,
    )
