import csv
import json
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from meshkey.controller.cli import meshkey
from meshkey.controller.simulation import scenarios as studies
from meshkey.controller.simulation.network import Network
from meshkey.controller.simulation.paper import Case, Run, estimate, run, summarise
from meshkey.controller.simulation.scenarios import Placement, Scenario, corners
from meshkey.controller.topology.generate import grid_mesh
from support.small_maps import drawn


def test_the_interval_is_students():
    # The tables give t = 2.262 for nine degrees of freedom.
    assert estimate([0, 2] * 5) == pytest.approx((1, 2.262 / 3), rel=1e-3)


def test_ratios_pair_the_runs_of_one_seed_and_size():
    def made(placement, cores, seed, ms):
        return Run(Case("s", "m", 9, 2, 0, cores, 2, placement), seed, ms, ms, ms, ms, 0, 1)

    runs = [made("a", 2, 1, 5), made("a", 3, 1, 1), made("b", 3, 1, 2)]
    runs += [made("a", 2, 2, 5), made("a", 3, 2, 10), made("b", 3, 2, 20)]
    assert [each.mean_ratio for each in summarise(runs).values()] == [(1, 0), (1, 0), (2, 0)]


def test_corner_placements_fill_the_corners_first():
    network = Network(grid_mesh(35))
    assert corners(network, 3, seed=1) == ["r01", "r29", "r35"]
    seven = [set(corners(network, 7, seed)) for seed in (1, 2)]
    assert all(len(each) == 7 and each > {"r01", "r07", "r29", "r35"} for each in seven)
    assert seven[0] != seven[1]


def test_a_failed_exchange_counts_for_its_whole_wait():
    network = Network(drawn([("a", "b", 24), ("b", "c", 1e-4)]))
    scenario = Scenario("s", "m", 1, network, [Placement("p", ["a"], 1)], loads=(0,))
    (found,) = run(scenario, real=False, asks_all=True)
    assert (found.failed, found.max_ms) == (1, 5000)
    assert found.mean_ms == pytest.approx(2500, abs=1)


def test_real_code_and_replay_agree_on_one_of_the_papers_cases():
    grid = next(studies.scenarios(1))
    case = replace(grid, placements=grid.placements[2:3], loads=(1.0,))
    for asks_all in (True, False):
        real, replayed = (list(run(case, real=r, asks_all=asks_all)) for r in (True, False))
        assert real == replayed


def test_the_command_writes_every_study(tmp_path, monkeypatch):
    monkeypatch.setattr(studies, "LOADS", {"grid": (0.0,), "random": (0.1,)})
    monkeypatch.setattr(studies, "EXPONENTS", {"grid": (2.2,), "random": (2.4,)})
    monkeypatch.setattr(studies, "SERVICES", ((3, 2),))
    words = ["simulate", "--paper", "--seeds", "2", "--out", tmp_path / "new", "--json"]
    printed = json.loads(CliRunner().invoke(meshkey, words, catch_exceptions=False).stdout)
    runs, summary, *figures, our_runs, _ = map(Path, printed["files"])
    assert len(runs.read_text().splitlines()) == 1 + printed["runs"]
    rows = list(csv.DictReader(summary.read_text().splitlines()))
    assert len(rows) == printed["runs"] / 2
    assert {row["study"] for row in rows} == {"load", "metric", "exponent", "growth"}
    assert {row["routers"] for row in rows} == {"35", "40", "80"}
    for row in rows:
        assert float(row["model_mean_ms"]) < float(row["mean_ms"]) < float(row["max_ms"])
        if row["placement"] in ("corner", "corners"):
            assert float(row["model_max_ratio"]) > 1
    ours = list(csv.DictReader(our_runs.read_text().splitlines()))
    papers = list(csv.DictReader(runs.read_text().splitlines()))
    assert sum(float(row["mean_ms"]) for row in ours) < sum(float(row["mean_ms"]) for row in papers)
    assert len(figures) == 6
    assert all(imread(each).std() > 0.05 for each in figures)
