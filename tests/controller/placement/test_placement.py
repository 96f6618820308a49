"""The planner against enumeration, which shares no code with it."""

import csv
import itertools
import math
import random
from dataclasses import dataclass, field, replace

import networkx as nx
import numpy as np
import pytest

from meshkey.controller.placement import deadline, demands, evaluate, place, search
from meshkey.controller.topology.formats import read_topology
from meshkey.controller.topology.generate import random_mesh
from support.public_data import public_data

CONSTRAINTS = ["keep", "max_moves", "tamper_resistant", "no_core", "site", "survive", "hops"]


@dataclass
class Case:
    graph: nx.DiGraph
    n: int
    t: int
    options: dict = field(default_factory=dict)

    def place(self, **more):
        return place(self.graph, self.n, self.t, **self.options | more)

    def obeyed_by(self, cores):
        marks, keep = self.graph.nodes, self.options.get("keep", ())
        sites = [marks[core]["site"] for core in cores if "site" in marks[core]]
        exposed = [core for core in cores if "tamper_resistant" not in marks[core]]
        kept = len(set(keep) & set(cores))
        return (
            len(set(cores)) == self.n
            and kept >= min(len(keep), self.n) - self.options.get("max_moves", 0)
            and not any("no_core" in marks[core] for core in cores)
            and len(sites) == len(set(sites))
            and (
                len(exposed) < self.t or not nx.get_node_attributes(self.graph, "tamper_resistant")
            )
        )

    def scores(self):
        """Each placement that obeys the constraints, with its maximum and its mean."""
        weight = None if self.options.get("hops") else "cost"
        there = nx.floyd_warshall_numpy(self.graph, weight=weight)
        rows = dict(zip(self.graph, (there + there.T) / 2, strict=True))

        def delays(cores):
            return np.sort([rows[core] for core in cores], axis=0)[self.t - 1]

        survivors = self.n - self.options.get("survive", 0)
        return {
            cores: (
                max(delays(alive).max() for alive in itertools.combinations(cores, survivors)),
                delays(cores).mean(),
            )
            for cores in itertools.combinations(sorted(self.graph), self.n)
            if self.obeyed_by(cores)
        }


def random_case(seed, constraints=(), most=11):
    rng = random.Random(seed)
    names = [f"r{i:02}" for i in range(rng.randint(3, most))]
    graph = nx.DiGraph()
    tree = [(name, rng.choice(names[:i])) for i, name in enumerate(names) if i]
    for a, b in tree + [rng.sample(names, 2) for _ in range(rng.randint(0, len(names)))]:
        cost = rng.choice([1, 2, 0.1, rng.uniform(0.1, 9)])
        graph.add_edge(a, b, cost=cost)
        graph.add_edge(b, a, cost=rng.choice([cost, cost, 3]))
    n = rng.randint(1, min(5, len(names)))
    case = Case(graph, n, rng.randint(1, n), {"hops": "hops" in constraints})
    if "keep" in constraints:
        case.options["keep"] = rng.sample(names, rng.randint(1, n))
    if "max_moves" in constraints:
        case.options["keep"] = rng.sample(names, rng.randint(1, min(n + 2, len(names))))
        case.options["max_moves"] = rng.randint(0, 2)
    if "survive" in constraints:
        case.options["survive"] = rng.randint(0, n - case.t)
    for name in names:
        for mark, odds in ("tamper_resistant", 0.5), ("no_core", 0.25):
            if mark in constraints and rng.random() < odds:
                graph.nodes[name][mark] = True
        if "site" in constraints and rng.random() < 0.8:
            graph.nodes[name]["site"] = rng.choice("abcd")
    return case


def check_against_enumeration(case, **how):
    scores = case.scores()
    if not scores:
        with pytest.raises(ValueError, match="cannot"):
            case.place(**how)
        return
    plan = case.place(**how)
    best = min(worst for worst, _ in scores.values())
    assert scores[tuple(plan.cores)] == pytest.approx((plan.max_cost, plan.mean_cost))
    assert plan.optimal
    assert plan.max_cost == pytest.approx(best) == plan.lower_bound
    if not how:
        tied = [mean for worst, mean in scores.values() if worst <= best * (1 + 1e-10)]
        assert plan.mean_cost <= 1.01 * min(tied)
    if "keep" in case.options:
        free = replace(case, options=case.options | {"keep": ()})
        assert plan.free_max_cost == pytest.approx(min(free.scores().values())[0])
        assert plan.dropped == sorted(set(case.options["keep"]) - set(plan.cores))


@pytest.mark.parametrize("constraint", [None, *CONSTRAINTS])
def test_each_constraint_alone(constraint):
    for seed in range(25):
        check_against_enumeration(random_case(seed, [constraint]))


