"""From a request to a plan: check it, search, and score the answer."""

import threading
import time
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from ...host.errors import InputError
from ...host.names import name_some
from ..topology.graphs import as_map
from ..topology.meshmap import MeshMap, Router
from .cuts import weak_points
from .deadline import Deadline
from .left_out import reasons_left_out
from .mean import lower_mean
from .network import SLACK, Network, check_known
from .plan import Plan, WeakPoint
from .rules import Rules, keeping_rule, marked_rules
from .search import Progress, Search

if TYPE_CHECKING:
    import networkx as nx

MAX_CORES = 1000


def place(
    graph: "nx.Graph | MeshMap",
    cores: int,
    threshold: int,
    *,
    keep: Collection[Router] = (),
    max_moves: int | None = None,
    survive: int = 0,
    hops: bool = False,
    component: Router = None,
    time_limit: float | None = None,
    model: Literal["search", "paper"] = "search",
    lp_file: Path | None = None,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
) -> Plan:
    """The best `cores` routers of `graph` to be cores, of which any `threshold` are a quorum.

    A link costs its `cost`, or else 8 / `rate_mbps`, or else its `weight`; with `hops`, or in a
    graph that has none of those, 1. The node attributes `tamper_resistant`, `no_core` and `site`
    are obeyed.

    keep: today's cores. All stay, or all but `max_moves` of as many as there is room for.
    survive: minimise the worst case after this many cores fail.
    component: a router in the connected part to plan, in place of the largest.
    time_limit: seconds after which the best placement so far is returned.
    model: "paper" solves the paper's integer program, slowly, and leaves the mean as it falls.
    lp_file: where to write that program.
    progress: called with the `max_cost` of each better placement.
    stop: once another thread sets it, the best placement so far is returned.

    Raises a ValueError that names the cause if the request is wrong or cannot be met.
    """
    started, deadline = time.perf_counter(), _deadline(time_limit, stop)
    if model not in ("search", "paper"):
        raise InputError(f"the model must be 'search' or 'paper', not {model!r}")
    network = Network(graph, hops=hops, component=component)
    _check_size(network, cores, threshold, survive)
    keep, rank = set(_names(keep, "keep")), threshold + survive
    rules = free_rules = marked_rules(network, cores, threshold)
    if (allowed := rules.allowed.sum()) < cores:
        raise InputError(f"{cores} cores cannot be placed: all but {allowed} routers are no_core")
    if max_moves is not None and not (isinstance(max_moves, Integral) and max_moves >= 0):
        raise InputError(f"the number of moves must be 0 or more, not {max_moves!r}")
    if keep:
        rules = rules.plus(keeping_rule(network, rules, keep, max_moves))

    search = Search(network, rules, rank, progress)
    if model == "paper" or lp_file:
        from .paper import PaperModel  # PuLP is slow to load

        program = PaperModel(network, rules, rank)
        if lp_file:
            program.write(lp_file)
    own_share = deadline.share(0.7 if keep else 1)
    if model == "paper":
        found, bound = program.solve(own_share)
        chosen = found or search.cores
    else:
        search.run(own_share.share(0.9))
        chosen, bound = lower_mean(search.demands, search.cores, threshold, own_share), search.lower
    plan = _score(network, rules, chosen, threshold, survive, bound)
    if keep:
        free = Search(network, free_rules, rank)
        free.run(deadline)
        plan = replace(
            plan,
            free_max_cost=min(free.upper, plan.max_cost) if free.lower == free.upper else None,
            dropped=sorted(keep - set(plan.cores), key=str),
        )
    return replace(plan, solve_seconds=time.perf_counter() - started)


