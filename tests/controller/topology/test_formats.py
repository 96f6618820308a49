import json
import math
import random

import networkx as nx
import pytest

from meshkey.controller.topology.formats import from_netjson, read_topology
from meshkey.controller.topology.radio import RadioModel
from support.map_files import both_ways, costs, netjson, warned
from support.public_data import public_data

HEADER = "source,target,rate_mbps\n"
LINKS = HEADER + "Süd,b,54\nb,c,5.5\nc,d,1200\n"
NETJSON = {
    "type": "NetworkGraph",
    "metric": "ETX",
    "nodes": [
        {"id": "a", "properties": {"tamper_resistant": True, "site": 7}},
        {"id": "b", "label": "Town hall", "properties": {"no_core": "yes"}},
        {"id": "net", "properties": {"type": "attached"}},
    ],
    "links": [
        {"source": "a", "target": "b", "cost": 2, "properties": {"rate_mbps": 4}},
        {"source": "a", "target": "net", "cost": 1},
    ],
}
MESHVIEWER = {
    "nodes": [
        {"node_id": "a", "location": {"latitude": 50, "longitude": 6}},
        {"node_id": "b", "location": {"latitude": 50.001, "longitude": 6}},
        {"node_id": "c", "location": {"latitude": 0, "longitude": 0}},
        {"node_id": "off", "is_online": False, "location": {"latitude": 500, "longitude": 6}},
    ],
    "links": [
        {"source": "a", "target": "b", "source_tq": 0.5, "target_tq": 0.25, "type": "wifi"},
        {"source": "a", "target": "c", "source_tq": 1, "target_tq": 1, "type": "vpn"},
        {"source": "b", "target": "c", "source_tq": 1, "target_tq": 0},
        {"source": "a", "target": "off", "source_tq": 1, "target_tq": 1},
    ],
}
GRAPHML = """<?xml version="1.0" encoding="ISO-8859-2"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="w" for="edge" attr.name="weight"><default>3</default></key>
  <key id="n" for="node" attr.name="no_core"/>
  <graph edgedefault="directed">
    <node id="Łódź"><data key="n">true</data></node><node id="b"/><node id="c"/>
    <edge source="Łódź" target="b"/><edge source="b" target="Łódź"><data key="w">1</data></edge>
    <edge source="b" target="c" directed="false"/>
    <edge source="c" target="b"><data key="w">9</data></edge>
  </graph>
</graphml>"""
TXTINFO = """HTTP/1.0 200 OK
Content-type: text/plain

Table: Topology
Dest. IP\tLast hop IP\tLQ\tNLQ\tCost\tVTime
b\ta\t1.000\t1.000\t0.100\t271.500
a\tb2\t1.000\t0.500\t2.000\t271.500
c\tb3\t0.000\t0.500\tINFINITE\t271.500

Table: MID
IP address\tAliases
b\tb2;b3

"""
GRAPH_JSON = {
    "batadv": {
        "nodes": [
            {"id": "a1", "node_id": "a"},
            {"id": "b"},
            {"id": "a2", "node_id": "a"},
            {"id": "c"},
            {"id": "d", "unseen": True},
        ],
        "links": [
            {"source": 0, "target": 1, "tq": 2.5, "vpn": False, "bidirect": True},
            {"source": 2, "target": 3, "tq": 1, "type": "fastd"},
            {"source": 1, "target": 3, "tq": 4, "bidirect": False},
            {"source": 1, "target": 3, "tq": 0},
            {"source": 1, "target": 4, "tq": 1},
        ],
    }
}
D3 = {"nodes": [{"name": "a"}, {"id": "b"}], "links": [{"source": 0, "target": 1, "weight": 3}]}
GEOJSON = {
    "type": "FeatureCollection",
    "features": [
        {"geometry": {"type": "Point", "coordinates": [7, 50]}},
        {"geometry": {"type": "Point", "coordinates": [8, 50]}},
        {"geometry": {"type": "LineString", "coordinates": [[7, 50], [8, 50]]}},
    ],
}


