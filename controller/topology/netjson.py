"""NetJSON: a NetworkGraph, or a NetworkCollection of them as OLSRv2 gives."""

import math
import re
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import TYPE_CHECKING, Any

import msgspec

from ...host.errors import InputError
from .builder import MapBuilder
from .costs import BY_RATE, Fault, Link, is_usable
from .documents import items
from .fields import Record
from .listed import SAMPLE, LinkList, RouterList, counts_among, sample_links
from .meshviewer import BABEL_INFINITY
from .olsr import BROKEN_ETX, etx_scale

if TYPE_CHECKING:
    import networkx as nx

NO_GRAPH = "this NetJSON has no links; give one whose type is NetworkGraph"
# One more than the largest metric of RFC 7181.
_OLSRV2_INFINITY = 0xFFFF01


class _Node(msgspec.Struct):
    id: str | int
    label: Any = None
    name: Any = None
    location: Any = None
    status: Any = None
    local_addresses: Any = None
    properties: dict[str, Any] | None = None

    @property
    def is_prefix(self) -> bool:
        """OLSRv2 lists the networks behind a router as nodes."""
        return (self.properties or {}).get("type") in ("lan", "attached")

    @property
    def aliases(self) -> list[str]:
        properties = self.properties or {}
        listed = self.local_addresses or properties.get("local_addresses")
        found = [
            *(listed if isinstance(listed, list) else [listed]),
            properties.get("dualstack_id"),
        ]
        return [each for each in found if each and isinstance(each, str)]


class _Link(msgspec.Struct):
    source: str | int
    target: str | int
    cost: float | None = None
    cost_text: Any = None
    status: Any = None
    state: Any = None
    properties: dict[str, Any] | None = None

    def record(self, where: str) -> Record:
        return Record(_with(self.properties or {}, status=self.status, state=self.state), where)


class _Graph(msgspec.Struct):
    nodes: list[Any]
    links: list[Any]
    metric: str | None = None
    protocol: Any = None

    def each_node(self) -> Iterator[tuple[str, _Node]]:
        return items(self.nodes, "nodes", _Node)

    def each_link(self) -> Iterator[tuple[str, _Link]]:
        return items(self.links, "links", _Link)

    @property
    def unit(self) -> str:
        metric = self.metric
        return metric if metric and metric.isprintable() and len(metric) <= 40 else "cost"

    @property
    def routed_by(self) -> str:
        protocol = re.sub(r"[\W_]", "", str(self.protocol or "")).casefold()
        if re.match("olsrd?v?2", protocol) or self.metric == "ff_dat_metric":
            return "olsrv2"
        if protocol.startswith("olsr") or (not protocol and self.unit.lower().startswith("etx")):
            return "olsr"
        return protocol.removesuffix("d")


class _Collection(msgspec.Struct):
    collection: list[dict[str, Any]]


def read_netjson(document: Any, builder: MapBuilder) -> None:
    _read_graphs([msgspec.convert(document, _Graph, strict=False)], builder)


def read_collection(document: Any, builder: MapBuilder) -> None:
    graphs = []
    for index, member in enumerate(msgspec.convert(document, _Collection).collection):
        if member.get("type") == "NetworkGraph":
            graphs.append(msgspec.convert(member, _Graph, strict=False))
        else:
            builder.skip("members that are no NetworkGraph, ignored", f"collection[{index}]")
    if not graphs:
        raise InputError(NO_GRAPH)
    if len(units := {graph.unit for graph in graphs}) > 1:
        raise InputError(f"the graphs' metrics differ: {', '.join(sorted(units))}")
    _read_graphs(graphs, builder)


def _read_graphs(graphs: list[_Graph], builder: MapBuilder) -> None:
    nodes = [each for graph in graphs for each in graph.each_node()]
    listed = [(where, node) for where, node in nodes if not node.is_prefix]
    builder.set_aliases((str(node.id), alias) for _, node in listed for alias in node.aliases)
    doubles = _likely_doubles(graphs, builder) if len(graphs) > 1 else set()
    routers = RouterList(builder)
    for where, node in listed:
        if (name := str(node.id)) not in doubles:
            properties = _with(node.properties or {}, status=node.status)
            location = node.location or properties.get("location")
            values = properties | (location if isinstance(location, dict) else {})
            routers.add(name, Record(values, f"{where} ({name!r})"))
            builder.set_label(name, node.label or node.name)
    routers.finish()
    prefixes = {str(node.id) for _, node in nodes if not builder.knows(str(node.id))} - doubles
    for name in sorted(prefixes):
        builder.skip("address prefixes, which are not routers, left out", repr(name))
    _add_links(graphs, prefixes | doubles, builder)