@pytest.mark.parametrize("as_if_large", [False, True])
@pytest.mark.parametrize("swaps", [True, False])
def test_constraints_together(monkeypatch, as_if_large, swaps):
    """Small meshes would never need a critical set, and seldom the solver's answer."""
    if as_if_large:
        monkeypatch.setattr(demands, "ALL_CRITICAL_UP_TO", 0)
    if not swaps:
        monkeypatch.setattr(search, "SWAPS_PER_CORE", 0)
    for seed in range(100, 150):
        constraints = random.Random(seed).sample(CONSTRAINTS, 2 + seed % 5)
        check_against_enumeration(random_case(seed, constraints, most=12))


def test_the_papers_model_obeys_them_too():
    for seed in range(20):
        constraints = random.Random(seed).sample(CONSTRAINTS, seed % 4)
        check_against_enumeration(random_case(seed, constraints, most=7), model="paper")


@pytest.mark.parametrize(("routers", "n", "t"), [(40, 3, 2), (20, 5, 3), (16, 7, 4)])
def test_the_papers_scenario(routers, n, t):
    check_against_enumeration(Case(random_mesh(routers, seed=3), n, t))


def test_the_known_optima():
    rows = list(csv.DictReader(public_data("expected.csv").read_text().splitlines()))
    assert rows
    for name, cases in itertools.groupby(rows, lambda row: row["file"]):
        graph = read_topology(public_data(name))
        for row in cases:
            plan = place(graph, int(row["cores"]), int(row["threshold"]))
            assert (plan.routers, plan.optimal) == (int(row["routers"]), True), row
            assert plan.max_cost == pytest.approx(float(row["max_cost"]), abs=1e-6), row


@pytest.mark.parametrize("routers", [30, 200])
def test_the_order_of_the_input_does_not_matter(routers):
    graph, shuffled = random_mesh(routers, seed=2), nx.DiGraph(unit="ms")
    links = list(graph.edges(data=True))
    shuffled.add_edges_from(random.Random(0).sample(links, len(links)))
    one, other = (replace(place(each, 5, 3), solve_seconds=0) for each in (graph, shuffled))
    assert one == other


def test_a_plan_cut_short_at_any_moment_is_valid_and_its_bound_holds(monkeypatch):
    class Clock:
        monotonic = itertools.count().__next__

    monkeypatch.setattr(deadline, "time", Clock)
    monkeypatch.setattr(demands, "ALL_CRITICAL_UP_TO", 0)
    unproven = []
    for seed in range(15):
        case = random_case(seed, ["site", "survive"], most=12)
        for limit in (0, 10, 40) if (scores := case.scores()) else ():
            plan, best = case.place(time_limit=limit), min(scores.values())[0]
            assert plan.max_cost == pytest.approx(scores[tuple(plan.cores)][0])
            assert plan.lower_bound <= best * (1 + 1e-9)
            assert plan.optimal == (plan.lower_bound == plan.max_cost)
            unproven += [plan.lower_bound] * (not plan.optimal)
    assert max(unproven) > 0


def test_the_papers_model_is_not_called_optimal_at_its_time_limit():
    graph = random_mesh(40, seed=1)
    plan = place(graph, 7, 4, model="paper", time_limit=0)
    assert not plan.optimal
    assert plan.lower_bound < place(graph, 7, 4).max_cost <= plan.max_cost


@pytest.mark.parametrize("seed", range(30))
def test_scores_of_the_operators_own_choice(seed):
    case = random_case(seed)
    graph, scores = case.graph, case.scores()
    cores = random.Random(seed).choice(list(scores))
    plan = evaluate(graph, cores, case.t)
    assert (plan.max_cost, plan.mean_cost) == pytest.approx(scores[cores])
    assert plan.lower_bound == pytest.approx(min(scores.values())[0])
    assert plan.optimal == math.isclose(plan.max_cost, plan.lower_bound)
    assert plan.max_cost_after_failures == pytest.approx(
        [
            replace(case, options={"survive": failed, "keep": cores}).scores()[cores][0]
            for failed in range(case.n - case.t + 1)
        ]
    )

    def cut_off(routers, links):
        parts = nx.connected_components(nx.restricted_view(nx.Graph(graph), routers, links))
        return sum(len(part) for part in parts if len(part & set(cores)) < case.t)

    losses = {(router,): cut_off([router], []) for router in graph}
    losses |= {link: cut_off([], [link]) for link in graph.edges if link[0] < link[1]}
    found = {tuple(point.lost): point.cut_off for point in plan.weak_points}
    assert found == {lost: count for lost, count in losses.items() if count}
