"""The rules that turn routers and links into a map, whatever format they came in."""

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from ...host.errors import InputError
from ...host.names import name_some
from .aliases import Aliases
from .costs import BY_HOPS, LEAST, MOST, MS_AT_ONE_MBPS, Fault, Link, check_value
from .meshmap import MAX_ROUTERS, Ends, Floats, Links, MeshMap, Numbers
from .one_way import OneWayFinder
from .positions import project

# Counted by direction. The most routers that can be planned have half as many in a dense town.
MAX_LINKS = 5_000_000
MAX_NAME_LENGTH = 256
MOST_PLACES_SHOWN, MOST_TYPES_SHOWN = 5, 10
_LEFT_OUT = {
    Fault.ONE_SIDED: "links that work one way only, left out (--one-sided keeps them)",
    Fault.DOWN: "links that are down, left out",
    Fault.BROKEN: "links that the routing protocol holds to be broken, left out",
    Fault.NO_RATE: "links with no rate, so not usable",
}


class MapBuilder:
    """A reader gives it the aliases, then the routers, then the links.

    without: the types of link to leave out.
    one_sided: keep links that work one way only.
    protocol: the routing protocol, for a format that cannot always show it.
    """

    def __init__(
        self, *, without: Collection[str] = (), one_sided: bool = False, protocol: str | None = None
    ) -> None:
        self.routers: dict[str, dict[str, Any]] = {}
        self.offline: set[str] = set()
        self.one_sided, self.protocol = one_sided, protocol
        self.modelled = False
        """The map gives positions alone, and the links come from the radio model."""
        self.listed_links = 0
        self.aliases = Aliases((), self.skip)
        self._unit, self._cost_basis = "hops", BY_HOPS
        self._without = {each.casefold() for each in without}
        self._types: set[str] = set()
        self._numbers: dict[str, int] = {}
        self._order: list[str] = []
        self._ends, self._costs, self._rates = array("i"), array("d"), array("d")
        self._unused: dict[Fault, array[int]] = defaultdict(lambda: array("i"))
        self._one_way = OneWayFinder()
        self._skipped: dict[str, list[str]] = defaultdict(list)
        self._more: Counter[str] = Counter()
        self._is_quiet = False

    def set_costs(self, unit: str, basis: str) -> None:
        """`basis` completes "a link costs ..."."""
        self._unit, self._cost_basis = unit, basis

    def skip(self, what: str, where: str = "") -> None:
        """Nothing is dropped or assumed silently: each kind ends in one warning."""
        places = self._skipped[what]
        if where and where not in places and not self._is_quiet:
            if len(places) < MOST_PLACES_SHOWN:
                places.append(where)
            else:
                self._more[what] += 1

    def set_aliases(self, claims: Iterable[tuple[str, str]]) -> None:
        self.aliases = Aliases(claims, self.skip)

    def knows(self, name: str) -> bool:
        return name in self._numbers or self.aliases.name_of(name) in self._numbers

    def expect_listed(self, end: str) -> None:
        if not self.knows(end):
            self.skip("routers that have links but are not in `nodes`", end[:MAX_NAME_LENGTH])

    def add_router(self, name: str, where: str, **attributes: Any) -> str:
        """Returns its name on the map, which differs if `name` is an alias."""
        name = self._order[self._number(name, where)]
        known = self.routers[name]
        for key, value in attributes.items():
            if value is not None and known.setdefault(key, value) != value:
                raise InputError(f"{where}: {name!r} is listed before, with another {key}")
        return name

    def set_label(self, name: str, label: object) -> None:
        """What people call the router, where its name is an address or a number."""
        is_new = isinstance(label, str) and _is_text(label) and label.strip() not in ("", name)
        if is_new and name in self.routers:
            self.routers[name]["label"] = str(label).strip()[:MAX_NAME_LENGTH]

    def add_link(self, source: str, target: str, where: str, link: Link) -> None:
        """One direction."""
        self.listed_links += 1
        if self.listed_links > MAX_LINKS:
            raise InputError(f"has more links than the limit of {MAX_LINKS:,}")
        a, b = self._number(source, where), self._number(target, where)
        cost, rate, kind, fault = link
        for what, value in (("rate", rate), ("cost", cost)) if fault is None else ():
            if value is not None and not LEAST <= value <= MOST:
                check_value(value, what, f"{where} ({source} -> {target})")
        if kind and self._is_unwanted(kind := kind.casefold()):
            self.skip(f"links of type {kind!r}, left out as asked", where)
            self._unused[Fault.UNWANTED].extend(() if fault else (a, b))
        elif a == b:
            self.skip("links from a router to itself, ignored", where)
        elif self.offline and not self.offline.isdisjoint((self._order[a], self._order[b])):
            self.skip("links with an end that is offline, left out", where)
        elif fault:
            self.skip(_LEFT_OUT[fault], f"{where} ({source} -> {target})")
            self._unused[fault].extend((a, b))
            if fault in (Fault.DOWN, Fault.BROKEN):
                self._one_way.note_failing(a, b, kind)
        else:
            if cost is None and rate is None:
                self.skip("links that lack what the others have, counted as the worst", where)
            self._ends.extend((a, b))
            self._one_way.note_working(kind)
            self._costs.append(cost or (MS_AT_ONE_MBPS / rate if rate else math.nan))
            self._rates.append(rate or math.nan)

    def add_both_ways(
        self, source: str, target: str, where: str, link: Link, back: Link | None = None
    ) -> None:
        """`back` is for a link that differs on the way back."""
        self.add_link(source, target, where, link)
        self._is_quiet = True  # One link gets one mention.
        self.add_link(target, source, where, back or link)
        self._is_quiet = False

    def add_rated_links(self, names: list[str], pairs: Numbers, rates: Floats) -> None:
        """Many at once. Each row of `pairs` has two places in `names`."""
        numbers = np.array([self._numbers[name] for name in names], dtype=np.int32)
        self._ends.frombytes(numbers[pairs].tobytes())
        self._costs.frombytes((MS_AT_ONE_MBPS / rates).tobytes())
        self._rates.frombytes(rates.tobytes())

    def finish(self) -> MeshMap:
        names = sorted(self.routers)
        places = np.empty(len(names), dtype=np.int32)
        places[[self._numbers[name] for name in names]] = np.arange(len(names))

        def renumbered(ends: "array[int]") -> Ends:
            pairs = places[np.frombuffer(ends, dtype=np.int32)]
            return pairs[::2], pairs[1::2]

        unused = {fault: renumbered(ends) for fault, ends in self._unused.items() if ends}
        costs = np.frombuffer(self._costs)
        costs[np.isnan(costs)] = np.nanmax(costs, initial=0) or 1
        links = Links(*renumbered(self._ends), costs, np.frombuffer(self._rates))
        if not self.one_sided:
            links = self._without_one_way(links, unused, names)
        project(self.routers.values())
        return MeshMap(
            self.routers,
            names,
            links.both_ways(),
            self._unit,
            self._cost_basis,
            self.modelled,
            self._warnings(),
            self.offline,
            unused,
            self.aliases.others(),
        )

    def _number(self, spelled: str, where: str) -> int:
        if (number := self._numbers.get(spelled)) is not None:
            return number
        name = self.aliases.name_of(spelled)
        if name not in self.routers:
            if not (0 < len(name) <= MAX_NAME_LENGTH and _is_text(name)):
                raise InputError(f"{where}: {name[:MAX_NAME_LENGTH]!r} cannot name a router")
            check_routers(len(self.routers) + 1)
            self.routers[name], self._numbers[name] = {}, len(self._order)
            self._order.append(name)
        return self._numbers.setdefault(spelled, self._numbers[name])

    def _is_unwanted(self, kind: str) -> bool:
        is_unwanted = kind in self._without
        if is_unwanted or len(self._types) <= 100 * MOST_TYPES_SHOWN:
            self._types.add(kind)
        return is_unwanted

    def _without_one_way(self, links: Links, unused: dict[Fault, Ends], names: list[str]) -> Links:
        """A link holds both ways only if the map does not say that the way back fails."""
        if not (one_way := self._one_way.find(self._ends)).any():
            return links
        ends = links.sources[one_way], links.targets[one_way]
        for a, b in zip(*ends, strict=True):
            self.skip(_LEFT_OUT[Fault.ONE_SIDED], f"{names[a]} -> {names[b]}")
        sources, targets = np.hstack([ends, unused.get(Fault.ONE_SIDED, ends)])
        unused[Fault.ONE_SIDED] = sources, targets
        return links.only(~one_way)

    def _warnings(self) -> list[str]:
        warnings = []
        if unknown := self._without - self._types:
            types = name_some([repr(each) for each in sorted(self._types)], MOST_TYPES_SHOWN)
            warnings.append(
                f"no link is of type {min(unknown)!r}; the types in this map: {types or 'none'}"
            )
        first_spelled: dict[str, str] = {}
        for name in self.routers:
            if (other := first_spelled.setdefault(name.casefold(), name)) != name:
                self.skip("names that differ only in case are different routers", f"{other}/{name}")
        for what, places in self._skipped.items():
            more = f" and {self._more[what]} more" if self._more[what] else ""
            warnings.append(f"{what}: {', '.join(places)}{more}" if places else what)
        return warnings


def check_routers(count: int) -> None:
    if count > MAX_ROUTERS:
        raise InputError(f"has more routers than the limit of {MAX_ROUTERS:,}")


def _is_text(name: str) -> bool:
    """No control characters, but for the joiners that emoji and Persian need."""
    return name.replace("\u200c", "").replace("\u200d", "").isprintable()
