"""One router is one router, whatever its addresses, and it stands where the file means it to."""

import random
from itertools import pairwise

import pytest

from meshkey.controller.topology.formats import read_topology
from support.map_files import both_ways, costs, meshviewer, netjson, warned


@pytest.mark.parametrize(
    ("listed", "used"),
    [
        ("192.0.2.9", "192.0.2.9"),
        ("192.0.2.9/24", "192.0.2.9"),
        ("2001:DB8:0::9", "2001:db8::9"),
        ("02:AB:00:00:00:09", "02:ab:00:00:00:09"),
    ],
)
def test_a_local_address_is_its_router(saved, listed, used):
    for also_a_node in [], [used]:
        nodes = ["a", {"id": "b", "local_addresses": [listed]}, "c", *also_a_node]
        graph = read_topology(saved(netjson([("a", used, 1), ("b", "c", 2)], nodes)))
        assert (set(graph), costs(graph)) == (set("abc"), both_ways(ab=1, bc=2))


def test_an_address_that_all_have_on_their_lan_joins_none(saved):
    nodes = [{"id": name, "local_addresses": ["192.168.1.1"]} for name in "ab"]
    graph = read_topology(saved(netjson([("a", "b", 1)], nodes)))
    assert costs(graph) == both_ways(ab=1)
    assert warned(graph, "several routers claim")


def dual_stack(paired, only_v4=(), only_v6=()):
    """A chain in each family. OLSRv2 pairs the addresses of `paired`."""

    def family(own, other, numbers):
        nodes = [
            {"id": own % n, "properties": {"dualstack_id": other % n} if n in paired else {}}
            for n in numbers
        ]
        links = [(own % a, own % b, 1000) for a, b in pairwise(numbers)]
        return netjson(links, nodes, protocol="olsrv2", metric="ff_dat_metric")

    v4, v6 = "id_192.0.2.%d", "id_2001:db8::%d"
    graphs = [family(v4, v6, [*paired, *only_v4]), family(v6, v4, [*paired, *only_v6])]
    return {"type": "NetworkCollection", "collection": graphs}


def test_a_dual_stack_router_is_one_whatever_the_order(saved):
    document = dual_stack([1, 2], only_v6=[3])
    for seed in range(4):
        random.Random(seed).shuffle(document["collection"])
        graph = read_topology(saved(document))
        assert set(graph) == {"id_192.0.2.1", "id_192.0.2.2", "id_2001:db8::3"}
        assert (len(graph.edges), graph.graph["warnings"]) == (4, [])


def test_far_routers_whose_addresses_olsrv2_cannot_pair_count_once(saved):
    graph = read_topology(saved(dual_stack([1, 2], [3, 4], [3, 4])))
    assert set(graph) == {f"id_192.0.2.{n}" for n in (1, 2, 3, 4)}
    assert warned(graph, "other family too, ignored: id_2001:db8::3, id_2001:db8::4")


def test_a_gateway_that_answers_in_each_domain_is_one_router(saved):
    document = meshviewer([("a", "g", 1, 1), ("b", "h", 1, 1)])
    for node, domain in zip(document["nodes"], ["north", "south"] * 2, strict=True):
        is_gateway = node["node_id"] in "gh"
        node |= {"domain": domain, "is_gateway": is_gateway, "hostname": f"same {is_gateway}"}
    graph = read_topology(saved(document))
    assert costs(graph) == both_ways(ag=1, bg=1)
    assert warned(graph, "several domains")


def test_an_offline_router_has_no_links(saved):
    nodes = ["a", "b", {"id": "c", "properties": {"status": "down"}}]
    for content in (
        netjson([("a", "b", 8 / 54), ("b", "c", 1)], nodes),
        "name,x,y,online\na,0,0,yes\nb,10,0,yes\nc,,,no\n",
    ):
        graph = read_topology(saved(content))
        assert (costs(graph), graph.graph["_offline"]) == (both_ways(ab=8 / 54), ["c"])


def point(name, lon, **properties):
    geometry = {"type": "Point", "coordinates": [lon, 50]}
    return {"geometry": geometry, "properties": {"name": name} | properties}


def line(*lons, kind="LineString", **properties):
    places = [[lon, 50] for lon in lons]
    geometry = {"type": kind, "coordinates": places if kind == "LineString" else [places]}
    return {"geometry": geometry, "properties": properties}


def geojson(*features):
    return {"type": "FeatureCollection", "features": list(features)}


# a and b are in radio range, and c is 7 km away.
POINTS = [point("a", 7, id=1), point("b", 7.001, id=2), point("c", 7.1, id=3)]


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ([line(7, 7.1)], {"ac": 1}),
        ([line(6.9999, 7.05, 7.1002, kind="MultiLineString")], {"ac": 1}),
        ([line(7, 7.001, 7.1)], {"ab": 1, "bc": 1}),
        ([line(7, 7.1, rate_kbps=4000), line(7, 7.001, status="down")], {"ac": 2}),
        (
            [line(0, 1, source="a", target="c"), line(0, 1, **{"from": 2, "to": 3})],
            {"ac": 1, "bc": 1},
        ),
        ([line(7, 7.1), line(7.1, 7.2)], {"ac": 1}),
        ([line(7, 7.1, highway=None, power=20, color="red", weight=5, speed=4)], {"ac": 2}),
        ([line(7, 7.1, source=["survey"]), line(7, 7.001, highway="path")], {"ac": 1}),
        ([line(7, 7.1), line(7, 7.001, power="line")], {"ac": 1}),
        ([{"geometry": None, "properties": {"source": "a", "target": "c"}}], {"ac": 1}),
        (
            [
                {
                    "geometry": {
                        "type": "MultiLineString",
                        "coordinates": [[[7, 50], [7.05, 50]], [[7.05, 50], [7.1, 50]]],
                    }
                }
            ],
            {"ac": 1},
        ),
    ],
)
def test_drawn_links_beat_modelled_ones(saved, lines, expected):
    graph = read_topology(saved(geojson(*lines, *POINTS)))
    assert (set(graph), costs(graph)) == (set("abc"), both_ways(**expected))
    assert not graph.graph["modelled"]


