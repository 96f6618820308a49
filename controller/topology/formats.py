"""Reading a map: from bytes to text, and from the text to the reader for its format."""

import re
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import msgspec

from ...host.errors import InputError, OperationError
from ...host.files import read_bytes
from ...host.text import NotText, decode
from .batman import read_vis_document, read_vis_lines
from .builder import MapBuilder
from .documents import json_documents
from .freifunk import NO_LINKS, read_graph_json
from .geojson import read_geojson
from .graphs import to_graph
from .meshmap import MeshMap
from .meshviewer import read_meshviewer
from .netjson import NO_GRAPH, read_collection, read_netjson
from .nodelink import read_node_link
from .olsr import NO_TOPOLOGY, read_jsoninfo, read_txtinfo
from .positions import project
from .radio import RadioModel, link_by_radio
from .spreadsheet import read_csv, read_routers

if TYPE_CHECKING:
    import networkx as nx

MAX_FILE_BYTES = 256 << 20

Protocol = Literal["batman", "babel"]
Reader = Callable[[Any, MapBuilder], None]
# A file that is known, but is no map, has the advice in place of a reader.
_BY_TYPE: dict[str, Reader | str] = {
    "NetworkGraph": read_netjson,
    "NetworkCollection": read_collection,
    "FeatureCollection": read_geojson,
    **dict.fromkeys(("NetworkRoutes", "DeviceConfiguration", "DeviceMonitoring"), NO_GRAPH),
}
_BY_KEY: dict[str, Reader | str] = {
    "vis": read_vis_document,
    "topology": read_jsoninfo,
    "batadv": read_graph_json,
    **dict.fromkeys(("systemTime", "neighbors", "routes", "mid", "hna"), NO_TOPOLOGY),
}
_PACKED = {
    b"PK\3\4": "a workbook or ZIP file",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x1f\x8b": "gzip",
}


def read_topology(
    path: str | PathLike[str],
    *,
    without: Collection[str] = (),
    radio: RadioModel | None = None,
    encoding: str | None = None,
    one_sided: bool = False,
    protocol: Protocol | None = None,
) -> "nx.DiGraph":
    """The map in a file, or on standard input for "-", in any format that `meshkey plan` reads.

    without: types of link to leave out, such as "vpn".
    radio: the model that links the routers, if the map has only their positions.
    encoding: of a file that is not Unicode.
    one_sided: keep links that work, or are reported, one way only.
    protocol: what the TQs of a meshviewer map mean, if the file does not show it.

    What was left out is told in `graph.graph["warnings"]`. Bad input raises a ValueError.
    """
    if protocol not in (None, "batman", "babel"):
        raise InputError(f"the protocol must be 'batman' or 'babel', not {protocol!r}")
    builder = MapBuilder(without=without, one_sided=one_sided, protocol=protocol)
    return to_graph(read_map(path, builder, radio, encoding))


def read_map(
    path: str | PathLike[str],
    builder: MapBuilder,
    radio: RadioModel | None = None,
    encoding: str | None = None,
) -> MeshMap:
    with _reading(path, encoding, builder) as text:
        _read_text(text, builder)
        if not builder.routers:
            raise InputError("the map has no routers")
        if builder.modelled:
            link_by_radio(builder, radio or RadioModel())
        elif radio:
            builder.skip("the radio model is not used", "this map has its own links")
        return builder.finish()


def from_netjson(document: Mapping[str, object]) -> "nx.DiGraph":
    builder = MapBuilder()
    read_netjson(document, builder)
    return to_graph(builder.finish())


def add_router_list(mesh: MeshMap, path: Path, encoding: str | None = None) -> None:
    """Give the routers of `mesh` the marks and positions that a CSV lists."""
    builder = MapBuilder()
    with _reading(path, encoding, builder) as text:
        read_routers(text, builder)
        listed = builder.finish()
        for name, attributes in listed.routers.items():
            if (known := mesh.routers.get(mesh.aliases.get(name, name))) is None:
                raise InputError(f"the map has no router {name!r}")
            known.update(attributes)
    project(mesh.routers.values())
    mesh.warnings += [f"{path}: {each}" for each in listed.warnings]


