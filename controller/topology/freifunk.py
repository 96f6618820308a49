"""graph.json, the older Freifunk map, as ffmap-backend, yanic and HopGlass write it."""

from typing import Any

import msgspec

from ...host.errors import InputError
from .batman import BY_TQ
from .builder import MapBuilder
from .costs import Fault, Link
from .documents import is_place, items

NO_LINKS = "this lists routers but has no links; give the map's meshviewer.json or graph.json"
# The `tq` is already 1 / TQ. For a TQ of 0, yanic writes 0 and HopGlass this.
_DEAD = 255
_TUNNELS = {"tunnel", "fastd", "l2tp", "gre", "wireguard"}


class _Node(msgspec.Struct):
    id: str | None = None
    node_id: str | None = None
    unseen: bool = False


class _Link(msgspec.Struct):
    source: int | str
    target: int | str
    tq: float | None
    vpn: bool = False
    bidirect: bool = True
    type: str | None = None


class _Graph(msgspec.Struct):
    nodes: list[Any] | None
    links: list[Any] | None
    directed: bool = False


class _Document(msgspec.Struct):
    batadv: _Graph


def read_graph_json(document: Any, builder: MapBuilder) -> None:
    graph = msgspec.convert(document, _Document).batadv
    builder.set_costs("1/TQ", BY_TQ)
    nodes = list(items(graph.nodes or [], "nodes", _Node))
    builder.set_aliases((node.node_id, node.id) for _, node in nodes if node.node_id and node.id)
    names = [builder.add_router(node.node_id or node.id or "", where) for where, node in nodes]
    builder.offline |= {name for name, (_, node) in zip(names, nodes, strict=True) if node.unseen}

    def named(end: int | str, where: str) -> str:
        if isinstance(end, str) and (builder.knows(end) or not is_place(end, names)):
            builder.expect_listed(end)
            return end
        if not is_place(end, names):
            raise InputError(f"{where}: there is no nodes[{end}]")
        return names[int(end)]

    for where, link in items(graph.links or [], "links", _Link):
        fault = None if link.bidirect or builder.one_sided else Fault.ONE_SIDED
        if not link.tq or link.tq >= _DEAD:
            fault = Fault.BROKEN
        kind = "vpn" if link.vpn or link.type in _TUNNELS else link.type
        add = builder.add_link if graph.directed else builder.add_both_ways
        ends = named(link.source, where), named(link.target, where)
        add(*ends, where, Link(link.tq, None, kind, fault))
