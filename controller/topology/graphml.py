"""GraphML. Attributes go by the same names as the columns of a CSV."""

from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from ...host.errors import InputError
from .fields import Record, add_positioned, drawn_position
from .graph import GraphBuilder


def read_graphml(text: str, builder: GraphBuilder) -> None:
    root = _parse(text)
    keys = root.findall("{*}key")
    graphs = root.findall("{*}graph")
    if root.tag.rpartition("}")[2] != "graphml" or len(graphs) != 1:
        raise InputError("this XML is not GraphML with one graph")
    if root.find(".//{*}hyperedge") is not None:
        raise InputError("a hyperedge cannot be a link")
    names = {key.get("id"): key.get("attr.name", "") for key in keys}
    defaults = {
        kind: {
            key.get("attr.name", ""): key.findtext("{*}default")
            for key in keys
            if key.get("for", "all") in (kind, "all") and key.findtext("{*}default") is not None
        }
        for kind in ("node", "edge")
    }

    def values(element: Element, kind: str) -> dict[str, str | None]:
        given = {names.get(data.get("key"), ""): data.text for data in element.findall("{*}data")}
        return defaults[kind] | given

    edges = [
        (edge, Record(values(edge, "edge"), f"edge {number}"))
        for number, edge in enumerate(root.iterfind(".//{*}edge"), 1)
    ]
    builder.needs_radio = not edges
    for node in root.iterfind(".//{*}node"):
        name, found = node.get("id", ""), values(node, "node")
        record = Record(found, f"node {name!r}")
        if edges:
            position = drawn_position(record, builder)
            builder.add_router(name, record.where, **position, **record.marks())
        else:
            add_positioned(record, name, builder)
        builder.set_label(name, found.get("label") or found.get("name"))
    _add_edges(edges, graphs[0].get("edgedefault") == "directed", builder)


def _add_edges(edges: list[tuple[Element, Record]], directed: bool, builder: GraphBuilder) -> None:
    fields = {field for _, record in edges for field in record.values}
    builder.set_unit("ms" if "rate" in fields else "cost" if "cost" in fields else "hops")
    if edges and fields.isdisjoint({"rate", "cost"}):
        builder.skip("every link costs 1, as none has any of these", "rate_mbps, cost, weight")
    for edge, record in edges:
        ends = edge.get("source", ""), edge.get("target", "")
        rate, cost = record.rate(), None
        if "rate" not in fields:
            cost = record.cost() if "cost" in fields else 1
        one_way = edge.get("directed", str(directed)).lower() in ("true", "1")
        for source, target in [ends] if one_way else [ends, ends[::-1]]:
            kind = record.text("type")
            builder.add_link(source, target, record.where, rate=rate, cost=cost, kind=kind)


def _parse(text: str) -> Element:
    try:
        root: Element = fromstring(text.lstrip())
    except ParseError as error:
        raise InputError(f"broken or cut-off XML: {error}") from None
    except DefusedXmlException:
        raise InputError("XML that declares entities is not read") from None
    return root
