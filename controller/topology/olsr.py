"""The output of olsrd's jsoninfo and txtinfo plugins. A router is named by its main address."""

import math
import re
from collections.abc import Iterable, Iterator
from typing import Any

import msgspec

from ...host.errors import InputError
from ...host.sheet import NO_LINE_END, lines_of
from ...host.units import parse_number
from .builder import MapBuilder
from .costs import Fault, Link
from .documents import items

BROKEN_ETX = 4096
FIXED_POINT = 1024
# The least ETX is a cable's 0.1, which is 102 in 1024ths. A usable link's is at most about 100.
_LEAST_FIXED = 100
NO_TOPOLOGY = "this has none of the mesh's links; ask olsrd for /topology/mid, or for /all"


class _Address(msgspec.Struct, rename="camel"):
    ip_address: str


class _Interfaces(msgspec.Struct, rename="camel"):
    aliases: list[_Address]
    ip_address: str | None = None
    main: _Address | None = None


class _Edge(msgspec.Struct):
    source: str = msgspec.field(name="lastHopIP")
    target: str = msgspec.field(name="destinationIP")
    cost: float = msgspec.field(name="tcEdgeCost")


class _Info(msgspec.Struct):
    topology: list[Any]
    mid: list[_Interfaces] = []


def etx_scale(costs: Iterable[float]) -> int:
    """Until 2016, jsoninfo gave ETX in 1024ths."""
    usable = {cost for cost in costs if 0 < cost < math.inf and cost != BROKEN_ETX}
    return FIXED_POINT if usable and min(usable) >= _LEAST_FIXED else 1


def read_jsoninfo(document: Any, builder: MapBuilder) -> None:
    parsed = msgspec.convert(document, _Info, strict=False)
    builder.set_aliases(
        (main, alias.ip_address)
        for router in parsed.mid
        if (main := router.main.ip_address if router.main else router.ip_address)
        for alias in router.aliases
    )
    scale = etx_scale(edge.cost for _, edge in items(parsed.topology, "topology", _Edge))
    builder.set_costs("ETX", "its ETX" + ", which the file gives in 1024ths" * (scale > 1))
    for where, edge in items(parsed.topology, "topology", _Edge):
        builder.add_link(edge.source, edge.target, where, _link(edge.cost / scale))


def read_txtinfo(text: str, builder: MapBuilder) -> None:
    if not re.search(r"^[ \t]*Table: Topology", text, re.MULTILINE):
        raise InputError(NO_TOPOLOGY)
    builder.set_costs("ETX", "its ETX")
    # Versions part the aliases by tabs or semicolons, and may give each a time to live.
    builder.set_aliases(
        (words[0], re.sub(r":\d+\.\d{3}$", "", alias))
        for _, words in _table(text, "MID", builder)
        for alias in words[1:]
        if not re.fullmatch(r"\d+\.\d{3}", alias)
    )
    for where, words in _table(text, "Topology", builder):
        if len(words) < 5:
            raise InputError(f"{where}: expected two addresses, LQ, NLQ and the cost")
        try:
            etx = math.inf if words[4].upper() == "INFINITE" else parse_number(words[4])
        except ValueError as error:
            raise InputError(f"{where}: the cost {error}") from None
        builder.add_link(words[1], words[0], where, _link(etx))


def _link(etx: float) -> Link:
    return Link(etx, fault=Fault.BROKEN if etx >= BROKEN_ETX else None)


def _table(text: str, name: str, builder: MapBuilder) -> Iterator[tuple[str, list[str]]]:
    """Where each row is, and its words. A table's headings name an IP."""
    inside = False
    for number, line in enumerate(lines_of(text), 1):
        words = line.replace(";", " ").split()
        if words[:1] == ["Table:"]:
            inside = words[1:] == [name]
        elif inside and words and "IP" not in words:
            if not line.endswith("\n"):
                builder.skip(NO_LINE_END, f"line {number}")
            yield f"line {number}", words
