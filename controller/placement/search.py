"""The exact optimum, by a search on the radius.

Each step asks a small integer program: can n cores put t within r of every *critical* router? If
not, the optimum is above r. If so, the routers that the answer leaves too far out become critical
and it is asked again, until the answer serves everyone. The optimum is always the distance from a
critical router to some core, so only those distances are tried as r.
"""

from collections.abc import Sequence

import numpy as np
import pulp
from numpy.typing import NDArray

from ...agent.errors import OperationError
from .distances import Distances

# Sums of the same costs in another order differ by rounding, and count as equal.
SLACK = 1 + 1e-10
NEW_CRITICAL_PER_STEP = 12


def optimal_cores(distances: Distances, n: int, t: int, keep: Sequence[int]) -> list[int]:
    best = _fill(distances, list(keep), n, t)
    delays = distances.delays(best, t)
    upper, critical = delays.max(), [int(delays.argmax())]
    impossible = -1.0
    while True:
        radii = np.unique(distances.rows(critical))
        radii = radii[(radii > impossible * SLACK) & (radii * SLACK < upper)]
        if not len(radii):
            return best
        radius = radii[len(radii) // 2]
        while upper > radius * SLACK:
            chosen = _cover(distances.rows(critical) <= radius * SLACK, n, t, keep)
            if chosen is None:
                impossible = radius
                break
            chosen = _fill(distances, chosen, n, t)
            delays = distances.delays(chosen, t)
            if delays.max() < upper:
                best, upper = chosen, delays.max()
            failed = [int(each) for each in np.argsort(-delays, kind="stable")]
            failed = [each for each in failed if delays[each] > radius * SLACK]
            fresh = [each for each in failed if each not in critical]
            if not fresh:
                upper = min(upper, radius)  # what is left over is rounding
            critical += _far_apart(distances, fresh, radius)


def _far_apart(distances: Distances, routers: list[int], radius: float) -> list[int]:
    """The first of `routers`, and a few more that one core would hardly serve as well."""
    picked: list[int] = []
    while routers and len(picked) < NEW_CRITICAL_PER_STEP:
        picked.append(routers[0])
        (row,) = distances.rows(routers[:1])
        routers = [each for each in routers[1:] if row[each] > radius]
    return picked


def _fill(distances: Distances, cores: list[int], n: int, t: int) -> list[int]:
    """Add cores until there are n, each as near as can be to the router then worst off."""
    while len(cores) < n:
        worst = int(distances.delays(cores, min(t, len(cores))).argmax()) if cores else 0
        (row,) = distances.rows([worst])
        row[cores] = np.inf
        cores = [*cores, int(row.argmin())]
    return cores


def _cover(reach: NDArray[np.bool_], n: int, t: int, keep: Sequence[int]) -> list[int] | None:
    """At most n cores, `keep` among them, with t in reach of each row; None if there are none."""
    need = t - reach[:, keep].sum(axis=1)
    reach, need = reach[need > 0], need[need > 0]
    if not len(need):
        return list(keep)
    reach[:, keep] = False
    if (reach.sum(axis=1) < need).any():
        return None
    # Routers that reach the same rows are interchangeable, and share one variable.
    groups: dict[bytes, list[int]] = {}
    for router in np.flatnonzero(reach.any(axis=0)):
        groups.setdefault(reach[:, router].tobytes(), []).append(int(router))
    alike = list(groups.values())
    problem = pulp.LpProblem("cover", pulp.LpMinimize)
    counts = [problem.add_variable(f"y{g[0]}", 0, min(len(g), t), "Integer") for g in alike]
    problem += pulp.lpSum(counts)
    problem += pulp.lpSum(counts) <= n - len(keep)  # (5)
    for row, needed in zip(reach[:, [group[0] for group in alike]], need, strict=True):
        problem += pulp.lpSum(counts[i] for i in np.flatnonzero(row)) >= int(
            needed
        )  # (4), (6), (7)
    # Any answer will do, so the solver may stop at its first.
    problem.solve(pulp.HiGHS(msg=False, gapRel=1.0, threads=1))
    status = problem.solverModel.getModelStatus().name
    if status == "kInfeasible":
        return None
    if status == "kOptimal":
        taken = zip(alike, counts, strict=True)
        chosen = [router for group, count in taken for router in group[: round(count.value())]]
        if len(chosen) + len(keep) <= n and (reach[:, chosen].sum(axis=1) >= need).all():
            return [*keep, *chosen]
    raise OperationError(f"the solver gave no usable answer ({status})")
