"""The rules that turn a list of links into a graph, whatever format they came in."""

import math
import statistics
from collections import defaultdict
from collections.abc import Collection
from numbers import Real
from typing import Any

import networkx as nx

from ...host.errors import InputError
from ...host.names import name_some

# A link costs the time that 1000 bytes take on it: 8 kbit at 1 Mbit/s is 8 ms.
MS_AT_ONE_MBPS = 8.0
EARTH_METRES = 6_371_008.8
MAX_NAME_LENGTH = 256
MOST_PLACES_SHOWN = 5


class GraphBuilder:
    """`without` names the types of link to leave out."""

    def __init__(self, unit: str = "cost", without: Collection[str] = ()) -> None:
        self.graph = nx.DiGraph(unit=unit, warnings=[])
        self.needs_radio = False
        """The map gives positions, and the links are yet to be worked out."""
        self._without = {each.casefold() for each in without}
        self._types: set[str] = set()
        self._links: dict[tuple[str, str], dict[str, float]] = {}
        self._skipped: dict[str, list[str]] = defaultdict(list)

    def set_unit(self, unit: str) -> None:
        self.graph.graph["unit"] = unit

    def skip(self, what: str, where: str) -> None:
        """Nothing is dropped silently: each kind of omission ends in one warning."""
        self._skipped[what].append(where)

    def add_router(self, name: str, where: str, **attributes: Any) -> None:
        if name not in self.graph and not (0 < len(name) <= MAX_NAME_LENGTH and _is_text(name)):
            raise InputError(f"{where}: {name[:MAX_NAME_LENGTH]!r} cannot name a router")
        self.graph.add_node(name)
        known = self.graph.nodes[name]
        for key, value in attributes.items():
            if value is not None and known.setdefault(key, value) != value:
                raise InputError(f"{where}: {name!r} is listed before, with another {key}")

    def set_label(self, name: str, label: object) -> None:
        """What people call the router, where its name is an address or a number."""
        if isinstance(label, str) and _is_text(label) and label.strip() not in ("", name):
            self.graph.nodes[name]["label"] = label.strip()[:MAX_NAME_LENGTH]

    def add_link(
        self,
        source: str,
        target: str,
        where: str,
        *,
        cost: float | None = None,
        rate: float | None = None,
        kind: str | None = None,
    ) -> None:
        """One direction, by its cost or else its rate. Of parallel links the cheapest counts."""
        for end in (source, target):
            if end not in self.graph:
                self.add_router(end, where)
        link = {}
        if rate:
            check_value(rate, "rate", f"{where} ({source} -> {target})")
            link = {"cost": MS_AT_ONE_MBPS / rate, "rate_mbps": rate}
        if cost is not None:
            check_value(cost, "cost", f"{where} ({source} -> {target})")
            link["cost"] = cost
        if kind:
            self._types.add(kind.casefold())
        if kind and kind.casefold() in self._without:
            self.skip(f"links of type {kind.casefold()!r}, left out as asked", where)
        elif source == target:
            self.skip("links from a router to itself, ignored", where)
        elif not link:
            self.skip("links with no rate, so not usable", f"{where} ({source} -> {target})")
        elif (known := self._links.get((source, target))) is None or link["cost"] < known["cost"]:
            self._links[source, target] = link

    def finish(self) -> nx.DiGraph:
        """A link given once holds both ways."""
        if unknown := self._without - self._types:
            types = name_some([repr(each) for each in sorted(self._types)]) or "none"
            self.graph.graph["warnings"].append(
                f"no link is of type {min(unknown)!r}; the types in this map: {types}"
            )
        links = {(target, source): link for (source, target), link in self._links.items()}
        links |= self._links
        self.graph.add_edges_from((*ends, links[ends]) for ends in sorted(links))
        project(self.graph)
        spellings = defaultdict(list)
        for name in self.graph:
            spellings[name.casefold()].append(name)
        for alike in spellings.values():
            if len(alike) > 1:
                self.skip("names that differ only in case are different routers", "/".join(alike))
        self.graph.graph["warnings"] += [
            f"{what}: {name_some(list(dict.fromkeys(places)), MOST_PLACES_SHOWN)}"
            for what, places in self._skipped.items()
        ]
        return self.graph


def project(graph: nx.DiGraph) -> None:
    """Give routers with `lat` and `lon` an `x` and a `y`: metres east and north of the middle."""
    located = [each for each in graph.nodes.values() if "lat" in each]
    if located:
        lat, lon = (statistics.median_low(each[key] for each in located) for key in ("lat", "lon"))
        for each in located:
            east = math.radians((each["lon"] - lon + 180) % 360 - 180)
            each["x"] = EARTH_METRES * east * math.cos(math.radians(lat))
            each["y"] = EARTH_METRES * math.radians(each["lat"] - lat)


def _is_text(name: str) -> bool:
    """No control characters, but for the joiners that emoji and Persian need."""
    return name.replace("\u200c", "").replace("\u200d", "").isprintable()


def is_usable(value: Any) -> bool:
    is_number = type(value) is float or isinstance(value, Real)
    return is_number and bool(1e-9 <= value <= 1e12)


def check_value(value: Any, what: str, where: str) -> None:
    if not is_usable(value):
        raise InputError(f"{where}: the {what} must be a number from 1e-9 to 1e12, not {value!r}")
