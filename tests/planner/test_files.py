import json

import pytest

from support.live import meshkey_json, run

HEADER = "source,target,rate_mbps\n"


@pytest.mark.parametrize("delimiter", ",;\t")
def test_the_rules_for_links(tmp_path, delimiter):
    path = tmp_path / "links.csv"
    text = HEADER + "a,b,1\na,b,8\nb,a,2\nb,c,4\nc,c,54\nc,d,0\n"
    path.write_text(text.replace(",", delimiter), "utf-16")
    plan = meshkey_json("plan", path, "--cores", 1)
    assert (plan["cores"], plan["left_out"], plan["unit"]) == (["b"], ["d"], "ms")
    assert (plan["max_cost"], plan["mean_cost"]) == (2.5, 1.5)
    hops = meshkey_json("plan", path, "--cores", 1, "--keep", "a", "--metric", "hop")
    assert hops["max_cost"] == 2


@pytest.mark.parametrize(
    ("text", "words", "cause"),
    [
        (HEADER + "a,b,-1", [], "line 2"),
        (HEADER + "a,b,nan", [], "line 2"),
        (HEADER + "a,b,5,5", [], "line 2"),
        (HEADER + "a,b,1", [], "2 connected routers"),
        (HEADER + "a,b,1", ["--cores", 1, "--keep", "z"], "'z'"),
        ('{"type": "NetworkGraph", "nodes": [', [], "line 1"),
        ("[" * 100_000, [], "nested"),
        ("", [], "source,target"),
    ],
    ids=range(8),
)
def test_bad_input_exits_2_with_its_cause(tmp_path, text, words, cause):
    (tmp_path / "map").write_text(text)
    assert cause in run("meshkey", "plan", tmp_path / "map", *words, code=2).stderr


def test_address_prefixes_are_not_routers(tmp_path):
    nodes = [{"id": "a"}, {"id": "b"}, {"id": "net", "properties": {"type": "attached"}}]
    links = [{"source": "a", "target": each, "cost": 1} for each in ("b", "net")]
    path = tmp_path / "map"
    path.write_text(json.dumps({"type": "NetworkGraph", "nodes": nodes, "links": links}))
    plan = meshkey_json("plan", path, "--cores", 2)
    assert (plan["cores"], plan["routers"]) == (["a", "b"], 2)
