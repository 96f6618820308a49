"""What a file says of a link counts: its state, its speed, and the unit or scale of that."""

import math
import random
import struct

import networkx as nx
import numpy as np
import pytest

from meshkey.controller.topology.formats import read_topology
from meshkey.controller.topology.meshmap import Links
from support.map_files import both_ways, costs, meshviewer, netjson, warned


def graphml(*edges):
    graph = nx.Graph(edges)
    return "\n".join(nx.generate_graphml(graph))


@pytest.mark.parametrize(
    "content",
    [
        netjson([("a", "b", 1, {"status": "up"}), ("b", "c", 1, {"status": "DOWN"})], "abc"),
        netjson([("a", "b", 1), ("b", "c", None, {"online": False})], "abc"),
        netjson([("a", "b", None, {"up": True}), ("b", "c", None, {"up": False})], "abc"),
        "source,target,Status\na,b,active\nb,c,planned\n",
        "source,target,rate,state,enabled\na,b,8,up,yes\nb,c,8,up,no\n",
        "source,target,cost,down\na,b,1,\nb,c,,x\n",
        graphml(("a", "b", {"LinkStatus": "Live"}), ("b", "c", {"LinkStatus": "Planned"})),
        nx.node_link_data(nx.Graph([("a", "b"), ("b", "c", {"status": "down"})]), edges="edges"),
    ],
)
def test_a_link_that_is_down(saved, content):
    graph = read_topology(saved(content))
    assert (set(graph), costs(graph)) == (set("abc"), both_ways(ab=1))
    assert warned(graph, "down, left out", "(b -> c)")


def test_a_state_that_is_not_known_is_named(saved):
    graph = read_topology(saved("source,target,cost,status\na,b,1,flapping\n"))
    assert costs(graph) == both_ways(ab=1)
    assert warned(graph, "taken to mean up: 'flapping'")


@pytest.mark.parametrize(
    ("fields", "usable", "broken"),
    [
        ({"protocol": "OLSR", "metric": "ETX"}, 4095, 4096),
        ({"protocol": "olsrv1", "metric": "etx_ffeth"}, 0.1, 4194304),
        ({"metric": "etx"}, 1, 4096),
        ({"protocol": "OLSR", "metric": "ETX"}, 5120, 4194304),
        ({"protocol": "olsrv2", "metric": "ff_dat_metric"}, 2105088, 0xFFFFFF),
        ({"protocol": "babeld"}, 4096, 65535),
        ({"protocol": "static"}, 1e7, math.inf),
    ],
)
def test_each_protocol_has_its_own_cost_for_a_broken_link(saved, fields, usable, broken):
    first = 1024 if usable == 5120 else 1
    links = [("a", "b", first), ("b", "c", usable), ("c", "d", broken)]
    graph = read_topology(saved(netjson(links, "abcd", **fields)))
    assert costs(graph) == both_ways(ab=first, bc=usable)
    assert warned(graph, "broken, left out: links[2] (c -> d)")


def test_a_way_that_is_broken_is_not_mended_by_the_way_back(saved):
    path = saved("source,target,etx\na,b,1\nb,c,2\nc,b,INFINITE\na,b,4096\n")
    assert costs(graph := read_topology(path)) == both_ways(ab=1)
    assert warned(graph, "one way only", "b -> c")
    assert costs(read_topology(path, one_sided=True)) == both_ways(ab=1, bc=2)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("rate_kbps", "8000"),
        ("Rate [Gbit/s]", "0.008"),
        ("Rate (MB/s)", "1"),
        ("rate_MBps", "1"),
        ("RATE_MBPS", "8"),
        ("Rate (Mb/s)", "8"),
        ("kB/s", "1000"),
        ("Throughput in KiB/s", "976.5625"),
        ("bytes_per_second", "1000000"),
        ("speed_bps", "8e6"),
        ("txRateKbit", "8000"),
        ("Bandwidth", "8"),
        ("Rate (kbit/s)", "8 Mbit/s"),
        ("rate,unit", "8000,kbit/s"),
        ("LinkSpeed,LinkSpeedUnits", "0.008,G"),
        ("rate_kbps,rate_mbps", "1,8"),
        ("cost,rate_kbps", "5,8000"),
        ("speed,cost", "54,1"),
        ("latency (ms)", "1"),
        ("tq", "1"),
    ],
)
def test_a_unit_in_a_heading_counts(saved, heading, cell):
    graph = read_topology(saved(f"source,target,{heading}\na,b,{cell}\n"))
    assert costs(graph) == both_ways(ab=1)