@contextmanager
def _reading(path: str | PathLike[str], encoding: str | None, builder: MapBuilder) -> Iterator[str]:
    """The file's text. An error in reading it gains the file's name."""
    name = "standard input" if str(path) == "-" else str(path)
    try:
        text = _text_of(path, name, encoding, builder)
        try:
            yield text
        except (ValueError, msgspec.ValidationError) as error:
            raise InputError(f"{name}: {str(error).replace('`$.', '`')}") from None
    except RecursionError:
        raise InputError(f"{name}: nested too deeply") from None
    except MemoryError:
        raise OperationError(f"{name}: there is not enough memory to read it") from None


def _text_of(
    path: str | PathLike[str], name: str, encoding: str | None, builder: MapBuilder
) -> str:
    if str(path) == "-":
        data = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise InputError(f"{name} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    else:
        data = read_bytes(Path(path), MAX_FILE_BYTES)
    for magic, kind in _PACKED.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {kind}; unpack it, or save it as CSV")
    # olsrd's plugins answer in HTTP even to netcat.
    if head := re.match(rb"HTTP/1\.[01] 200.{0,2000}?\n\r?\n", data, re.DOTALL):
        data = b"\n" * head[0].count(b"\n") + data[head.end() :]
    declared = re.match(rb"""<\?xml[^>]{0,99} encoding=["'](?!(?i:utf))([\w-]+)""", data)
    try:
        return decode(data, name, encoding or (declared[1].decode() if declared else None))
    except NotText:
        if encoding:
            raise
    # Only names can come out wrong, and they stay as distinct as they were.
    builder.skip("not UTF-8, so read as Windows-1252", "if names look wrong, give --encoding")
    return _decode_windows(data, name)


def _decode_windows(data: bytes, name: str) -> str:
    # In a file that is partly UTF-8, one router's name could be read in two ways.
    partly_utf8 = not data.decode(errors="ignore").isascii()
    try:
        return decode(data, name, "utf-8" if partly_utf8 else "cp1252")
    except InputError as error:
        raise InputError(f"{error}, or give its --encoding") from None


def _read_text(text: str, builder: MapBuilder) -> None:
    if not text or text.isspace():
        raise InputError("the file is empty")
    if re.match(r"\s*<", text):
        from .graphml import read_graphml  # few maps need the XML parser

        read_graphml(text, builder)
    elif re.match(r'\s*((//|/\*|```).*\s*)?(\{|\[\s*[]\[{"])', text):
        _read_json(list(json_documents(text)), builder)
    elif re.search(r"^ *Table: (Links|Neighbors|Topology|HNA|MID|Routes)\s*$", text[:9999], re.M):
        read_txtinfo(text, builder)
    else:
        read_csv(text, builder)


def _read_json(documents: list[Any], builder: MapBuilder) -> None:
    first = documents[0] if isinstance(documents[0], dict) else {}
    if "primary" in first:
        read_vis_lines(documents, builder)
        return
    if len(documents) > 1:
        raise InputError(f"holds {len(documents)} JSON documents, where one map is expected")
    read = _reader_for(first)
    if isinstance(read, str):
        raise InputError(read)
    read(first, builder)


def _reader_for(document: dict[str, Any]) -> Reader | str:
    if "type" in document:
        found = _BY_TYPE.get(str(document["type"]))
        return found or f"its type is none of {', '.join(list(_BY_TYPE)[:3])}"
    if key := next((key for key in _BY_KEY if key in document), None):
        return _BY_KEY[key]

    def first_has(name: str, key: str) -> bool:
        listed = document.get(name)
        return isinstance(listed, list) and any(
            isinstance(e, dict) and key in e for e in listed[:1]
        )

    if first_has("links", "localIP"):
        return NO_TOPOLOGY
    if "links" in document and (first_has("links", "source_tq") or first_has("nodes", "node_id")):
        return read_meshviewer
    if {"nodes", "links"} <= document.keys() and document.keys() & {"protocol", "metric"}:
        return read_netjson
    if "links" in document or "edges" in document:
        return read_node_link
    if "nodes" in document:
        return NO_LINKS
    return (
        "this JSON is not NetJSON, GeoJSON, meshviewer.json, graph.json, node-link, OLSR jsoninfo "
        "or batadv-vis"
    )
