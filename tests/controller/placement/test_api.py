import math
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

from meshkey.controller.placement import evaluate, place

ROOT = Path(__file__).parents[3]


def marked(**marks):
    graph = nx.path_graph("abcdef")
    graph.add_node("apart")
    for mark, values in marks.items():
        values = values if isinstance(values, dict) else dict.fromkeys(values, True)
        nx.set_node_attributes(graph, values, mark)
    return graph


@pytest.mark.parametrize("kind", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.parametrize(
    ("link", "cost", "unit"),
    [({}, 1, "hops"), ({"weight": 3}, 3, "cost"), ({"rate_mbps": 4, "weight": 3}, 2, "ms")],
)
def test_any_kind_of_graph(kind, link, cost, unit):
    graph = kind()
    graph.add_edges_from([(0, (1, "x")), ((1, "x"), 2), (2, 2)], **link)
    before = graph.copy()
    plan = place(graph, 1, 1)
    assert (plan.cores, plan.max_cost, plan.unit) == ([(1, "x")], cost, unit)
    assert nx.utils.graphs_equal(graph, before)


def test_parallel_links_and_directions():
    graph = nx.MultiDiGraph()
    graph.add_weighted_edges_from([("a", "b", 9), ("a", "b", 1), ("b", "a", 4)], "cost")
    assert place(graph, 1, 1).max_cost == 2.5


def test_a_single_router():
    plan = place(nx.empty_graph(1), 1, 1)
    assert (plan.cores, plan.max_cost, plan.optimal, plan.warnings) == ([0], 0, True, [])


def test_a_core_that_is_gone_counts_as_a_move():
    plan = place(marked(), 2, 1, keep=["a", "apart"], max_moves=1)
    assert ("a" in plan.cores, plan.dropped) == (True, ["apart"])


def test_evaluating_cores_that_break_a_constraint():
    plan = evaluate(marked(no_core="c", tamper_resistant="a"), ["c"], 1)
    assert not plan.optimal
    assert ["tamper-resistant" in plan.warnings[0], "no core on c" in plan.warnings[1]] == [1, 1]


@pytest.mark.parametrize(
    ("marks", "options", "named", "innocent"),
    [
        ({"tamper_resistant": "a", "site": {"a": "x"}}, {}, ["2 of the cores on tamper"], "site"),
        ({"tamper_resistant": ["apart"]}, {}, ["may be cores: 0"], "site"),
        ({"site": dict(zip("abcdef", "xxxyyy", strict=True))}, {"keep": ["a"]}, ["site"], "kept"),
        ({"no_core": "abcd"}, {}, ["all but 2 routers are no_core"], "site"),
        ({"no_core": "a"}, {"keep": ["a"]}, ["'a' is marked no_core"], "site"),
        ({}, {"keep": ["apart"]}, ["'apart' is outside"], "no_core"),
        (
            {"site": {"a": "x", "b": "x"}, "tamper_resistant": "abc"},
            {"keep": ["a", "b"]},
            ["per site", "kept (a, b)"],
            "tamper",
        ),
    ],
)
def test_an_impossible_request_names_only_what_is_to_blame(marks, options, named, innocent):
    with pytest.raises(ValueError, match="cannot") as error:
        place(marked(**marks), 3, 2, **options)
    assert all(words in str(error.value) for words in named), error.value
    assert innocent not in str(error.value)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: place(nx.Graph(), 1, 1), "0 connected routers"),
        (lambda: place(marked(), 2, 3), "threshold"),
        (lambda: place(marked(), 2.5, 1), "whole numbers"),
        (lambda: place(marked(), 3, 2, survive=2), "0 to 1 failures"),
        (lambda: place(marked(), 1, 1, keep=["a", "b"]), "cannot keep 2"),
        (lambda: place(marked(), 1, 1, keep="ab"), "not one string"),
        (lambda: place(marked(), 1, 1, keep=["apar"]), "did you mean 'apart'"),
        (lambda: place(marked(), 1, 1, keep=["a"], max_moves=-1), "moves"),
        (lambda: place(marked(), 1, 1, time_limit=math.nan), "time limit"),
        (lambda: place(marked(no_core={"a": "no"}), 1, 1), "'a': no_core must be true or false"),
        (lambda: place(nx.Graph([(1, 2, {"cost": math.nan})]), 1, 1), "from 1 to 2.*nan"),
        (lambda: place(nx.Graph([(1, 2, {"cost": 1}), (2, 3, {})]), 1, 1), "from 2 to 3.*None"),
        (lambda: place(nx.path_graph(501), 1, 1, model="paper"), "at most 500"),
        (lambda: evaluate(marked(), ["a", "a"], 1), "twice"),
        (lambda: evaluate(marked(), ["a", "apart"], 1), "no path"),
    ],
)
def test_a_wrong_request(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_the_manuals_example(monkeypatch, capsys):
    page = (ROOT / "docs/reference/python.md").read_text()
    code, output = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)[:2]
    monkeypatch.chdir(ROOT)
    exec(code, {})
    assert capsys.readouterr().out == output


def test_planning_a_file_loads_nothing_of_the_agent_or_the_protocol():
    program = (
        "import sys; from meshkey.controller.cli import meshkey; "
        "meshkey(['plan', 'examples/links.csv'], standalone_mode=False); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split()
    assert "meshkey.controller.placement.search" in loaded
    assert not {"meshkey.agent", "meshkey.protocol", "meshkey.crypto"} & set(loaded)
