import json
import re
import signal
import subprocess
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import highspy
import pytest
from matplotlib.image import imread

from meshkey.controller.placement import place
from meshkey.controller.topology.formats import read_topology
from support.map_files import meshviewer, netjson
from support.programs import BIN, meshkey_json

ROOT = Path(__file__).parents[3]
LINKS = ROOT / "examples/links.csv"
# a - b - c - d - e at 1 ms a link, and x - y apart.
CHAIN = "source,target,rate_mbps,type\na,b,8,\nb,c,8,\nc,d,8,\nd,e,8,vpn\nx,y,4,\n"


def test_the_installed_program(saved):
    plan = meshkey_json("plan", saved(CHAIN), "--cores", 1)
    assert plan["solve_seconds"] > 0
    assert (
        plan.items()
        >= {
            "cores": ["c"],
            "threshold": 1,
            "routers": 5,
            "left_out": ["x", "y"],
            "max_cost": 2,
            "mean_cost": 1.2,
            "unit": "ms",
            "optimal": True,
            "lower_bound": 2,
        }.items()
    )


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--cores 1 --keep a", {"cores": ["a"], "max_cost": 4, "free_max_cost": 2}),
        ("--cores 1 --keep a --max-moves 1", {"cores": ["c"], "dropped": ["a"]}),
        ("--cores 1 --no-core b,c", {"cores": ["d"]}),
        ("--cores 1 --tamper-resistant e", {"cores": ["e"]}),
        ("--cores 2 --threshold 2 --site hill=a,b,c,d", {"max_cost": 4}),
        ("--cores 2 --threshold 1 --survive 1", {"max_cost": 3, "survive": 1}),
        ("--cores 1 --component y", {"max_cost": 2, "left_out": list("abcde")}),
        ("--cores 1 --component y --metric hop", {"max_cost": 1, "unit": "hops"}),
        ("--cores 1 --without vpn", {"left_out": ["e", "x", "y"]}),
        ("--cores 1 --model paper", {"cores": ["c"], "optimal": True}),
        ("--evaluate a,b,c", {"max_cost_after_failures": [3, 4], "worst_router": "e"}),
        ("--evaluate a", {"optimal": False, "lower_bound": 2}),
    ],
)
def test_the_options(plan, words, expected):
    found = plan("-", *words.split(), stdin=CHAIN)
    assert {key: found[key] for key in expected} == expected


def test_marks_from_a_spreadsheet(plan, saved):
    marks = saved("Router;Tamper-resistant;No core\nc;ja;x\ne;ja;\n".encode("utf-16"), "marks")
    assert plan(saved(CHAIN), "--cores", 1, "--marks", marks)["cores"] == ["e"]


def test_a_router_answers_to_its_label(plan, saved):
    nodes = [{"id": "1", "label": "Mill"}, {"id": "2,3"}]
    links = [{"source": "1", "target": "2,3", "cost": 1}]
    path = saved({"type": "NetworkGraph", "nodes": nodes, "links": links})
    assert plan(path, "--cores", 1, "--keep", "Mill")["cores"] == ["1"]
    assert plan(path, "--cores", 1, "--keep", "2,3")["cores"] == ["2,3"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--cores 6", "5 connected routers"),
        ("--keep z", "'z'"),
        ("--no-core z", "'z'"),
        ("--component z", "'z'"),
        ("--site a,b", "NAME=A,B"),
        ("--site p=a --site q=a", "both 'p' and 'q'"),
        ("--max-moves 1", "--keep"),
        ("--evaluate a --cores 2", "--cores is 2"),
        ("--evaluate a --keep a", "--evaluate"),
        ("--plot plan.gif", ".png or .svg"),
        ("--plot missing/plan.png", "no folder"),
        ("--encoding klingon", "klingon"),
    ],
)
def test_bad_usage_exits_2_with_its_cause(command, words, cause):
    done = command("plan", "-", *words.split(), stdin=CHAIN, code=2)
    assert cause in done.stderr
    assert not done.stdout


def test_the_report_in_the_manual(command, monkeypatch):
    page = (ROOT / "docs/tasks/planning.md").read_text()
    words, report = re.search(r"```console\n\$ meshkey (.*?)\n(.*?)```", page, re.DOTALL).groups()
    monkeypatch.chdir(ROOT)
    assert command(*words.split()).output == report


def test_the_lp_file_has_the_same_optimum(plan, tmp_path):
    found = plan(LINKS, "--cores", 3, "--write-lp", tmp_path / "model.lp")
    solver = highspy.Highs()
    solver.silent()
    solver.readModel(str(tmp_path / "model.lp"))
    solver.run()
    assert solver.getObjectiveValue() == pytest.approx(found["max_cost"], rel=1e-4)
    assert (solver.getNumCol(), solver.getNumRow()) == (1 + 12 + 12**2, 12 + 1 + 2 * 12**2)