def test_the_rules_for_links(saved):
    graph = read_topology(saved(HEADER + "a,b,1\na,b,8\nb,a,2\nb,c,4\nc,c,54\nc,d,0\nc,D,\n"))
    assert costs(graph) == {"a>b": 1, "b>a": 4, "b>c": 2, "c>b": 2}
    assert set(graph) == set("abcdD")
    assert warned(graph, "itself, ignored: line 6", "line 7 (c -> d), line 8 (c -> D)", "d/D")


@pytest.mark.parametrize(
    "content",
    [
        *(LINKS.encode(each) for each in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(LINKS.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n,,,\n")),
        *(LINKS.replace(",", mark) for mark in (";", "\t", "|", " , ")),
        LINKS.replace(",", ";").replace("5.5", "5,5").replace("1200", "1.200,0"),
        "sep=;\nLinks, as of May;;\n\n" + LINKS.replace(",", ";") + "Total;;1259.5\n",
        ' From ,"TO", Rate (Mbit/s),note\n"Süd" ,b,54 Mbit/s,\nb,c,"5,5",x\nc,d,1.2 Gbps,\n',
        LINKS.replace("ü", "u\u0308").replace("b,c", "\u200bb\xa0,c") + "# end\n" + HEADER + "\x1a",
    ],
)
def test_a_csv_as_people_save_it(saved, content):
    assert costs(read_topology(saved(content))) == {
        **dict.fromkeys(["Süd>b", "b>Süd"], 8 / 54),
        **dict.fromkeys(["b>c", "c>b"], 8 / 5.5),
        **dict.fromkeys(["c>d", "d>c"], 8 / 1200),
    }


def test_a_code_page_is_never_guessed_silently(saved):
    path = saved((HEADER + "Юг,b,1\n").encode("cp1251"))
    assert warned(read_topology(path), "Windows-1252")
    graph = read_topology(path, encoding="cp1251")
    assert (set(graph), graph.graph["warnings"]) == ({"Юг", "b"}, [])


def test_netjson(saved):
    collection = {"type": "NetworkCollection", "collection": [NETJSON]}
    for graph in from_netjson(NETJSON), read_topology(saved(collection)):
        assert dict(graph.nodes) == {
            "a": {"tamper_resistant": True, "site": "7"},
            "b": {"no_core": True, "label": "Town hall"},
        }
        assert graph["b"]["a"] == {"cost": 2, "rate_mbps": 4}
        assert graph.graph["unit"] == "ETX"
        assert warned(graph, "prefixes")


def test_meshviewer(saved):
    graph = read_topology(saved(MESHVIEWER))
    assert costs(graph) == {"a>b": 2, "b>a": 4, "a>c": 1, "c>a": 1}
    assert nx.get_node_attributes(graph, "y") == {"a": 0, "b": pytest.approx(111.2, abs=0.1)}
    assert warned(graph, "TQ 0", "offline", "nodes[3]")
    assert costs(read_topology(saved(MESHVIEWER), without=["VPN"])) == {"a>b": 2, "b>a": 4}
    assert warned(read_topology(saved(MESHVIEWER), without=["vnp"]), "'vpn', 'wifi'")


@pytest.mark.parametrize("scale", [1024, 1.0])
def test_olsr_old_and_new(saved, scale):
    edges = [("a", "b", 1), ("b2", "a", 1.5), ("b", "c", 4096)]
    main = {"ipAddress": "b"} if scale == 1024 else {"main": {"ipAddress": "b"}}
    document = {
        "topology": [
            {"lastHopIP": a, "destinationIP": b, "tcEdgeCost": etx * scale} for a, b, etx in edges
        ],
        "mid": [main | {"aliases": [{"ipAddress": "b2"}]}],
    }
    graph = read_topology(saved(document))
    assert (set(graph), costs(graph)) == (set("abc"), {"a>b": 1, "b>a": 1.5})
    assert warned(graph, "broken")


@pytest.mark.parametrize(
    "mid", ["b\tb2;b3", "b\t\tb2:9.500\tb3:9.500", "b\tb2\t9.500\nb\tb3\t9.500"]
)
def test_olsr_txtinfo(saved, mid):
    graph = read_topology(saved(TXTINFO.replace("b\tb2;b3", mid)))
    assert (set(graph), costs(graph)) == (set("abc"), {"a>b": 0.1, "b>a": 2})
    assert warned(graph, "broken, left out: line 8")


def test_freifunks_graph_json(saved):
    path = saved(GRAPH_JSON)
    graph = read_topology(path)
    assert (set(graph), costs(graph)) == (set("abcd"), both_ways(ab=2.5, ac=1))
    assert costs(read_topology(path, without=["vpn"], one_sided=True)) == both_ways(ab=2.5, bc=4)


@pytest.mark.parametrize("key", ["links", "edges"])
def test_node_link_json(saved, key):
    def read(graph):
        return costs(read_topology(saved(nx.node_link_data(graph, edges=key))))

    assert read(nx.Graph([(2, 0), (0, 1)])) == both_ways(**{"20": 1, "01": 1})
    assert read(nx.grid_2d_graph(1, 2)) == {"0/0>0/1": 1, "0/1>0/0": 1}
    edges = [("a", "b", {"rate_mbps": 4}), ("b", "a", {"rate_mbps": 8})]
    assert read(nx.DiGraph(edges)) == {"a>b": 2, "b>a": 1}
    assert read(nx.MultiGraph(edges)) == both_ways(ab=1)
    assert costs(read_topology(saved(D3))) == both_ways(ab=3)


def test_batadv_vis_as_a_document_and_as_lines(saved):
    first = {"primary": "a", "neighbors": [{"neighbor": "b2", "metric": "1.250"}], "clients": ["x"]}
    document = {"vis": [first, {"primary": "b", "secondary": ["b2"]}]}
    lines = [
        {"primary": "a"},
        {"router": "a", "neighbor": "b2", "label": "1.250"},
        {"router": "a", "gateway": "x", "label": "TT"},
        {"primary": "b"},
        {"secondary": "b2", "of": "b"},
    ]
    for content in document, "\n".join(map(json.dumps, lines)):
        graph = read_topology(saved(content))
        assert (set(graph), costs(graph)) == (set("ab"), {"a>b": 1.25, "b>a": 1.25})


def test_graphml(saved):
    graph = read_topology(saved(GRAPHML.encode("iso-8859-2")))
    assert costs(graph) == {"Łódź>b": 3, "b>Łódź": 1, "b>c": 3, "c>b": 3}
    assert graph.nodes["Łódź"] == {"no_core": True}


def test_graphml_from_networkx(saved):
    text = "\n".join(nx.generate_graphml(nx.Graph([("a", "b", {"rate_mbps": 16.0})])))
    assert costs(read_topology(saved(text))) == {"a>b": 0.5, "b>a": 0.5}


def test_positions_in_metres_degrees_and_geojson(saved):
    """At 60 degrees north, 0.009 degrees of longitude are 500 m: -80.7 dBm, or 18 Mbit/s."""
    points = [("a", 179.996), ("b", -179.995)]
    features = [
        {"geometry": {"type": "Point", "coordinates": [lon, 60, 5]}, "properties": {"Name": name}}
        for name, lon in points
    ]
    for content in (
        "name,x,y\na,0,0\nb,300,400\n",
        "Router;Longitude;Latitude\na;179,996;60\nb;-179,995;60,0°\n",
        {"type": "FeatureCollection", "features": [*features, {"geometry": None}]},
    ):
        graph = read_topology(saved(content))
        assert graph["a"]["b"] == {"cost": 8 / 18, "rate_mbps": 18}
        ends = [(each["x"], each["y"]) for each in graph.nodes.values()]
        assert math.dist(*ends) == pytest.approx(500, abs=1)
        assert not read_topology(saved(content), radio=RadioModel(range_metres=499)).edges


@pytest.mark.parametrize(
    ("name", "routers", "links"),
    [
        ("olsr-small.jsoninfo.json", 24, 54),
        ("olsrv2-small.netjson.json", 8, 20),
        ("batman-small.batadv-vis.json", 5, 8),
    ],
)
def test_real_dumps(name, routers, links):
    graph = read_topology(public_data(name))
    assert (len(graph), len(graph.edges), nx.is_strongly_connected(graph)) == (routers, links, True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (HEADER + "a,b,1\n\na,b,-1", "line 4: the rate '-1'"),
        (HEADER + "a,b,nan", "line 2"),
        (HEADER + "a,b,5,5", "line 2: 4 fields"),
        (HEADER + "a,b,1\nc,d", "line 3: 2 fields"),
        (HEADER + 'a,b,1\n"c,d,1\ne,f,1\n', "line 3"),
        (HEADER + 'a,b,"1,200"', "line 2.*ambiguous"),
        (HEADER + "a,b,5 MB/s", "line 2.*bits"),
        (HEADER + "a,,1", "line 2: the target is missing"),
        (HEADER + "a\x1b[2J,b,1", r"line 2: 'a\\x1b"),
        (HEADER, "no routers"),
        ("source;target;cost\na;b;1.200", "line 2.*ambiguous"),
        ("source,target,cost\na,b,0", r"line 2 \(a -> b\)"),
        ("source,target,rate,Rate (Mbps)\na,b,1,2", "line 1: both"),
        ("a,b,54\nb,c,54\n", "needs a header line"),
        ({"version": 2, "nodes": [{"nodeinfo": {}}]}, "give the map's meshviewer.json or graph"),
        ({"version": 1, "nodes": {"a": {"nodeinfo": {}}}}, "meshviewer.json or graph.json"),
        ({"links": [{"localIP": "a", "remoteIP": "b"}]}, "/topology"),
        ("Table: Links\nLocal IP\tRemote IP\n", "/topology"),
        ({"type": "NetworkRoutes"}, "type is NetworkGraph"),
        (TXTINFO + "Table: Topology\nDest. IP\na b 1.0\n", "line 16: expected two addresses"),
        (netjson([("a", "b", 1), ("b", "c")]), r"links\[1\]: the link has no cost"),
        ({"batadv": {"nodes": [], "links": [{"source": 0, "target": 1, "tq": 1}]}}, "no nodes.0"),
        ({"nodes": [], "links": [{"source": "a"}]}, r"links\[0\]: the target is missing"),
        ("name,x,y\na,0,0\na,1,1", "line 3: 'a' is listed before"),
        ("name,x,y\na,0,0\nb,,", "line 3: 'b' has no position"),
        ("name,lat,lon\na,91,0", "line 2: lat"),
        ("name,x,y,no_core\na,0,0,maybe", "line 2: no_core"),
        ("name,x,y\n" + "".join(f"{i},0,0\n" for i in range(1500)), "shorter range"),
        (LINKS.encode() + LINKS.encode("cp1252"), "line 6.*--encoding"),
        (LINKS.encode("utf-16")[:-1], "line 4"),
        (json.dumps(NETJSON, indent=1)[:-9], r"line \d+.*cut-off"),
        (json.dumps(NETJSON).replace('"cost": 2', '"cost": NaN'), r"links\[0\] \(a -> b\)"),
        (json.dumps(NETJSON).replace('"cost": 2', '"cost": 2, "cost": 3'), "'cost' twice"),
        ('{"type": "Topology"}', "NetworkGraph"),
        ("[" * 100_000, "nested"),
        (GRAPHML[:-20], r"cut-off.*line \d+"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml/>', "entities"),
        (b"PK\3\4", "workbook"),
        ("", "empty"),
    ],
    ids=lambda value: ascii(value)[-30:],
)
def test_what_is_wrong_is_named(saved, content, cause):
    with pytest.raises(ValueError, match=cause):
        read_topology(saved(content))


@pytest.mark.parametrize(
    "sample",
    [LINKS, GRAPHML, TXTINFO, *map(json.dumps, (NETJSON, MESHVIEWER, GRAPH_JSON, D3, GEOJSON))],
    ids=range(8),
)
def test_a_damaged_file_is_read_or_refused_by_name(saved, sample):
    rng, refusals = random.Random(0), []
    junk = [b"", b'"', b"\0", b"\xff", b"null", b"[]", b"{}", b"-", b"9" * 400, b"1e999", b"\n"]
    for _ in range(300):
        data, at = bytearray(sample.encode()), rng.randrange(len(sample))
        data[at : at + rng.randint(0, 4)] = rng.choice(junk)
        path = saved(bytes(data))
        try:
            assert all(0 < cost < math.inf for *_, cost in read_topology(path).edges(data="cost"))
        except ValueError as error:
            refusals.append(error)
    assert refusals
    assert [each for each in refusals if each.exit_code != 2 or str(path) not in str(each)] == []