def test_lines_that_touch_no_router_are_no_links(saved):
    graph = read_topology(saved(geojson(*POINTS, line(8, 8.1))))
    assert (costs(graph), graph.graph["modelled"]) == (both_ways(ab=8 / 54), True)
    assert warned(graph, "from any router: features[3]")


def test_lines_alone_have_routers_at_their_ends(saved):
    graph = read_topology(saved(geojson(line(7, 7.1), line(7.1, 7.15, 7.2))))
    assert (len(graph), len(graph.edges)) == (3, 4)


def test_yanics_points_share_a_site_and_may_share_a_hostname(saved):
    shared = {"site": "ffxy", "online": True, "_umap_options": {}}
    graph = read_topology(
        saved(geojson(*(point("node", 7 + n / 1e3, id=n, **shared) for n in (1, 2))))
    )
    assert {name: (each["label"], "site" in each) for name, each in graph.nodes.items()} == {
        "1": ("node", False),
        "2": ("node", False),
    }


def test_degrees_are_not_metres(saved):
    town = "\na,13.40,52.52\nb,13.41,52.52\n"
    with pytest.raises(ValueError, match=r"look like degrees.*lon and lat"):
        read_topology(saved("name,x,y" + town))
    for header in "name,lon,lat", "name,X (deg),Y (deg)":  # 680 m
        assert read_topology(saved(header + town))["a"]["b"]["rate_mbps"] == 12
    assert read_topology(saved("name,x_m,y_m" + town)).graph["warnings"] == []
    country = "name,x,y\na,13.405,52.520\nb,11.582,48.135\n"
    assert warned(read_topology(saved(country)), "look like degrees")
    assert read_topology(saved("name,x,y\na,0,0\nb,2.5,10\n")).graph["warnings"] == []
    assert read_topology(saved("name,x (km),y (km)\na,0,0\nb,0.3,0.4\n")).nodes["b"]["y"] == 400


def test_degrees_among_routers_with_no_position_and_a_bench_in_metres(saved):
    with pytest.raises(ValueError, match="look like degrees"):
        read_topology(saved("name,x,y\na,13.40,52.52\nb,13.41,52.52\nc,0,0\n"))
    assert warned(read_topology(saved("name,x,y\na,13.4,52.5\nb,11.6,48.1\n")), "like degrees")
    assert read_topology(saved("name,x,y\na,1,1\nb,2.5,1\n")).edges


def test_an_id_that_is_another_routers_name_leaves_it_to_the_drawing(saved):
    points = [point("2", 7, id=1), point("1", 7.001, id=3), point("c", 7.1, id=2)]
    graph = read_topology(saved(geojson(*points, line(7, 7.1, source=1, target=2))))
    assert set(graph["c"]) == {"2"}


def test_the_entry_of_a_second_address_neither_moves_nor_stops_its_router(saved):
    main = {"id": "b", "local_addresses": "x", "location": {"lat": 1, "lng": 1}}
    second = {"id": "x", "status": "down", "location": {"lat": 2, "lng": 2}}
    graph = read_topology(saved(netjson([("a", "x", 1)], ["a", second, main])))
    assert (costs(graph), graph.nodes["b"]["lat"]) == (both_ways(ab=1), 1)


def test_a_router_with_no_clients_is_up_and_one_with_a_status_may_be_down(saved):
    nodes = [
        "a",
        {"id": "b", "properties": {"connected": 0, "state": "NO"}},
        {"id": "c", "status": "down"},
    ]
    graph = read_topology(saved(netjson([("a", "b", 1), ("b", "c", 1)], nodes)))
    assert costs(graph) == both_ways(ab=1)


def test_one_olsrv2_graph_keeps_routers_of_both_families(saved):
    names = ["192.0.2.1", "192.0.2.2", "2001:db8::3"]
    links = [(a, b, 1000) for a, b in pairwise(names)]
    assert set(read_topology(saved(netjson(links, names, protocol="olsrv2")))) == set(names)


@pytest.mark.parametrize("wrap", [lambda graph: graph, lambda graph: {"batadv": graph}])
def test_a_links_end_as_an_index_in_text_and_one_that_is_not_listed(saved, wrap):
    def read(source, target):
        links = [{"source": source, "target": target, "tq": 1}]
        return read_topology(saved(wrap({"nodes": [{"id": "a"}, {"id": "b"}], "links": links})))

    assert costs(read("0", "1")) == both_ways(ab=1)
    assert warned(read("a", "z"), "not in `nodes`: z")


def test_the_first_networkx_gives_ends_by_place_though_the_ids_are_numbers(saved):
    document = {"nodes": [{"id": n} for n in (2, 0, 1)], "links": [{"source": 0, "target": 1}]}
    assert set(read_topology(saved(document | {"graph": []}))["0"]) == {"2"}
    assert set(read_topology(saved(document | {"graph": {}}))["0"]) == {"1"}
