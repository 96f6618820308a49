"""Maps as networkx graphs, which is how Python programs give and get them."""

from typing import TYPE_CHECKING

import numpy as np

from ...host.errors import InputError
from .costs import BY_HOPS, BY_RATE, MS_AT_ONE_MBPS, Fault, check_value, is_usable
from .meshmap import Ends, Links, MeshMap, Router

if TYPE_CHECKING:
    import networkx as nx


def to_graph(mesh: MeshMap) -> "nx.DiGraph":
    import networkx as nx  # slow to load, and `meshkey plan` does without

    def named(ends: Ends) -> list[tuple[Router, Router]]:
        sources, targets = (map(mesh.names.__getitem__, each.tolist()) for each in ends)
        return list(zip(sources, targets, strict=True))

    graph = nx.DiGraph(
        unit=mesh.unit,
        warnings=mesh.warnings,
        cost_basis=mesh.cost_basis,
        modelled=mesh.modelled,
        _offline=sorted(mesh.offline),
        _unused={fault.value: named(ends) for fault, ends in mesh.unused.items()},
    )
    graph.add_nodes_from(mesh.routers.items())
    sources, targets, costs, rates = mesh.links
    links = zip(named((sources, targets)), costs.tolist(), rates.tolist(), strict=True)
    graph.add_edges_from(
        (*ends, {"cost": cost, "rate_mbps": rate} if rate > 0 else {"cost": cost})
        for ends, cost, rate in links
    )
    return graph


def as_map(graph: "nx.Graph | MeshMap", *, hops: bool = False) -> MeshMap:
    """With `hops` the costs are not needed, so a graph's may be missing or wrong."""
    if isinstance(graph, MeshMap):
        return graph
    names = sorted(graph, key=str)
    numbers = {name: number for number, name in enumerate(names)}

    def numbered(pairs: list[tuple[Router, Router]]) -> Ends:
        known = [(numbers[a], numbers[b]) for a, b in pairs if a in numbers and b in numbers]
        sources, targets = np.array(known, dtype=np.int32).reshape(-1, 2).T
        return sources, targets

    attribute, facts = None if hops else _cost_attribute(graph), graph.graph
    edges = [edge for edge in graph.edges(data=True) if edge[0] != edge[1]]
    values = [data.get(attribute) if attribute else 1.0 for _, _, data in edges]
    flaws: dict[Router, str] = {}
    for at, (source, target, _) in enumerate(edges):
        if not is_usable(values[at]):
            try:
                check_value(values[at], str(attribute), f"the link from {source!r} to {target!r}")
            except InputError as error:
                flaws.setdefault(source, error.message)
            values[at] = 1.0
    costs = np.array(values, dtype=float)
    unit, basis = facts.get("unit", "cost"), facts.get("cost_basis", f"its `{attribute}`")
    if attribute == "rate_mbps":
        costs, unit, basis = MS_AT_ONE_MBPS / costs, "ms", BY_RATE
    elif attribute is None:
        unit, basis = "hops", BY_HOPS
    links = Links(*numbered([edge[:2] for edge in edges]), costs, np.full(len(costs), np.nan))
    return MeshMap(
        dict(graph.nodes.items()),
        names,
        links.both_ways(directed=graph.is_directed()),
        unit,
        basis,
        modelled=bool(facts.get("modelled")),
        offline=set(facts.get("_offline", ())),
        unused={Fault(k): numbered(pairs) for k, pairs in facts.get("_unused", {}).items()},
        flaws=flaws,
    )


def _cost_attribute(graph: "nx.Graph") -> str | None:
    for attribute in ("cost", "rate_mbps", "weight"):
        if any(attribute in data for _, _, data in graph.edges(data=True)):
            return attribute
    return None
