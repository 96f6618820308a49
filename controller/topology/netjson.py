"""NetJSON: a NetworkGraph, or a NetworkCollection of them as OLSRv2 gives."""

from collections.abc import Mapping
from typing import Any

import msgspec
import networkx as nx

from ...host.errors import InputError
from .fields import Record, drawn_position
from .graph import GraphBuilder, is_usable


class _Node(msgspec.Struct):
    id: str | int
    label: Any = None
    location: Any = None
    properties: dict[str, Any] | None = None

    @property
    def is_prefix(self) -> bool:
        """OLSRv2 lists the networks behind a router as nodes."""
        return (self.properties or {}).get("type") in ("lan", "attached")


class _Link(msgspec.Struct):
    source: str | int
    target: str | int
    cost: float
    properties: dict[str, Any] | None = None


class _Graph(msgspec.Struct):
    nodes: list[_Node]
    links: list[_Link]
    metric: str | None = None


class _Collection(msgspec.Struct):
    collection: list[dict[str, Any]]


def read_collection(document: Any, builder: GraphBuilder) -> None:
    units = set()
    for index, member in enumerate(msgspec.convert(document, _Collection).collection):
        if member.get("type") == "NetworkGraph":
            read_netjson(member, builder)
            units.add(builder.graph.graph["unit"])
        else:
            builder.skip("members that are no NetworkGraph, ignored", f"collection[{index}]")
    if len(units) > 1:
        raise InputError(f"the graphs' metrics differ: {', '.join(sorted(units))}")


def read_netjson(document: Any, builder: GraphBuilder) -> None:
    parsed = msgspec.convert(document, _Graph, strict=False)
    metric = parsed.metric
    builder.set_unit(metric if metric and metric.isprintable() and len(metric) <= 40 else "cost")
    for index, node in enumerate(parsed.nodes):
        if not node.is_prefix:
            _add_node(node, f"nodes[{index}]", builder)
    prefixes = {str(node.id) for node in parsed.nodes if str(node.id) not in builder.graph}
    for name in sorted(prefixes):
        builder.skip("address prefixes, which are not routers, left out", repr(name))
    for index, link in enumerate(parsed.links):
        ends, properties = (str(link.source), str(link.target)), link.properties or {}
        if prefixes.isdisjoint(ends):
            for end in ends:
                if end not in builder.graph:
                    builder.skip("routers that have links but are not in `nodes`", end)
            rate, kind = properties.get("rate_mbps"), properties.get("type")
            builder.add_link(
                *ends,
                f"links[{index}]",
                cost=link.cost,
                rate=rate if is_usable(rate) else None,
                kind=kind if isinstance(kind, str) else None,
            )


def _add_node(node: _Node, where: str, builder: GraphBuilder) -> None:
    name, properties = str(node.id), node.properties or {}
    location = node.location or properties.get("location")
    values = properties | (location if isinstance(location, dict) else {})
    record = Record(values, f"{where} ({name!r})")
    builder.add_router(name, where, **record.marks(), **drawn_position(record, builder))
    builder.set_label(name, node.label)


def to_netjson(graph: nx.DiGraph) -> Mapping[str, object]:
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