def evaluate(
    graph: "nx.Graph | MeshMap",
    cores: Collection[Router],
    threshold: int,
    *,
    survive: int = 0,
    hops: bool = False,
    time_limit: float | None = None,
    progress: Progress | None = None,
    stop: threading.Event | None = None,
) -> Plan:
    """Score the given cores, in the connected part where they lie. The options are `place`'s.

    The plan's `lower_bound` is the optimum, for comparison. A broken constraint is a warning.
    """
    started, deadline = time.perf_counter(), _deadline(time_limit, stop)
    names, mesh = _names(cores, "cores"), as_map(graph, hops=hops)
    for name, count in Counter(names).items():
        check_known(mesh.routers, name, "evaluate")
        if count > 1:
            raise InputError(f"cannot evaluate {name!r}: it is named twice")
    network = Network(mesh, hops=hops, component=names[0] if names else None)
    if apart := [name for name in names if name not in network.numbers]:
        raise InputError(f"cannot evaluate {apart[0]!r}: it has no path to {names[0]!r}")
    _check_size(network, len(names), threshold, survive)
    chosen = [network.numbers[name] for name in names]
    rules = marked_rules(network, len(names), threshold)
    faults = [rule.text for rule in rules.rules if rule.broken_by(chosen)]
    if barred := sorted(str(network.names[each]) for each in chosen if not rules.allowed[each]):
        faults.append(f"no core on {name_some(barred)}")
    if faults:  # so the fair comparison is with the best that breaks them too
        rules = Rules(len(names), np.ones(network.size, dtype=bool))
    search = Search(network, rules, threshold + survive, progress)
    search.run(deadline)
    plan = _score(network, rules, chosen, threshold, survive, search.lower)
    return replace(
        plan,
        optimal=plan.optimal and not faults,
        warnings=[f"these cores break a constraint: {each}" for each in faults] + plan.warnings,
        solve_seconds=time.perf_counter() - started,
    )


def _deadline(seconds: float | None, stop: threading.Event | None) -> Deadline:
    if seconds is not None and not seconds >= 0:
        raise InputError(f"the time limit must be 0 seconds or more, not {seconds}")
    return Deadline(seconds, stop)


def _names(names: Collection[Router], what: str) -> list[Router]:
    if isinstance(names, str):
        raise InputError(f"{what} must be a collection of routers, not one string")
    return list(names)


def _check_size(network: Network, n: int, t: int, survive: int) -> None:
    if not all(isinstance(each, Integral) for each in (n, t, survive)):
        raise InputError("the cores, the threshold and the failures must be whole numbers")
    if not 1 <= t <= n:
        raise InputError(f"the threshold must be from 1 to the {n} cores, not {t}")
    if n > network.size:
        raise InputError(f"{n} cores cannot be placed on {network.size} connected routers")
    if n > MAX_CORES:
        raise InputError(f"{n} cores are more than the limit of {MAX_CORES}")
    if not 0 <= survive <= n - t:
        raise InputError(f"a ({n},{t}) service can survive 0 to {n - t} failures, not {survive}")


def _score(
    network: Network, rules: Rules, cores: Sequence[int], t: int, survive: int, bound: float
) -> Plan:
    """Every figure is worked out afresh from the cores; of the solver only the bound is trusted."""
    # The worst that f failures can do to a router is to take its f nearest cores.
    after_failures = np.sort(network.rows(cores), axis=0)[t - 1 :]
    max_cost = float(after_failures[survive].max())
    optimal = max_cost <= bound * SLACK**2
    weak = weak_points(network, cores, t)
    return Plan(
        cores=[network.names[each] for each in sorted(cores)],
        threshold=t,
        survive=survive,
        routers=network.size,
        unit=network.unit,
        max_cost=max_cost,
        mean_cost=float(after_failures[0].mean()),
        optimal=optimal,
        lower_bound=max_cost if optimal else bound,
        solve_seconds=0,
        worst_router=network.names[after_failures[survive].argmax()],
        max_cost_after_failures=after_failures.max(axis=1).tolist(),
        free_max_cost=None,
        dropped=[],
        constraints=rules.texts(),
        warnings=_warn_of(weak, "router", 1) + _warn_of(weak, "link", 2),
        left_out=[name for name in network.mesh.names if name not in network.numbers],
        weak_points=weak,
        delays=dict(zip(network.names, after_failures[0].tolist(), strict=True)),
        cost_basis=network.cost_basis,
        modelled=network.mesh.modelled,
        left_out_why=reasons_left_out(network.mesh, network.planned),
    )


def _warn_of(points: list[WeakPoint], kind: str, ends: int) -> list[str]:
    alike = [point for point in points if len(point.lost) == ends]
    if not alike:
        return []
    lost, count = " - ".join(map(str, alike[0].lost)), alike[0].cut_off
    text = f"losing the {kind} {lost} would cut {count} router{'s' * (count > 1)} off from a quorum"
    return [text + f"; it is the worst of {len(alike)} such {kind}s" * (len(alike) > 1)]
