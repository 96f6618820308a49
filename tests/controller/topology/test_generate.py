import math
import random
from pathlib import Path

import networkx as nx
import pytest

from meshkey.controller.topology.formats import read_topology
from meshkey.controller.topology.generate import RANDOM_RADIO, grid_mesh, random_mesh
from meshkey.controller.topology.radio import CM9, RadioModel

EXAMPLES = Path(__file__).parents[3] / "examples"


def test_the_radio_model_is_friis_equation():
    rng = random.Random(0)
    for _ in range(300):
        radio = RadioModel(rng.uniform(10, 30), rng.choice([2.4, 5.18]), rng.uniform(2, 3))
        metres, wavelength = 10 ** rng.uniform(1, 3.5), 0.299792458 / radio.frequency_ghz
        gain = (wavelength / (4 * math.pi)) ** 2 / metres**radio.exponent
        dbm = radio.power_dbm + 10 * math.log10(gain)
        heard = [rate for rate, needed in CM9.items() if dbm >= needed]
        assert radio.rate(metres) == max(heard, default=None)


@pytest.mark.parametrize(("routers", "columns", "rows"), [(35, 7, 5), (40, 8, 5), (13, 5, 3)])
def test_a_grid_spans_the_square(routers, columns, rows):
    graph = grid_mesh(routers)
    xs, ys = (set(nx.get_node_attributes(graph, axis).values()) for axis in "xy")
    assert (len(graph), len(xs), len(ys), max(xs), max(ys)) == (routers, columns, rows, 2000, 2000)
    assert nx.is_strongly_connected(graph)


def test_a_random_mesh_links_whoever_is_in_range():
    graph = random_mesh(40, seed=5)
    places = {name: (each["x"], each["y"]) for name, each in graph.nodes.items()}
    assert 700 < max(map(max, places.values())) <= 800
    for a in graph:
        rates = {b: RANDOM_RADIO.rate(math.dist(places[a], places[b])) for b in graph if b != a}
        links = {b: link["rate_mbps"] for b, link in graph[a].items()}
        assert links == {b: rate for b, rate in rates.items() if rate}
    assert not nx.utils.graphs_equal(graph, random_mesh(40, seed=6))


@pytest.mark.parametrize("form", ["netjson", "links", "positions"])
def test_what_is_written_reads_back(command, saved, form):
    path = saved(command("generate", "--seed", 4, "--format", form).stdout)
    assert read_topology(path, radio=RANDOM_RADIO).adj == random_mesh(40, seed=4).adj


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("links.csv", "--routers 12"),
        ("mesh.json", ""),
        ("grid.csv", "grid --routers 35 --format positions"),
    ],
)
def test_the_examples_are_generated(command, tmp_path, name, words):
    command("generate", *words.split(), "--out", tmp_path / name)
    assert (tmp_path / name).read_text() == (EXAMPLES / name).read_text()


def test_the_radios_options(command):
    words = "grid --routers 2 --side 100 --format links --rates 300:-60,11:-80 --frequency 2.4"
    assert command("generate", *words.split()).stdout.endswith("r01,r02,11\n")
    assert command("generate", *words.split(), "--power", 21).stdout.endswith(",300\n")
    assert "only 1 of 2" in command("generate", *words.split(), "--exponent", 4).stderr


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--routers 0", "1 to 100,000"),
        ("--side nan", "side"),
        ("--exponent nan", "exponent"),
        ("--range 0", "range"),
        ("--rates 54", "54:-71"),
        ("--rates 54:71", "sensitivity"),
        ("--routers 3 --side 1e6", "not connected"),
    ],
)
def test_a_scenario_that_cannot_be(command, words, cause):
    assert cause in command("generate", *words.split(), code=2).stderr
