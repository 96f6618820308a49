"""meshviewer.json, the map of a Freifunk community.

A link has a TQ for each end. With batman-adv that is the share of packets that arrive, in 255ths.
With Babel, yanic writes 1 - cost / 65535 in its place, so that every link seems nearly perfect.
"""

import statistics
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

import msgspec

from ...host.errors import InputError
from .batman import BY_TQ
from .builder import MapBuilder
from .costs import Fault, Link, check_value
from .documents import items
from .fields import Record
from .listed import drawn_position

BABEL_INFINITY, BATMAN_BEST = 65535, 255
# What babeld gives to a cable, and to a radio link that loses nothing.
BABEL_CABLE, BABEL_RADIO = 96, 256


class _Node(msgspec.Struct):
    node_id: str | int | None = None
    id: str | int | None = None
    is_online: bool = True
    is_gateway: Any = False
    domain: Any = None
    hostname: Any = None
    location: Any = None

    @property
    def key(self) -> str:
        return next((str(each) for each in (self.node_id, self.id) if each is not None), "")


class _Link(msgspec.Struct, gc=False):
    source: str | int
    target: str | int
    source_tq: float | None
    target_tq: float | None
    type: str | None = None
    source_addr: Any = None

    @property
    def is_babel(self) -> bool:
        """Babel knows a neighbour by its link-local address, and batman-adv by its MAC."""
        return isinstance(self.source_addr, str) and self.source_addr.lower().startswith("fe80:")


class _Map(msgspec.Struct):
    nodes: list[Any]
    links: list[Any]


def read_meshviewer(document: Any, builder: MapBuilder) -> None:
    parsed = msgspec.convert(document, _Map)
    nodes = list(items(parsed.nodes, "nodes", _Node))
    builder.set_aliases(_gateways_in_several_domains([node for _, node in nodes], builder))
    for where, node in nodes:
        if not node.key:
            raise InputError(f"{where}: the node_id is missing")
        record = Record(node.location if isinstance(node.location, dict) else {}, where)
        is_known, is_alias = builder.knows(node.key), builder.aliases.name_of(node.key) != node.key
        position = {} if is_alias else drawn_position(record, builder)
        name = builder.add_router(node.key, where, **position)
        builder.set_label(name, node.hostname)
        if node.is_online:
            builder.offline.discard(name)
        elif not is_known:
            builder.offline.add(name)
    links = [link for _, link in items(parsed.links, "links", _Link)]
    scale = _Scale(links, builder)
    for index, link in enumerate(links):
        _add_link(link, f"links[{index}]", scale, builder)


def _gateways_in_several_domains(
    nodes: list[_Node], builder: MapBuilder
) -> Iterator[tuple[str, str]]:
    """One gateway answers in each of a community's domains, under its hostname but a new id."""
    named = defaultdict(list)
    for node in nodes:
        if node.is_gateway is True and isinstance(node.hostname, str):
            named[node.hostname].append(node)
    for hostname, alike in named.items():
        if 1 < len(alike) == len({str(node.domain) for node in alike}):
            builder.skip(
                "gateways that are listed in several domains, taken as one", repr(hostname)
            )
            main = min(node.key for node in alike)
            yield from ((main, node.key) for node in alike)


class _Scale:
    """What a TQ means in this map."""

    def __init__(self, links: list[_Link], builder: MapBuilder) -> None:
        tqs = {tq for link in links for tq in (link.source_tq, link.target_tq) if tq}
        addressed = {link.is_babel for link in links if link.source_addr and link.source_tq != 1}
        self._is_mixed = builder.protocol is None and len(addressed) > 1
        self._is_babel = builder.protocol == "babel"
        self._best = BATMAN_BEST if 100 < max(tqs, default=0) <= BATMAN_BEST else 1
        if builder.protocol is None and not self._is_mixed:
            self._is_babel = addressed == {True} or (not addressed and _are_babel(tqs, builder))
        if self._is_babel:
            builder.set_costs("Babel cost", "Babel's cost, from a TQ of 1 - cost / 65535")
        elif self._is_mixed:
            builder.set_costs("1/TQ", f"{BY_TQ}, or Babel's cost in 256ths where it uses Babel")
        else:
            builder.set_costs("1/TQ", BY_TQ + ", which the file gives in 255ths" * (self._best > 1))

    def cost(self, tq: float, link: _Link) -> float:
        if not (self._is_babel or (self._is_mixed and link.is_babel)):
            return self._best / tq
        cost = round((1 - tq) * BABEL_INFINITY) or BABEL_CABLE  # yanic gives LLDP links a TQ of 1
        return cost / BABEL_RADIO if self._is_mixed else cost


def _are_babel(tqs: Collection[float], builder: MapBuilder) -> bool:
    """By their digits, if they have kept them all. If they were rounded, it can only be a hint."""

    def are_whole(parts: int, slack: float) -> bool:
        return all(abs(tq * parts - round(tq * parts)) < slack for tq in tqs)

    if not all(0 < tq <= 1 for tq in tqs) or are_whole(BATMAN_BEST, 1e-4):
        return False
    if are_whole(BABEL_INFINITY, 0.005) and statistics.median(tqs) > 0.9:
        builder.skip("the TQs are Babel's costs, by their digits; if not, give --protocol batman")
        return True
    lossy = [tq for tq in tqs if tq < 1] or [0]
    if statistics.median(lossy) > 0.9 and max(lossy) > 0.99:
        builder.skip(
            "most TQs are near 1, as with Babel; if the mesh uses it, give --protocol babel"
        )
    return False


def _add_link(link: _Link, where: str, scale: _Scale, builder: MapBuilder) -> None:
    source, target = str(link.source), str(link.target)
    if not (builder.knows(source) and builder.knows(target)):
        builder.skip("links with an end that is not listed, left out", where)
        return
    there, back = link.source_tq or link.target_tq, link.target_tq or link.source_tq
    if not (link.source_tq and link.target_tq):
        where += " with TQ 0"
    if not (there and back):
        builder.add_both_ways(source, target, where, Link(kind=link.type, fault=Fault.BROKEN))
    elif not (builder.one_sided or (link.source_tq and link.target_tq)):
        builder.add_both_ways(source, target, where, Link(kind=link.type, fault=Fault.ONE_SIDED))
    else:
        for tq in there, back:
            check_value(tq, "TQ", f"{where} ({source} - {target})")
        out, home = (Link(scale.cost(tq, link), kind=link.type) for tq in (there, back))
        builder.add_both_ways(source, target, where, out, home)
