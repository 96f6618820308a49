"""Where each router is drawn. A router stays where it was, however its links come and go."""

import hashlib

import msgspec
import networkx as nx
import numpy as np

from ....protocol.stored import Stored
from ...mesh.caches import read_cache, write_cache
from ...mesh.inventory import Inventory
from ...mesh.overview import Overview
from ...placement.network import Network
from ...topology.positions import project
from ..layout import GOLDEN_ANGLE, lay_out

LAYOUT_FILE = "layout.json"
# With more newcomers than this among the routers, the old picture is not worth keeping.
MOST_NEW = 1 / 3

Point = tuple[float, float]


class _Layout(Stored, frozen=True):
    positions: bytes = b""
    """A digest of the known positions that it was made from."""
    points: dict[str, Point] = msgspec.field(default_factory=dict)


def points_of(inventory: Inventory, overview: Overview) -> dict[str, Point]:
    graph = nx.Graph()
    graph.add_nodes_from(
        (r.name, overview.positions.get(r.name, {})) for r in overview.status.routers
    )
    graph.add_edges_from((a, b) for a, b, _ in overview.links)
    digest = hashlib.sha256(msgspec.json.encode(sorted(overview.positions.items()))).digest()
    last = read_cache(inventory, LAYOUT_FILE, _Layout)
    points = {name: last.points[name] for name in graph if name in last.points}
    if last.positions != digest or len(points) < (1 - MOST_NEW) * len(graph):
        points = _anew(graph)
    else:
        _add_newcomers(graph, points)
    # Without links, as when nobody answers, the picture says nothing and is not kept.
    if overview.links and (digest, points) != (last.positions, last.points):
        write_cache(inventory, LAYOUT_FILE, _Layout(positions=digest, points=points))
    return points


def _anew(graph: nx.Graph) -> dict[str, Point]:
    if len(graph) < 2:
        return dict.fromkeys(graph, (0.0, 0.0))
    project(graph.nodes.values())
    parts = sorted((sorted(each) for each in nx.connected_components(graph)), key=len)
    joined = graph.copy()  # The layout needs one piece, so the others hang on the largest.
    joined.add_edges_from((p[0], parts[-1][at % len(parts[-1])]) for at, p in enumerate(parts[:-1]))
    network = Network(joined, hops=True)
    points, _ = lay_out(network)
    return {
        name: (x, y) for name, (x, y) in zip(network.names, points.round(3).tolist(), strict=True)
    }


def _add_newcomers(graph: nx.Graph, points: dict[str, Point]) -> None:
    """Each goes amid its neighbours, and a little to the side."""
    if len(points) == len(graph):
        return
    placed = np.array(list(points.values()))
    aside = (np.ptp(placed, axis=0).max() or 1) / (2 * np.sqrt(len(graph)))
    for name in sorted(graph.nodes - points.keys()):
        near = [points[each] for each in graph[name] if each in points] or [placed.min(axis=0)]
        angle = len(points) * GOLDEN_ANGLE
        x, y = np.mean(near, axis=0) + aside * np.array([np.cos(angle), np.sin(angle)])
        points[name] = (round(float(x), 3), round(float(y), 3))