def test_a_picture_shows_the_worst_routers_paths(command, tmp_path):
    command("plan", ROOT / "examples/mesh.json", "--plot", tmp_path / "plan.png")
    red, green, blue, _ = imread(tmp_path / "plan.png").T
    assert ((red > 0.8) & (green < 0.2) & (blue < 0.3)).sum() > 2000


@pytest.mark.parametrize("positions", ["", "$\\bad$,0,0\n<b>&,9,9\n", "北,5,5\n<b>&,5,5\n"])
def test_names_stay_text_in_a_picture(command, saved, tmp_path, positions):
    links = saved("source,target,cost\n$\\bad$,<b>&,1\n<b>&,北,1\n")
    marks = saved("name,x,y\n" + positions, "marks")
    command("plan", links, "--cores", 1, "--marks", marks, "--plot", tmp_path / "plan.svg")
    texts = {each.text for each in ElementTree.parse(tmp_path / "plan.svg").iter()}
    assert {"$\\bad$", "<b>&", "北"} <= texts


def test_equal_delays_show_their_value_on_the_colour_bar(command, saved, tmp_path):
    ring = saved("source,target,rate\na,b,54\nb,c,54\nc,a,54\n")
    command("plan", ring, "--cores", 3, "--plot", tmp_path / "plan.svg")
    texts = [each.text or "" for each in ElementTree.parse(tmp_path / "plan.svg").iter()]
    assert [each for each in texts if re.fullmatch(r"[-+−\d.e]+", each)] == ["0.148"]


def test_a_plan_says_what_it_assumed(command, plan):
    drawn, modelled = plan(LINKS), plan(ROOT / "examples/grid.csv")
    assert (drawn["modelled"], modelled["modelled"]) == (False, True)
    assert "'rate_mbps' in Mbit/s" in drawn["cost_basis"]
    assert plan(LINKS, "--metric", "hop")["cost_basis"].startswith("1, ")
    assert "modelled, not measured" in command("plan", ROOT / "examples/grid.csv").stdout


def test_each_router_that_is_left_out_has_its_reason(command, plan, saved):
    links = [("a", "b", 1, 1), ("b", "c", 1, 0), ("c", "d", 1, 1), ("a", "e", 1, 1, "vpn")]
    links += [("a", "f", 0, 0), ("x", "y", 1, 1), ("a", "z", 1, 1), ("z", "u", 1, 1)]
    words = [saved(meshviewer(links, offline="z")), "--cores", 1, "--without", "vpn"]
    why = {"one_sided": 2, "apart": 2, "offline": 1, "without": 1, "broken": 1, "unlinked": 1}
    assert (found := plan(*words))["left_out_why"] == why
    assert found["warnings"][0].startswith("most routers are left out, 8 of 10")
    assert place(read_topology(words[0], without=["vpn"]), 1, 1).left_out_why == why
    done = command("plan", *words)
    assert re.match(r"Warning: most routers .* 2 behind .*--one-sided keeps", done.stderr)
    assert done.stdout.splitlines()[1].split()[:3] == ["left", "out", "8"]
    assert plan(*words, "--one-sided")["routers"] == 4
    assert "--one-sided" in command("plan", words[0], "--cores", 5, code=2).stderr.split("\n")[0]


def test_a_map_with_no_links_is_refused(command, saved):
    assert "no links; give" in command("plan", saved(netjson([], "ab")), code=2).stderr


@pytest.mark.parametrize(
    ("routers", "words"), [(80, "--cores=7 --model=paper"), (2000, "--cores=80")]
)
def test_a_long_search_shows_progress_and_ctrl_c_gives_the_best_so_far(
    command, plan, tmp_path, routers, words
):
    command("generate", "--routers", routers, "--out", path := tmp_path / "map.csv")
    words = [BIN / "meshkey", "plan", path, "--json", "--threshold=2", *words.split()]
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(words, preexec_fn=heed, **pipes) as process:
        try:
            assert any(line.startswith("Searching for") for line in process.stderr)
            process.send_signal(signal.SIGINT)
            found = json.loads(process.communicate(timeout=120)[0])
        finally:
            process.kill()
    assert (process.returncode, found["optimal"]) == (0, False)
    scored = plan(path, "--evaluate", ",".join(found["cores"]), "--threshold=2", "--time-limit=0")
    assert found["lower_bound"] < found["max_cost"] == scored["max_cost"]