def _likely_doubles(graphs: list[_Graph], builder: MapBuilder) -> set[str]:
    """OLSRv2 knows both addresses only of its neighbours, so a farther router is listed twice.

    If both families have such routers, those of the family with fewer are passed over.
    """
    families: dict[bool, set[str]] = {False: set(), True: set()}
    for graph in graphs:
        for _, node in graph.each_node() if graph.routed_by == "olsrv2" else ():
            if not node.is_prefix:
                families[":" in str(node.id)].add(builder.aliases.name_of(str(node.id)))
    doubles = min(families[True] - families[False], families[False] - families[True], key=len)
    for name in sorted(doubles):
        builder.skip("addresses that may be routers listed in the other family too, ignored", name)
    return doubles


def _add_links(graphs: list[_Graph], passed_over: set[str], builder: MapBuilder) -> None:
    uncosted = None
    if any(link.cost is not None for graph in graphs for _, link in graph.each_link()):
        is_live = graphs[0].routed_by == "meshkey"
        given = "what the map says" + f", in {graphs[0].unit}" * (graphs[0].unit != "cost")
        builder.set_costs(graphs[0].unit, BY_RATE if is_live else given)
    elif any(graph.links for graph in graphs):
        links = (link for graph in graphs for _, link in graph.each_link())
        uncosted = LinkList(builder, (link.properties or {} for link in links))
    else:
        builder.set_costs(graphs[0].unit, "what the map says")
    for graph in graphs:
        infinity, first = _infinity(graph), islice(graph.each_link(), SAMPLE)
        counts = counts_among(sample_links(link.properties or {} for _, link in first))
        for where, link in graph.each_link():
            ends = str(link.source), str(link.target)
            if passed_over.isdisjoint(ends):
                for end in ends:
                    builder.expect_listed(end)
                if uncosted:
                    builder.add_link(*ends, where, uncosted.read(link.record(where)))
                else:
                    is_down = link.record(where).is_down(builder.skip, but=counts)
                    builder.add_link(*ends, where, _costed(link, where, infinity, is_down=is_down))


def _infinity(graph: _Graph) -> float:
    """The cost from which the graph's protocol holds a link to be broken."""
    if graph.routed_by == "olsr":
        return BROKEN_ETX * etx_scale(link.cost or 0 for _, link in graph.each_link())
    return {"olsrv2": _OLSRV2_INFINITY, "babel": BABEL_INFINITY}.get(graph.routed_by, math.inf)


def _costed(link: _Link, where: str, infinity: float, *, is_down: bool) -> Link:
    properties, fault = link.properties or {}, None
    if is_down:
        fault = Fault.DOWN
    elif (link.cost or 0) >= infinity or link.cost_text in ("INFINITE", "infinite"):
        fault = Fault.BROKEN
    elif link.cost is None:
        raise InputError(f"{where}: the link has no cost, though others have")
    rate, kind = properties.get("rate_mbps"), properties.get("type")
    return Link(link.cost, rate if is_usable(rate) else None, _text(kind), fault)


def _with(properties: dict[str, Any], **more: Any) -> dict[str, Any]:
    return properties | {key: value for key, value in more.items() if value is not None}


def _text(value: object) -> str | None:
    return value if isinstance(value, str) else None


def to_netjson(graph: "nx.DiGraph") -> Mapping[str, object]:
    """For a graph whose links are the same both ways, so that each is given once."""
    return {
        "type": "NetworkGraph",
        "protocol": "static",
        "version": None,
        "metric": graph.graph["unit"],
        "nodes": [{"id": name, "properties": data} for name, data in graph.nodes.items()],
        "links": [
            {
                "source": source,
                "target": target,
                "cost": link["cost"],
                "properties": {"rate_mbps": link["rate_mbps"]},
            }
            for source, target, link in graph.edges(data=True)
            if source < target
        ],
    }
