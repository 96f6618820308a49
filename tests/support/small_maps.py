"""Small maps for the simulator."""

import itertools

import networkx as nx

from meshkey.controller.simulation.network import Network


def drawn(links, unit="ms"):
    """From (a, b, Mbit/s). A link given once holds both ways."""
    graph = nx.DiGraph(unit=unit, warnings=[])
    graph.add_edges_from((b, a, {"cost": 8 / rate}) for a, b, rate in links)
    graph.add_edges_from((a, b, {"cost": 8 / rate}) for a, b, rate in links)
    return graph


def chain(routers, metres):
    """Routers in a line, `metres` apart, each with a link of 24 Mbit/s to the next."""
    names = [f"r{number:02}" for number in range(routers)]
    graph = drawn([(a, b, 24) for a, b in itertools.pairwise(names)])
    graph.add_nodes_from((name, {"x": i * metres, "y": 0}) for i, name in enumerate(names))
    return Network(graph)
