"""Where to draw each router: on its coordinates if the map has them, else by its distances."""

from collections import Counter

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..placement.network import Flags, Network
from ..topology.meshmap import Floats

PIVOTS = 60
# Relaxing takes a table of all pairs.
MAX_RELAXED = 1500
RELAXING_STEPS = 60
GOLDEN_ANGLE = np.pi * (3 - 5**0.5)


def lay_out(network: Network) -> tuple[Floats, Flags]:
    """Each router's point, and whether that is its real position."""
    points = np.array([network.marks("x"), network.marks("y")], dtype=float).T
    known: Flags = np.isfinite(points).all(axis=1)
    if known.mean() < 0.5 or not np.ptp(points[known], axis=0).any():
        return _by_hops(network.links), np.zeros(network.size, dtype=bool)
    anchors = known.copy()
    anchors[known] = in_view(points[known])
    points[~known] = _beside_neighbours(network.links, points, anchors)[~known]
    return _fanned_out(points), known


def _fanned_out(points: Floats) -> Floats:
    """Routers on one roof would hide each other, so they spiral out from it."""
    spacing = np.ptp(points[in_view(points)], axis=0).max() * 0.16 / np.sqrt(max(len(points), 30))
    seen: Counter[tuple[float, ...]] = Counter()
    turns = np.zeros(len(points))
    for router, point in enumerate(map(tuple, points.tolist())):
        turns[router] = seen[point]
        seen[point] += 1
    fanned: Floats = points + spacing * np.sqrt(turns)[:, None] * _directions(turns)
    return fanned


def in_view(points: Floats) -> Flags:
    """A few routers on another continent must not shrink the town to a dot."""
    low, high = np.percentile(points, [5, 95], axis=0, method="nearest")
    reach = (high - low).max() * 0.5
    near: Flags = ((points >= low - reach) & (points <= high + reach)).all(axis=1)
    return near


def _beside_neighbours(links: csr_array, points: Floats, known: Flags) -> Floats:
    """A router with no position goes amid the neighbours that have one, a little to the side."""
    linked = (links > 0).astype(float)
    aside = np.ptp(np.percentile(points[known], [10, 90], axis=0), axis=0).max() / 40
    points, placed = np.where(known[:, None], points, 0), known.copy()
    while not placed.all():
        counts = linked @ placed
        (new,) = np.nonzero(~placed & (counts > 0))
        points[new] = (linked @ points)[new] / counts[new, None] + aside * _directions(new)
        placed[new] = True
    return points


def _by_hops(links: csr_array) -> Floats:
    """Pivot MDS (Brandes and Pich) for the outline, then stress majorisation for the detail."""
    size = links.shape[0]
    rows = [dijkstra(links, indices=0, unweighted=True)]
    while len(rows) < min(PIVOTS, size):
        rows.append(dijkstra(links, indices=np.min(rows, axis=0).argmax(), unweighted=True))
    squares = np.array(rows).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    axes, lengths, _ = np.linalg.svd(centred, full_matrices=False)
    points: Floats = np.zeros((size, 2))
    points[:, : min(size, 2)] = (axes * np.sqrt(lengths))[:, :2]
    points *= np.max(rows) / (np.ptp(points) or 1)
    points += 0.1 * _directions(np.arange(size))  # parts routers that have the same neighbours
    if not 1 < size <= MAX_RELAXED:
        return points
    hops = dijkstra(links, unweighted=True).astype(np.float32)
    np.fill_diagonal(hops, np.inf)
    weights = hops**-2
    for _ in range(RELAXING_STEPS):
        x, y = points.T.astype(np.float32)
        push = 1 / hops / np.maximum(np.hypot(x - x[:, None], y - y[:, None]), 1e-6)
        pulled = weights @ points + push.sum(axis=1)[:, None] * points - push @ points
        points = pulled / weights.sum(axis=1)[:, None]
    return points


def _directions(routers: np.ndarray) -> Floats:
    angles = routers * GOLDEN_ANGLE
    return np.column_stack([np.cos(angles), np.sin(angles)])
