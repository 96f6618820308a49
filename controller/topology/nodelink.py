"""The node-link JSON of networkx and D3. Attributes go by the same names as a CSV's columns."""

from typing import Any

import msgspec

from ...host.errors import InputError
from .builder import MapBuilder
from .documents import is_place, items
from .fields import Record
from .listed import LinkList, RouterList

Item = dict[str, Any]


class _Graph(msgspec.Struct):
    nodes: list[Any] = []
    links: list[Any] | None = None
    edges: list[Any] | None = None
    """What networkx calls the links from 3.6 on."""
    directed: bool = False
    graph: Any = None
    """Only networkx before 2.0 wrote a list here."""


def read_node_link(document: Any, builder: MapBuilder) -> None:
    graph = msgspec.convert(document, _Graph, strict=False)
    key, links = ("links", graph.links) if graph.links else ("edges", graph.edges or [])
    nodes = [
        (where, node, Record(node, where)) for where, node in items(graph.nodes, "nodes", Item)
    ]
    located = any("x" in record.headings or "lat" in record.headings for _, _, record in nodes)
    routers, names = RouterList(builder, modelled=located and not links), []
    for index, (_, node, record) in enumerate(nodes):
        names.append(_name(node["id"]) if "id" in node else record.text("name") or str(index))
        routers.add(names[-1], record)
        builder.set_label(names[-1], node.get("label") or node.get("name"))
    routers.finish()

    by_place, by_name = bool(names), not isinstance(graph.graph, list)
    for where, link in items(links, key, Item):
        for end in ("source", "target"):
            if (value := link.get(end)) is None:
                raise InputError(f"{where}: the {end} is missing")
            by_place = by_place and is_place(value, names)
            by_name = by_name and builder.knows(_name(value))
    if not links:
        return

    def named(end: Any) -> str:
        # D3, and networkx before 2.0, give an end by its place in `nodes`.
        name = names[int(end)] if by_place and not by_name else _name(end)
        if names:
            builder.expect_listed(name)
        return name

    listed = LinkList(builder, links)
    add = builder.add_link if graph.directed else builder.add_both_ways
    for where, link in items(links, key, Item):
        add(named(link["source"]), named(link["target"]), where, listed.read(Record(link, where)))


def _name(node: Any) -> str:
    """networkx writes a tuple as a list, and D3 may put the whole node in a link."""
    if isinstance(node, dict):
        return _name(node.get("id", node.get("name", "")))
    return "/".join(map(str, node)) if isinstance(node, list) else str(node)
