"""Reading a map: from bytes to text, and from the text to the reader for its format."""

import json
import re
import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import msgspec
import networkx as nx

from ...host.errors import InputError
from ...host.files import read_bytes
from ...host.text import NotText, decode
from .batman import read_vis_document, read_vis_lines
from .geojson import read_geojson
from .graph import GraphBuilder, project
from .meshviewer import read_meshviewer
from .netjson import read_collection, read_netjson
from .olsr import read_olsr
from .radio import RadioModel, link_by_radio
from .spreadsheet import read_csv, read_routers

MAX_FILE_BYTES = 256 << 20

Reader = Callable[[Any, GraphBuilder], None]
_BY_TYPE: dict[str, Reader] = {
    "NetworkGraph": read_netjson,
    "NetworkCollection": read_collection,
    "FeatureCollection": read_geojson,
}
_BY_KEY: dict[str, Reader] = {
    "vis": read_vis_document,
    "topology": read_olsr,
    "nodes": read_meshviewer,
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
) -> nx.DiGraph:
    """The map in a file, or on standard input for "-", in any format that `meshkey plan` reads.

    without: types of link to leave out, such as "vpn".
    radio: the model that links the routers, if the map has only their positions.
    encoding: of a file that is not Unicode.

    What was left out is told in `graph.graph["warnings"]`. Bad input raises a ValueError.
    """
    builder = GraphBuilder(without=without)
    with _reading(path, encoding, builder) as text:
        if not text.strip():
            raise InputError("the file is empty")
        if re.match(r"\s*<", text):
            from .graphml import read_graphml  # few maps need the XML parser

            read_graphml(text, builder)
        elif re.match(r'\s*((//|/\*|```).*\s*)?(\{|\[\s*[]\[{"])', text):
            _read_json(text, builder)
        else:
            read_csv(text, builder)
        if not builder.graph:
            raise InputError("the map has no routers")
        if builder.needs_radio:
            link_by_radio(builder, radio or RadioModel())
        elif radio:
            builder.skip("the radio model is not used", "this map has its own links")
        return builder.finish()


def from_netjson(document: Mapping[str, object]) -> nx.DiGraph:
    builder = GraphBuilder()
    read_netjson(document, builder)
    return builder.finish()


def add_router_list(graph: nx.DiGraph, path: Path, encoding: str | None = None) -> None:
    """Give the routers of `graph` the marks and positions that a CSV lists."""
    builder = GraphBuilder()
    with _reading(path, encoding, builder) as text:
        read_routers(text, builder)
        listed = builder.finish()
        for name, attributes in listed.nodes.items():
            if name not in graph:
                raise InputError(f"the map has no router {name!r}")
            graph.nodes[name].update(attributes)
    project(graph)
    graph.graph["warnings"] += [f"{path}: {each}" for each in listed.graph["warnings"]]


@contextmanager
def _reading(
    path: str | PathLike[str], encoding: str | None, builder: GraphBuilder
) -> Iterator[str]:
    """The file's text. An error in reading it gains the file's name."""
    if str(path) == "-":
        name, data = "standard input", sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise InputError(f"{name} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    else:
        name, data = str(path), read_bytes(Path(path), MAX_FILE_BYTES)
    for magic, kind in _PACKED.items():
        if data.startswith(magic):
            raise InputError(f"{name} is {kind}; unpack it, or save it as CSV")
    declared = re.match(rb"""<\?xml[^>]{0,99} encoding=["'](?!(?i:utf))([\w-]+)""", data)
    try:
        text = decode(data, name, encoding or (declared[1].decode() if declared else None))
    except NotText:
        if encoding:
            raise
        # Only names can come out wrong, and they stay as distinct as they were.
        text = _decode_windows(data, name)
        builder.skip("not UTF-8, so read as Windows-1252", "if names look wrong, give --encoding")
    try:
        yield text
    except (ValueError, msgspec.ValidationError) as error:
        raise InputError(f"{name}: {str(error).replace('`$.', '`')}") from None
    except RecursionError:
        raise InputError(f"{name}: nested too deeply") from None


def _decode_windows(data: bytes, name: str) -> str:
    # In a file that is partly UTF-8, one router's name could be read in two ways.
    partly_utf8 = not data.decode(errors="ignore").isascii()
    try:
        return decode(data, name, "utf-8" if partly_utf8 else "cp1252")
    except InputError as error:
        raise InputError(f"{error}, or give its --encoding") from None


def _read_json(text: str, builder: GraphBuilder) -> None:
    documents = list(_json_documents(text))
    first = documents[0] if isinstance(documents[0], dict) else {}
    if "primary" in first:
        read_vis_lines(documents, builder)
        return
    if len(documents) > 1:
        raise InputError(f"holds {len(documents)} JSON documents, where one map is expected")
    readers = [_BY_TYPE.get(str(first.get("type")))]
    readers += [read for key, read in _BY_KEY.items() if key in first and "type" not in first]
    if not (read := next(filter(None, readers), None)):
        raise InputError(
            "this JSON is not meshviewer, OLSR jsoninfo or batadv-vis, and its type is none of "
            + ", ".join(_BY_TYPE)
        )
    read(first, builder)


def _json_documents(text: str) -> Iterator[Any]:
    decoder, content, at = json.JSONDecoder(object_pairs_hook=_unique), re.compile(r"\S"), 0
    while start := content.search(text, at):
        try:
            document, at = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            where = f"line {error.lineno}, column {error.colno}"
            raise InputError(f"{where}: broken or cut-off JSON ({error.msg})") from None
        yield document


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = dict(pairs)
    if len(values) < len(pairs) and any(values[key] != value for key, value in pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"an object gives {key!r} twice, with different values")
    return values