@pytest.mark.parametrize("heading", ["Bandwidth (MHz)", "tx_bytes", "rate (furlongs)", "note"])
def test_with_no_cost_each_link_is_a_hop(saved, heading):
    graph = read_topology(saved(f"source,target,{heading}\na,b,20\n"))
    assert (costs(graph), graph.graph["unit"]) == (both_ways(ab=1), "hops")
    assert warned(graph, "every link costs 1", f"not used: {heading!r}")


def test_bits_a_second_without_their_unit_are_pointed_out(saved):
    assert warned(read_topology(saved("source,target,rate\na,b,54000000\n")), "rate_bps")


def test_a_cable_with_no_rate_is_no_dead_radio(saved):
    graph = read_topology(saved("source,target,rate,type\na,b,,Ethernet\nb,c,,wifi\n"))
    assert costs(graph) == both_ways(ab=0.08)
    assert warned(graph, "cables with no rate", "no rate, so not usable")


def test_the_topology_zoos_speeds_and_an_edge_without(saved):
    fast = {"LinkSpeed": "1", "LinkSpeedUnits": "G", "LinkSpeedRaw": 1e9}
    graph = read_topology(saved(graphml(("a", "b", fast), ("b", "c", {"LinkSpeedRaw": 2e6}), "cd")))
    assert costs(graph) == both_ways(ab=0.008, bc=4, cd=4)
    assert warned(graph, "counted as the worst: edge 3")


@pytest.mark.parametrize("scale", [1024, 1])
def test_a_cable_does_not_hide_olsrs_scale(saved, scale):
    edges = [("a", "b", 102), ("b", "c", 4096 + 1024), ("c", "d", 4096 * 1024)]
    topology = [
        {"lastHopIP": a, "destinationIP": b, "tcEdgeCost": cost * scale / 1024}
        for a, b, cost in edges
    ]
    assert costs(read_topology(saved({"topology": topology}))) == both_ways(ab=102 / 1024, bc=5)


def babel(cost):
    """As yanic writes it, in single precision."""
    return struct.unpack("f", struct.pack("f", 1 - cost / 65535))[0]


def test_babels_costs_are_known_by_their_digits_or_their_addresses(saved):
    links = [("a", "b", babel(96), babel(96)), ("b", "c", babel(5120), babel(5120))]
    graph = read_topology(path := saved(meshviewer(links)))
    assert (costs(graph), graph.graph["unit"]) == (both_ways(ab=96, bc=5120), "Babel cost")
    assert warned(graph, "--protocol batman")
    assert read_topology(path, protocol="batman").graph["unit"] == "1/TQ"
    addressed = meshviewer([("a", "b", 0.5, 0.5, "wifi", "fe80::1")])
    assert costs(read_topology(saved(addressed))) == both_ways(ab=32768)


def test_babels_costs_that_were_rounded_need_the_option(saved):
    path = saved(meshviewer([("a", "b", 0.9961, 0.9961), ("b", "c", 0.9219, 0.9219)]))
    assert warned(read_topology(path), "--protocol babel")
    assert costs(read_topology(path, protocol="babel")) == both_ways(ab=256, bc=5118)


def test_good_batman_links_are_not_taken_for_babels(saved):
    graph = read_topology(saved(meshviewer([("a", "b", 254 / 255, 1), ("b", "c", 0.98039216, 1)])))
    assert (graph.graph["unit"], graph.graph["warnings"]) == ("1/TQ", [])


def test_babel_beside_batman_and_tq_in_255ths(saved):
    links = [("a", "b", babel(512), babel(512), "wifi", "fe80::1")]
    links += [("b", "c", 0.25, 0.25, "wifi", "02:00:00:00:00:01")]
    assert costs(read_topology(saved(meshviewer(links)))) == both_ways(ab=2, bc=4)
    whole = meshviewer([("a", "b", 255, 255), ("b", "c", 51, 51)])
    assert costs(read_topology(saved(whole))) == both_ways(ab=1, bc=5)


