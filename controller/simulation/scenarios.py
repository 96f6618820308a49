"""Section 5 of "Optimal Node Placement in Distributed Wireless Security Architectures", and two
studies beyond it. Each gives the meshes to try for one seed, with the placements to compare there.
"""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, replace

import networkx as nx

from ..placement import place
from ..topology.builder import MapBuilder
from ..topology.generate import GRID_RADIO, RANDOM_RADIO, grid_mesh, random_mesh
from ..topology.graphs import to_graph
from ..topology.radio import RadioModel, link_by_radio
from .network import SENSE_METRES, Network

SERVICES = ((3, 2), (5, 3), (7, 4))
RANDOM_SIDE_METRES = 800.0
# Mbit/s in each flow: from an idle mesh to one that drops a tenth of its load or more.
LOADS = {"grid": (0.0, 2.0, 4.0, 6.0, 8.0), "random": (0.0, 0.75, 1.5, 2.25, 3.0)}
FEWER_LOADS = (0.0, 1.0)
# Past the last of each, links are too short for the mesh to hold together.
EXPONENTS = {"grid": (2.0, 2.1, 2.2), "random": (2.0, 2.2, 2.4, 2.6)}


@dataclass(frozen=True)
class Placement:
    name: str
    cores: list[str]
    threshold: int


@dataclass(frozen=True)
class Scenario:
    """Of the placements with one size of service, the first is what the others are compared to."""

    study: str
    mesh: str
    seed: int
    network: Network
    placements: list[Placement]
    loads: tuple[float, ...] = FEWER_LOADS
    exponent: float = 2.0


def scenarios(seed: int) -> Iterator[Scenario]:
    for study in (_load, _metric, _exponent, _growth):
        yield from study(seed)


def _paper_mesh(kind: str, routers: int, seed: int) -> nx.DiGraph:
    if kind == "grid":
        return grid_mesh(routers)
    return random_mesh(routers, seed, side=RANDOM_SIDE_METRES)


def _relinked(layout: nx.DiGraph, radio: RadioModel) -> nx.DiGraph:
    builder = MapBuilder()
    for name, attributes in layout.nodes.items():
        builder.add_router(name, "the scenario", **attributes)
    link_by_radio(builder, radio)
    return to_graph(builder.finish())


def corners(network: Network, cores: int, seed: int) -> list[str]:
    """The routers nearest to the corners, and past four of them any others at random."""
    xs, ys = zip(*network.positions.values(), strict=True)
    spots = [(min(xs), min(ys)), (max(xs), max(ys)), (min(xs), max(ys)), (max(xs), min(ys))]
    chosen: list[str] = []
    for spot in spots[:cores]:
        chosen.append(_nearest(network, spot, but=chosen))
    others = [name for name in network.names if name not in chosen]
    return sorted(chosen + random.Random(seed).sample(others, cores - len(chosen)))


def _centre(network: Network) -> str:
    xs, ys = zip(*network.positions.values(), strict=True)
    return _nearest(network, ((min(xs) + max(xs)) / 2, (min(ys) + max(ys)) / 2), but=[])


def _nearest(network: Network, spot: tuple[float, float], but: list[str]) -> str:
    free = (name for name in network.names if name not in but)
    return min(free, key=lambda name: math.dist(network.positions[network.numbers[name]], spot))


def _optimal(graph: nx.DiGraph, n: int, t: int) -> Placement:
    return Placement("optimal", place(graph, n, t).cores, t)


def _load(seed: int) -> Iterator[Scenario]:
    """Figures 2 and 3."""
    for kind in ("grid", "random"):
        for routers in (35, 40):
            network = Network(graph := _paper_mesh(kind, routers, seed))
            placements = [
                Placement("centre", [_centre(network)], 1),
                Placement("corner", corners(network, 1, seed), 1),
            ]
            for n, t in SERVICES:
                at_corners = Placement("corners", corners(network, n, seed), t)
                placements += [_optimal(graph, n, t), at_corners]
            yield Scenario("load", kind, seed, network, placements, LOADS[kind])


def _metric(seed: int) -> Iterator[Scenario]:
    """Figure 4. The paper does not say whether its routes follow the metric, so both are tried."""
    for kind in ("random", "grid"):
        graph = _paper_mesh(kind, 40, seed)
        by_hops = place(graph, 7, 4, hops=True).cores
        placements = [_optimal(graph, 7, 4), Placement("by hops", by_hops, 4)]
        yield Scenario("metric", kind, seed, Network(graph), placements)
        placements = [Placement("by hops, routed by hops", by_hops, 4)]
        yield Scenario("metric", kind, seed, Network(graph, hops=True), placements)


def _exponent(seed: int) -> Iterator[Scenario]:
    """The routers stay where they are. Carrier sense keeps its threshold, so its range shrinks."""
    harshest = replace(RANDOM_RADIO, exponent=EXPONENTS["random"][-1])
    for kind, radio, layout in (
        ("grid", GRID_RADIO, grid_mesh(40)),
        ("random", RANDOM_RADIO, random_mesh(40, seed, side=RANDOM_SIDE_METRES, radio=harshest)),
    ):
        assumed = Placement("planned for 2", place(_relinked(layout, radio), 5, 3).cores, 3)
        for exponent in EXPONENTS[kind]:
            graph = _relinked(layout, replace(radio, exponent=exponent))
            network = Network(graph, sense_metres=SENSE_METRES ** (2 / exponent))
            placements = [_optimal(graph, 5, 3), assumed]
            yield Scenario("exponent", kind, seed, network, placements, exponent=exponent)


def _growth(seed: int) -> Iterator[Scenario]:
    """From 40 routers to 80: eastward at the same density, or by filling in the same square."""
    wider, denser = random_mesh(80, seed), random_mesh(80, seed, side=RANDOM_SIDE_METRES)
    for kind, graph, oldest_first in (
        ("outward", wider, sorted(wider, key=lambda name: wider.nodes[name]["x"])),
        ("infill", denser, random.Random(seed).sample(sorted(denser), 80)),
    ):
        old = place(graph.subgraph(oldest_first[:40]).copy(), 5, 3).cores
        placements = [
            _optimal(graph, 5, 3),
            Placement("held", old, 3),
            _optimal(graph, 7, 4),
            Placement("held, two added", place(graph, 7, 4, keep=old).cores, 4),
        ]
        yield Scenario("growth", kind, seed, Network(graph), placements)
