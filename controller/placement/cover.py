"""The exact question, put to HiGHS: can n cores meet every row of a table of demands?"""

import highspy
import numpy as np

from ...host.errors import OperationError
from .deadline import Deadline, OutOfTime
from .demands import Counts
from .network import Flags

# Comparing all pairs of columns takes this many squared floats.
MAX_COLUMNS_COMPARED = 3000


def find_cover(reach: Flags, need: Counts, n: int, deadline: Deadline) -> list[int] | None:
    """At most n routers that meet the demands, or None if it is proven that there are none."""
    if (reach.sum(axis=1) < need).any():
        return None
    if not need.any():
        return []
    routers, table, table_need = _reduce(reach, need)
    taken = _solve(table, table_need, n, deadline, whole=True)
    if taken is None:
        return None
    chosen = routers[np.array(taken) > 0.5]
    if len(chosen) > n or (reach[:, chosen].sum(axis=1) < need).any():
        raise OperationError("the solver's answer breaks a constraint")
    return [int(each) for each in chosen]


def might_cover(reach: Flags, need: Counts, n: int, deadline: Deadline) -> bool:
    """Would fractions of cores do? Much quicker, and a no is still a proof."""
    if (reach.sum(axis=1) < need).any():
        return False
    return not need.any() or _solve(*_reduce(reach, need)[1:], n, deadline, whole=False) is not None


def _reduce(reach: Flags, need: Counts) -> tuple[Counts, Flags, Counts]:
    """Drop rows that others imply and routers that others outdo, until none is left to drop."""
    routers = np.arange(reach.shape[1])
    while True:
        shape = reach.shape
        useful = _useful_columns(reach, int(need.max()))
        routers, reach = routers[useful], reach[:, useful]
        implies = _within(reach) & (need[:, None] >= need)
        binding = ~_strictly(implies).any(axis=0)
        reach, need = reach[binding], need[binding]
        if reach.shape == shape:
            return routers, reach, need


def _useful_columns(reach: Flags, most_needed: int) -> Counts:
    """A router is of no use if as many others as any row needs reach all that it reaches.

    Either one of those is free to take its place, or all are taken and it adds nothing.
    """
    packed = np.packbits(reach, axis=0)
    order = np.lexsort(packed)
    packed = packed[:, order]
    repeats = np.zeros(len(order), dtype=bool)
    repeats[most_needed:] = (packed[:, most_needed:] == packed[:, :-most_needed]).all(axis=0)
    columns: Counts = np.sort(order[~repeats & packed.any(axis=0)])
    if len(columns) > MAX_COLUMNS_COMPARED:
        return columns
    outdone_by = _strictly(_within(reach[:, columns].T).T).sum(axis=0)
    useful: Counts = columns[outdone_by < most_needed]
    return useful


def _within(sets: Flags) -> Flags:
    """[i, j]: is set i within set j?"""
    members = sets.astype(np.float32)
    within: Flags = members @ members.T == members.sum(axis=1)[:, None]
    return within


def _strictly(beats: Flags) -> Flags:
    """Of two that beat each other, the earlier wins."""
    strict: Flags = beats & (~beats.T | ~np.tri(len(beats), dtype=bool))
    return strict


def _solve(
    reach: Flags, need: Counts, n: int, deadline: Deadline, *, whole: bool
) -> list[float] | None:
    deadline.check()
    solver = highspy.Highs()
    options = {
        "output_flag": False,
        "time_limit": deadline.left,
        "mip_rel_gap": 1.0,  # any answer will do; the objective only guides the proof
        # The swaps have already looked for an answer, so there is most likely none.
        "mip_heuristic_run_feasibility_jump": False,
        "mip_heuristic_effort": 0.0,
    }
    for option, value in options.items():
        solver.setOptionValue(option, value)
    width = reach.shape[1]
    every, ones = np.arange(width, dtype=np.int32), np.ones(width)
    solver.addVars(width, np.zeros(width), ones)
    solver.changeColsCost(width, every, ones)
    if whole:
        solver.changeColsIntegrality(width, every, ones.astype(np.uint8))  # (9)
    solver.addRow(0, n, width, every, ones)  # (5)
    for row, least in zip(reach, need, strict=True):
        among = every[row]
        solver.addRow(least, highspy.kHighsInf, len(among), among, ones)  # (4), (6), (7)
    solver.cbMipInterrupt.subscribe(lambda event: event.interrupt(deadline.is_stopped))
    solver.run()
    status = solver.getModelStatus()
    if status == highspy.HighsModelStatus.kInfeasible:
        return None
    if status.name in ("kTimeLimit", "kInterrupt"):
        raise OutOfTime
    if status != highspy.HighsModelStatus.kOptimal:
        raise OperationError(f"the solver gave no usable answer ({status.name})")
    return list(solver.getSolution().col_value)