def test_a_one_sided_link_is_kept_on_request_and_a_dead_one_never(saved):
    path = saved(meshviewer([("a", "b", 0.5, 0), ("b", "c", None, 0.25), ("c", "d", 0, 0)]))
    assert not read_topology(path).edges
    assert costs(read_topology(path, one_sided=True)) == both_ways(ab=2, bc=4)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_the_arrays_obey_the_rules_for_links(seed, directed):
    rng = random.Random(seed)
    given = [(*rng.sample(range(6), 2), rng.randint(1, 9)) for _ in range(rng.randrange(1, 25))]
    cheapest = {}
    for a, b, cost in sorted(given, key=lambda link: -link[2]):
        cheapest |= dict.fromkeys([(a, b)] if directed else [(a, b), (b, a)], cost)
    expected = {(b, a): cost for (a, b), cost in cheapest.items()} | cheapest
    sources, targets, each_cost = np.array(given, dtype=np.int32).T
    found = Links(sources, targets, each_cost * 1.0, each_cost * 2.0).both_ways(directed=directed)
    assert list(zip(*found, strict=True)) == [(*k, c, 2 * c) for k, c in sorted(expected.items())]


@pytest.mark.parametrize(
    ("headings", "cells", "cost"),
    [
        ("cost,throughput_mbps", "3,8", 3),
        ("speed,capacity_mbps", "8,80", 1),
        ("tx_bitrate,bandwidth_mbps", "8,80", 1),
        ("speed,speed_kbps", "1,8000", 1),
        ("cost,Rate (%)", "3,8", 3),
        ("speed", "fast", 1),
        ("tq", "2.5", 2.5),
        ("tq", "50", 0.02),
        ("cost,up,down", "3,10,1", 3),
        ("cost,up,down", "3,0,1\na,b,4,50,1", 3),
        ("delay", "5ms", 5),
        ("latency", "5\na,b,0", 1),
    ],
)
def test_what_gives_the_cost_among_several_columns(saved, headings, cells, cost):
    graph = read_topology(saved(f"source,target,{headings}\na,b,{cells}\n"))
    assert costs(graph) == both_ways(ab=cost)


@pytest.mark.parametrize(
    "content",
    [
        "source,target,oper_status,admin_status\na,b,up,up\nb,c,up,down\n",
        "source,target,status\na,b,2\nb,c,0\n",
        "source,target,active,alive\na,b,1,1\nb,c,1,0\n",
        "source,target,up,down\na,b,1,0\nb,c,0,1\n",
        {
            "protocol": "static",
            "nodes": [{"id": name} for name in "abc"],
            "links": [
                {"source": "a", "target": "b", "cost": 1},
                {"source": "b", "target": "c", "cost": 1, "state": "down"},
            ],
        },
    ],
)
def test_any_field_can_say_that_a_link_is_down(saved, content):
    assert costs(read_topology(saved(content))) == both_ways(ab=1)


def test_a_radio_that_is_down_leaves_the_cable_beside_it(saved):
    path = saved("source,target,cost,type,status\na,b,1,cable,up\nb,a,2,wifi,down\n")
    assert costs(read_topology(path)) == both_ways(ab=1)


def test_an_etx_column_in_1024ths(saved):
    path = saved("source,target,etx\na,b,1024\nb,c,5120\nc,d,4194304\n")
    assert costs(read_topology(path)) == both_ways(ab=1024, bc=5120)


def test_a_field_that_is_null_hides_no_other(saved):
    link = {"source": "a", "target": "b", "rate": None, "cost": None, "weight": 3}
    assert costs(read_topology(saved({"links": [link]}))) == both_ways(ab=3)


def test_a_unit_that_is_not_known_is_named(saved):
    assert warned(read_topology(saved("source,target,rate,unit\na,b,8,baud\n")), "'baud'")


def test_one_cable_and_one_bad_link_do_not_silence_the_hint_of_babel(saved):
    tqs = zip("abcd", "bcde", (1, 0.9961, 0.9219, 0.5), strict=True)
    path = saved(meshviewer([(a, b, tq, tq) for a, b, tq in tqs]))
    assert warned(read_topology(path), "--protocol babel")


def test_txtinfo_without_its_headings_or_its_end(saved):
    graph = read_topology(saved("Table: Topology\n192.0.2.1\t192.0.2.2\t1.0\t1.0\t1.5"))
    assert graph["192.0.2.1"]["192.0.2.2"]["cost"] == 1.5
    assert warned(graph, "check that it is whole")
