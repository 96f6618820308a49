"""Random meshes under the paper's radio model."""

import itertools
import math
import random

import networkx as nx

from .graph import GraphBuilder

POWER_DBM, FREQUENCY_GHZ, RANGE_METRES = 20.0, 5.18, 250.0
SQUARE_METRES_PER_ROUTER = 800 * 800 / 40
# Table 1, the Wistron CM9: Mbit/s -> the receiver's sensitivity in dBm.
CM9 = {54: -71, 48: -73, 36: -75, 24: -80, 18: -83, 12: -85, 9: -87, 6: -88}


def random_mesh(routers: int, seed: int) -> nx.DiGraph:
    """A connected mesh at the paper's density."""
    rng, side = random.Random(seed), math.sqrt(routers * SQUARE_METRES_PER_ROUTER)
    names = [f"r{number:02}" for number in range(1, routers + 1)]
    while True:
        places = {name: (rng.uniform(0, side), rng.uniform(0, side)) for name in names}
        builder = GraphBuilder("ms")
        for name in names:
            builder.add_router(name)
        for a, b in itertools.combinations(names, 2):
            if (metres := math.dist(places[a], places[b])) <= RANGE_METRES:
                builder.add_rate(a, b, _rate(metres), "generated")
        if nx.is_strongly_connected(graph := builder.finish()):
            return graph


def _rate(metres: float) -> int | None:
    loss = 20 * math.log10(max(metres, 1)) + 20 * math.log10(FREQUENCY_GHZ) + 32.45  # equation (1)
    return next((rate for rate, needed in CM9.items() if POWER_DBM - loss >= needed), None)
