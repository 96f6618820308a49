"""GraphML. Attributes go by the same names as the columns of a CSV."""

import io
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from ...host.errors import InputError
from .builder import MapBuilder, check_routers
from .documents import check_nested
from .fields import Record
from .listed import SAMPLE, LinkList, RouterList

MAX_DEPTH = 100
_NOT_GRAPHML = "this XML is not GraphML with one graph"

Values = dict[str, str | None]


def read_graphml(text: str, builder: MapBuilder) -> None:
    """In two passes, since routers and links come in any order, and a large tree is never held."""
    check_nested(text, "<")
    nodes, keys, sample = [], set[str](), list[Values]()
    for kind, element, values in _items(text):
        if kind == "node":
            nodes.append((element.get("id", ""), values))
            check_routers(len(nodes))
        elif len(sample) < SAMPLE or not keys.issuperset(values):
            keys.update(values)
            sample.append(values)
    routers = RouterList(builder, modelled=not sample)
    for name, values in nodes:
        routers.add(name, Record(values, f"node {name!r}"))
        builder.set_label(name, values.get("label") or values.get("name"))
    routers.finish()
    if not sample:
        return
    links = LinkList(builder, sample)
    edges = (each[1:] for each in _items(text) if each[0] == "edge")
    for number, (edge, values) in enumerate(edges, 1):
        is_one_way = edge.get("directed", "").lower() in ("true", "1")
        add, where = builder.add_link if is_one_way else builder.add_both_ways, f"edge {number}"
        link = links.read(Record(values, where))
        add(edge.get("source", ""), edge.get("target", ""), where, link)


def _items(text: str) -> Iterator[tuple[str, Element, Values]]:
    """Each node and edge, with its data by name. Every edge is told whether it is `directed`."""
    names: dict[str | None, str] = {}
    defaults: dict[str, Values] = {"node": {}, "edge": {}}
    path: list[Element] = []
    graphs = 0
    for event, element in _events(text):
        kind = element.tag.rpartition("}")[2]
        if event == "start":
            graphs += kind == "graph" and len(path) == 1
            _check_start(kind, len(path), graphs)
            path.append(element)
            continue
        path.pop()
        if kind == "key":
            name = names[element.get("id")] = element.get("attr.name", "")
            for each, values in defaults.items():
                default = element.findtext("{*}default")
                if element.get("for", "all") in (each, "all") and default is not None:
                    values[name] = default
        elif kind in defaults and len(path) > 1:
            if "directed" not in element.attrib:
                element.set("directed", str(path[1].get("edgedefault") == "directed"))
            given = {names.get(d.get("key"), ""): d.text for d in element.iterfind("{*}data")}
            yield kind, element, defaults[kind] | given
        if path and kind not in ("data", "default"):
            path[-1].remove(element)
    if not graphs:
        raise InputError(_NOT_GRAPHML)


def _check_start(kind: str, depth: int, graphs: int) -> None:
    if (depth == 0 and kind != "graphml") or graphs > 1:
        raise InputError(_NOT_GRAPHML)
    if kind == "hyperedge":
        raise InputError("a hyperedge cannot be a link")
    if depth > MAX_DEPTH:
        raise InputError("nested too deeply")


def _events(text: str) -> Iterator[tuple[str, Any]]:
    class Source(io.TextIOBase):
        """A StringIO would take four bytes for each character."""

        at = len(text) - len(text.lstrip())

        def read(self, size: int | None = -1) -> str:
            assert size
            self.at += size
            return text[self.at - size : self.at]

    try:
        yield from iterparse(Source(), ("start", "end"))
    except ParseError as error:
        raise InputError(f"broken or cut-off XML: {error}") from None
    except DefusedXmlException:
        raise InputError("XML that declares entities is not read") from None
