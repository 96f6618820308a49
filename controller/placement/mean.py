"""Among the placements that share the best maximum, one with a low mean.

This is a tabu search over swaps, in many walks at once. A walk may pass through placements that
break a demand, at a price that grows while they do, since those that break none are often far
apart. The search proves nothing. It does a fixed amount of work, so that its answer does not depend
on the machine's speed.
"""

import random
from collections.abc import Sequence

import numpy as np

from ..topology.meshmap import Floats
from .deadline import Deadline
from .demands import Counts, Demands
from .network import SLACK
from .swaps import Shortfall

FEW_WALKS, MANY_WALKS = 6, 48
# Work is counted in distances scored: for many walks, for a few, and for a single one.
MANY_WALKS_WORK, FEW_WALKS_WORK, MAX_WORK = 500_000, 6_000_000, 30_000_000
# Falling short of a demand by one core costs, at first, this much of the mean.
PRICE = 1 / 80
# In a larger mesh the search judges the mean by a sample of the routers.
SAMPLE, SAMPLE_PER_CORE = 128, 10
MAX_SAMPLED_DISTANCES = 4_000_000
# Distances become whole numbers of this fraction of the radius, so that their sums are exact.
GRAIN = 2**-30
FORBIDDEN = 1e15


def lower_mean(
    demands: Demands, start: Sequence[int], threshold: int, deadline: Deadline
) -> list[int]:
    """Cores whose maximum is no worse than that of `start`, nor their mean."""
    network, n, rng = demands.network, len(start), random.Random(0)
    if demands.rules.allowed.sum() == n or not deadline.left:
        return list(start)
    radius = float(network.delays(start, demands.rank).max()) * SLACK
    count = min(max(SAMPLE, SAMPLE_PER_CORE * n), MAX_SAMPLED_DISTANCES // network.size)
    sample = rng.sample(range(network.size), min(count, network.size))
    distances = np.rint(network.rows(sample) / (radius * GRAIN))
    best, best_mean = list(start), network.delays(start, threshold).mean()
    best_total = np.sort(distances[:, best])[:, threshold - 1].sum()
    price, barred = np.rint(best_total * PRICE), np.where(demands.rules.allowed, 0, np.inf)

    steps, walks = _effort(n, distances.size)
    others = (_scatter(distances, barred, n, threshold, rng) for _ in range(walks - 1))
    cores, walk = np.array([start, *others]), np.arange(walks)
    shortfall, free_at = Shortfall(*demands.table(radius), walks), np.zeros((walks, network.size))
    for step in range(steps):
        if not deadline.left:
            break
        shortfall.unmet(cores)
        short = shortfall.after_swaps()
        totals = _totals_after_swaps(distances, cores, threshold) + barred
        totals[walk[:, None], :, cores] = np.inf

        sound = np.where(short, np.inf, totals)
        finder, place, router = np.unravel_index(sound.argmin(), sound.shape)
        if (total := sound[finder, place, router]) < best_total:
            found = cores[finder].tolist()
            found[place] = int(router)
            if not demands.accept(found, radius):
                shortfall = Shortfall(*demands.table(radius), walks)
                continue
            best_total, short[finder, place, router] = total, -FORBIDDEN
            if (mean := network.delays(found, threshold).mean()) < best_mean:
                best, best_mean = found, mean

        tabu = (free_at > step) * FORBIDDEN
        scores = totals + price * short + tabu[:, None] + tabu[walk[:, None], cores, None]
        places, routers = np.divmod(scores.reshape(walks, -1).argmin(axis=1), network.size)
        # Whoever leaves stays out for a few steps, and whoever enters stays for one.
        free_at[walk, cores[walk, places]] = step + 3 + (step + walk) % 5
        free_at[walk, routers], cores[walk, places] = step + 2, routers
    return best


def _effort(n: int, distances: int) -> tuple[int, int]:
    """How many steps, in how many walks. A step scores every sampled distance once."""
    steps = 2 * n + 4
    many = min(MANY_WALKS, MANY_WALKS_WORK // (steps * distances))
    few = min(FEW_WALKS, FEW_WALKS_WORK // (steps * distances))
    return min(steps, MAX_WORK // distances), max(many, few, 1)


def _scatter(distances: Floats, barred: Floats, n: int, t: int, rng: random.Random) -> list[int]:
    """Random cores, in clusters: a lone core is nobody's t-th nearest, so swaps never start one."""
    cores: list[int] = []
    while len(cores) < n:
        nearness = distances[rng.randrange(len(distances))] + barred
        nearness[cores] = np.inf
        cores += nearness.argsort(kind="stable")[: rng.randint(1, t)].tolist()
    return cores[:n]


def _totals_after_swaps(distances: Floats, cores: Counts, t: int) -> Floats:
    """[walk, i, j]: the total distance to the t-th nearest core, were j to replace core i.

    With a new core at distance d, the t-th nearest is d, held between the (t - 1)-th and the t-th
    of the cores that stay. Call today's (t - 1)-th, t-th and (t + 1)-th a, b and c. If the core
    that goes is beyond b, d is held between a and b; if it is nearer, between b and c; if it is at
    b, between a and c, which is the sum of the other two less b.
    """
    held = distances.T[cores]
    ordered = np.sort(held, axis=1)[..., None]
    a = ordered[:, t - 2] if t > 1 else 0
    b = ordered[:, t - 1]
    c = ordered[:, t] if t < cores.shape[1] else np.inf
    beyond, nearer = (held >= b.mT).astype(float), (held <= b.mT).astype(float)
    totals: Floats = (
        beyond @ distances.clip(a, b) + nearer @ distances.clip(b, c) - (beyond * nearer) @ b
    )
    return totals
