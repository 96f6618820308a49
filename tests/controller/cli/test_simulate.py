import json

import pytest
from click.testing import CliRunner

from meshkey.controller.cli import meshkey
from support.public_data import public_data


def simulate(*words):
    return CliRunner().invoke(meshkey, ["simulate", *map(str, words)], catch_exceptions=False)


@pytest.fixture
def links(tmp_path):
    rows = ["source,target,rate_mbps", "[b]old,é b,54", "é b,c,6", "c,d,24", "x,y,54"]
    (path := tmp_path / "links.csv").write_text("\n".join(rows))
    return path


def test_it_reports_the_delay_and_what_it_assumed(links):
    text = simulate(links, "--cores", 3, "--rounds", 1, "--load", 1).stdout
    assert "(3,2) service on 4 routers" in text
    assert "[b]old" in text
    assert "2 routers have no path to the cores" in text
    assert "4 routers have no position" in text


def test_a_median_rate_beside_real_rates_is_warned_of(links):
    assert "no effect" in simulate(links, "--cores", "1", "--median-rate", "5").stderr


def test_a_seed_repeats_exactly(links):
    first, again, other = (
        simulate(links, "--place", "c", "--load", 2, "--rounds", 2, "--seed", seed, "--json").stdout
        for seed in (1, 1, 2)
    )
    assert first == again != other
    found = json.loads(first)
    assert (found["cores"], found["threshold"], found["left_out"]) == (["c"], 1, ["x", "y"])
    assert (found["exchanges"], found["delays"][0]["name"]) == (8, "[b]old")


def test_it_needs_no_file():
    found = json.loads(simulate("--sample", 3, "--rounds", 1, "--json").stdout)
    assert (found["routers"], len(found["cores"]), len(found["delays"])) == (40, 5, 3)


def test_another_part_of_the_map_can_be_chosen(links):
    for words in (["--component", "y", "--cores", 1], ["--place", "y"]):
        assert "service on 2 routers" in simulate(links, *words, "--rounds", 1).stdout


def test_the_radio_model_links_a_map_of_positions(tmp_path):
    (path := tmp_path / "roofs.csv").write_text("name,lat,lon\na,52,13\nb,52.001,13\n")
    words = [path, "--place", "a", "--rounds", 1, "--json"]
    clear, wooded = (json.loads(simulate(*words, "--exponent", e).stdout) for e in (2, 2.95))
    assert wooded["model_max_ms"] == pytest.approx(clear["model_max_ms"] * 54 / 6)
    assert clear["assumptions"] == []


def test_it_says_when_nobody_got_a_session(tmp_path):
    (path := tmp_path / "slow.csv").write_text("source,target,rate_mbps\na,b,0.0001\n")
    assert "2 exchanges had no quorum" in simulate(path, "--place", "a,b", "--rounds", 1).stdout


@pytest.mark.parametrize(
    "name",
    [
        "freifunk-leipzig.meshviewer.json",
        "freifunk-berlin-rates.csv",
        "ninux-roma.netjson.json",
        "olsrv2-small.netjson.json",
        "olsr-small.jsoninfo.json",
        "batman-small.batadv-vis.json",
    ],
)
def test_real_maps(name):
    words = ["--cores", 3, "--sample", 6, "--rounds", 1, "--json"]
    found = json.loads(simulate(public_data(name), *words).stdout)
    assert found["failed"] == 0
    assert all(each["mean_ms"] > each["model_ms"] > 0 for each in found["delays"])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--place c,nobody", "'nobody': there is no such router"),
        ("--place c,x", "'x' is not a router in the same part of the map"),
        ("--place c --component nobody", "'nobody' is not a router of this map"),
        ("--place c,c", "'c' is named twice"),
        ("--place ,", "names 0 routers"),
        ("--place c,d --cores 3", "names 2 routers, not 3"),
        ("--cores 4 --threshold 2", "two quorums"),
        ("--cores 16", "at most 15 cores"),
        ("--cores 5", "5 cores"),
        ("--load nan", "nan is not a number"),
        ("--load -1", "not in the range"),
        ("--cores 1 --load 1 --ideal", "no effect on an ideal channel"),
        ("--seeds 3", "'--seeds' needs --paper"),
        ("--paper", "a FILE does not go with --paper"),
    ],
)
def test_bad_usage_names_its_cause(links, words, message):
    result = simulate(links, *words.split())
    assert result.exit_code == 2
    assert message in result.stderr


def test_an_unwritable_folder_is_found_before_the_work(links):
    result = simulate("--paper", "--out", links / "below")
    assert result.exit_code == 2
    assert "cannot write in" in result.stderr
