"""The paper's two scenarios: routers on a grid, and routers scattered at random."""

import math
import random
from collections.abc import Sequence

import networkx as nx

from ...host.errors import InputError
from .builder import MapBuilder
from .graphs import to_graph
from .meshmap import MeshMap, parts_of
from .radio import RadioModel, link_by_radio

GRID_METRES = 2000.0
SQUARE_METRES_PER_ROUTER = 800 * 800 / 40
# No two routers of the paper's grids are within its 250 m, so that range is for random meshes.
GRID_RADIO, RANDOM_RADIO = RadioModel(), RadioModel(range_metres=250)
MAX_ROUTERS = 100_000
# The search for a connected mesh gives up after scattering this many routers, or meshes.
MAX_SCATTERED, MAX_TRIES = 1_000_000, 1000


def grid_mesh(
    routers: int, *, side: float | None = None, radio: RadioModel = GRID_RADIO
) -> nx.DiGraph:
    """Rows and columns that span a square: 5 by 7 for the paper's 35 routers, 5 by 8 for its 40.

    If no full grid is about square, the last row is short.
    """
    side = _check(routers, GRID_METRES if side is None else side)
    root = math.isqrt(routers)
    rows = next((r for r in range(root, 0, -1) if routers % r == 0 and routers <= 2 * r * r), root)
    columns = math.ceil(routers / rows)
    across, up = side / max(columns - 1, 1), side / max(rows - 1, 1)
    places = [(i % columns * across, i // columns * up) for i in range(routers)]
    return to_graph(_mesh(places, radio))


def random_mesh(
    routers: int, seed: int, *, side: float | None = None, radio: RadioModel = RANDOM_RADIO
) -> nx.DiGraph:
    """A connected mesh in a square, by default of the paper's density: 40 routers in 800 m."""
    side = _check(
        routers, math.sqrt(abs(routers) * SQUARE_METRES_PER_ROUTER) if side is None else side
    )
    rng, tries = random.Random(seed), min(MAX_SCATTERED // routers, MAX_TRIES)
    for _ in range(tries):
        mesh = _mesh([(rng.uniform(0, side), rng.uniform(0, side)) for _ in range(routers)], radio)
        if not parts_of(routers, [mesh.links[:2]]).any():
            return to_graph(mesh)
    raise InputError(
        f"{routers} routers in a square of {side:.0f} m were not connected in any of {tries} "
        "tries; make the square smaller, or the radios reach farther"
    )


def _check(routers: int, side: float) -> float:
    if not 1 <= routers <= MAX_ROUTERS:
        raise InputError(f"a scenario has 1 to {MAX_ROUTERS:,} routers, not {routers}")
    if not 1 <= side <= 1e7:
        raise InputError(f"the square's side must be from 1 m to 10,000 km, not {side:g} m")
    return side


def _mesh(places: Sequence[tuple[float, float]], radio: RadioModel) -> MeshMap:
    builder, digits = MapBuilder(), max(len(str(len(places))), 2)
    for number, (x, y) in enumerate(places, 1):
        builder.add_router(f"r{number:0{digits}}", "the scenario", x=round(x, 2), y=round(y, 2))
    link_by_radio(builder, radio)
    return builder.finish()
