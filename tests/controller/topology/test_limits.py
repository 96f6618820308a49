"""Each limit refuses a file by name. benchmarks/map_memory.py measures what they are for."""

import pytest

from meshkey.controller.topology import builder, documents
from meshkey.controller.topology.formats import MAX_FILE_BYTES, read_topology
from support.map_files import netjson


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: "source,target\n" + "a,b\n" * 5_000_000, "5,000,001 lines, more than the limit"),
        (lambda: "source,target\na," + "," * (2 << 20), "line 2 is longer than the limit of 1 MiB"),
        (lambda: '{"nodes": [' + "[]," * 1_500_000, "1,500,002 nested items"),
        (lambda: "<graphml>" + "<a/>" * 1_500_000, "1,500,001 nested items"),
        (lambda: "<graphml>" + "<a>" * 200, "nested too deeply"),
        (
            lambda: "source,target\n" + "".join(f"a{n},b{n}\n" for n in range(100_001)),
            "more routers than the limit of 200,000",
        ),
    ],
)
def test_past_a_limit(saved, make, cause):
    with pytest.raises(ValueError, match=cause):
        read_topology(saved(make()))


def test_too_large_a_file_is_not_even_read(tmp_path):
    with (path := tmp_path / "sparse").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="larger than the limit of 256 MiB"):
        read_topology(path)


def test_the_limits_on_links_and_on_json(saved, monkeypatch):
    path = saved(netjson([("a", "b", 1)] * 4, "ab"))
    monkeypatch.setattr(builder, "MAX_LINKS", 3)
    with pytest.raises(ValueError, match="more links than the limit of 3"):
        read_topology(path)
    monkeypatch.setattr(documents, "MAX_NESTED_CHARACTERS", 100)
    with pytest.raises(ValueError, match="give the links as CSV"):
        read_topology(path)


def test_a_warning_does_not_grow_with_the_map(saved):
    (warning,) = read_topology(saved("source,target,cost\n" + "a,a,1\n" * 1000)).graph["warnings"]
    assert warning.endswith("line 5, line 6 and 995 more")
