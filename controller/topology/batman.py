"""The output of batadv-vis. A router is named by its primary MAC address."""

from collections.abc import Sequence
from typing import Any

import msgspec

from ...host.errors import InputError
from .builder import MapBuilder
from .costs import Link
from .fields import Record

BY_TQ = "1 over its TQ"


class _Neighbour(msgspec.Struct):
    neighbor: str
    metric: float
    router: str | None = None


class _Router(msgspec.Struct):
    primary: str
    secondary: list[str] = []
    neighbors: list[_Neighbour] = []


class _Document(msgspec.Struct):
    vis: list[_Router]


class _Line(msgspec.Struct):
    primary: str | None = None
    secondary: str | None = None
    of: str | None = None
    router: str | None = None
    neighbor: str | None = None
    label: str | float = ""


def read_vis_document(document: Any, builder: MapBuilder) -> None:
    """`batadv-vis -f jsondoc`."""
    routers = msgspec.convert(document, _Document, strict=False).vis
    builder.set_costs("1/TQ", BY_TQ)
    builder.set_aliases(
        (router.primary, mac)
        for router in routers
        for mac in [*router.secondary, *(each.router for each in router.neighbors if each.router)]
    )
    for index, router in enumerate(routers):
        builder.add_router(router.primary, where := f"vis[{index}]")
        for link in router.neighbors:
            builder.add_link(router.primary, link.neighbor, where, Link(link.metric))


def read_vis_lines(documents: Sequence[Any], builder: MapBuilder) -> None:
    """`batadv-vis -f json`, which has an object on each line."""
    lines = msgspec.convert(documents, list[_Line])
    builder.set_costs("1/TQ", BY_TQ)
    builder.set_aliases((line.of, line.secondary) for line in lines if line.secondary and line.of)
    for number, line in enumerate(lines, 1):
        where = f"entry {number}"
        if line.primary:
            builder.add_router(line.primary, where)
        elif line.neighbor:
            if (cost := Record({"cost": line.label}, where).number("cost")) is None:
                raise InputError(f"{where}: the link has no cost")
            builder.add_link(line.router or "", line.neighbor, where, Link(cost))
