"""Equations (3) to (9) of the paper, word for word: the reference that the search must match."""

import math
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import pulp

from ...host.errors import InputError, OperationError
from .deadline import Deadline
from .network import Network
from .rules import Rules

# The model has a variable for each pair of routers. It is hopeless long before this.
MAX_ROUTERS = 500


class PaperModel:
    """Router i is the i-th by name. The operator's rules are added as further constraints."""

    def __init__(self, network: Network, rules: Rules, t: int) -> None:
        if network.size > MAX_ROUTERS:
            raise InputError(
                f"the paper's model takes at most {MAX_ROUTERS} routers, not {network.size}"
            )
        routers, self._rules = range(network.size), rules
        d = network.rows(routers).tolist()
        model = self._model = pulp.LpProblem("core_placement", pulp.LpMinimize)
        u = model.add_variable("u", 0)
        x = [
            [model.add_variable(f"x_{i}_{j}", 0, 1, "Integer") for j in routers] for i in routers
        ]  # (8)
        y = self._y = [model.add_variable(f"y_{i}", 0, 1, "Integer") for i in routers]  # (9)
        model += pulp.lpSum([u])  # (3)
        for j in routers:
            model += pulp.lpSum(x[i][j] for i in routers) == t, f"eq4_{j}"
        model += pulp.lpSum(y) == rules.cores, "eq5"
        for i in routers:
            for j in routers:
                model += x[i][j] <= y[i], f"eq6_{i}_{j}"
                model += u >= x[i][j] * d[i][j], f"eq7_{i}_{j}"
        for i in np.flatnonzero(~rules.allowed).tolist():
            model += y[i] == 0, f"no_core_{i}"
        quotas = [quota for rule in rules.rules for quota in rule.quotas(rules.cores, routers)]
        for k, quota in enumerate(quotas):
            among = pulp.lpSum(y[i] for i in np.flatnonzero(quota.among))
            model += among >= quota.least, f"rule_{k}"

    def write(self, path: Path) -> None:
        self._model.writeLP(str(path))

    def solve(self, deadline: Deadline) -> tuple[list[int] | None, float]:
        """The best cores found, if any, and a lower bound: infinity if they are optimal."""
        limit = deadline.left if math.isfinite(deadline.left) else None

        def heed(kind: object, text: str, state: object, answer: Any, data: object) -> None:
            answer.user_interrupt = deadline.is_stopped

        asked = [highspy.cb.HighsCallbackType.kCallbackMipInterrupt]
        options = {"gapRel": 0, "gapAbs": 0, "timeLimit": limit, "callbacksToActivate": asked}
        self._model.solve(pulp.HiGHS(msg=False, callbackTuple=(heed, None), **options))
        # PuLP's own status reads "Optimal" after a time limit too, so HiGHS is asked.
        solver = self._model.solverModel
        status = solver.getModelStatus().name
        if status not in ("kOptimal", "kTimeLimit", "kInterrupt"):
            raise OperationError(f"the solver gave no usable answer ({status})")
        cores = [i for i, y in enumerate(self._y) if (y.value() or 0) > 0.5]
        bound = max(float(solver.getInfo().mip_dual_bound), 0)
        if len(cores) != self._rules.cores or self._rules.broken_by(cores):
            return None, bound
        return cores, math.inf if status == "kOptimal" else bound
