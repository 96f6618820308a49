"""Routers and links whose fields people name as they like: in CSV, GraphML and much JSON."""

import math
import re
import statistics
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ...host.errors import InputError
from ...host.units import parse_number
from .builder import MapBuilder
from .costs import BY_HOPS, BY_RATE, Fault, Link, check_value
from .fields import Record, choose_headings
from .headings import field_named
from .olsr import BROKEN_ETX, etx_scale
from .positions import LIKE_DEGREES, may_be_degrees, must_be_degrees

# What a link's cost is taken from: the first of these that the map has.
COST_FIELDS = ("rate", "cost", "speed", "metric", "tq")
CABLE_MBPS = 100.0
_MAY_BE_NUMBERS = {"up", "down", "active", "connected"}
_SAMPLED = {*_MAY_BE_NUMBERS, *COST_FIELDS, "unit"}
_CABLE = re.compile(r"ethernet|eth\d*|cable|wired?|lan|fib(re|er)|copper", re.IGNORECASE)
# A terabit a second. A bare number above it was not meant in Mbit/s.
_LIKELY_MBPS = 1e6
# This many values of a field show what it holds.
SAMPLE = 1000
# TQs in percent or 255ths are mostly above this, and those that are already 1 / TQ far below.
_MOST_INVERSE_TQ = 20


class RouterList:
    """`modelled` says that links are to come from the positions, so none may be bad or missing."""

    def __init__(self, builder: MapBuilder, *, modelled: bool = False) -> None:
        self._builder, self._modelled = builder, modelled
        self._unitless: list[tuple[float, float]] = []

    def add(self, name: str, record: Record) -> None:
        builder = self._builder
        if builder.aliases.name_of(name) != name:  # The main entry has the state and position.
            builder.add_router(name, record.where, **record.marks())
            return
        is_offline = record.is_down(builder.skip, but=_not_states_of_router(record))
        if self._modelled and not is_offline:
            if not (position := record.position()):
                raise InputError(f"{record.where}: {name!r} has no position")
        else:
            position = drawn_position(record, builder)
        name = builder.add_router(name, record.where, **position, **record.marks())
        if is_offline:
            builder.offline.add(name)
        if "x" in position and any(position.values()) and not record.headings["x"][1].unit:
            self._unitless.append((position["x"], position["y"]))

    def finish(self) -> None:
        self._builder.modelled = self._modelled
        if self._unitless and may_be_degrees(points := np.array(self._unitless)):
            if self._modelled and must_be_degrees(points):
                raise InputError(LIKE_DEGREES)
            self._builder.skip(LIKE_DEGREES)


def _not_states_of_router(record: Record) -> list[str]:
    """`connected` may count clients, and `state` may be a province, such as NO."""
    patterns = {"connected": r"\d+", "state": "[A-Z]{2}"}
    return [each for each, form in patterns.items() if re.fullmatch(form, record.word(each))]


def drawn_position(record: Record, builder: MapBuilder) -> dict[str, float]:
    """Where a map has its links, positions serve only the plot, so a bad one stops nothing."""
    try:
        position = record.position()
    except InputError:
        builder.skip("positions that make no sense, ignored", record.where)
        return {}
    # Firmware reports 0, 0 for a position that was never set.
    return {} if position == {"lat": 0, "lon": 0} else position


class LinkList:
    """`links` are the values of each, which show the field that gives the cost, and its scale."""

    def __init__(self, builder: MapBuilder, links: Iterable[Mapping[str, Any]]) -> None:
        samples = sample_links(links)
        self._builder, self._counts = builder, counts_among(samples)
        headings = choose_headings(tuple(k for k in sorted(samples) if _may_count(k, samples[k])))
        self.field = next((each for each in COST_FIELDS if each in headings), None)
        if self.field is None:
            builder.set_costs("hops", BY_HOPS)
            builder.skip("every link costs 1, as none has any of these", "rate_mbps, cost, weight")
            return
        key, heading = headings[self.field]
        numbers, self._unit = _numbers(samples[key]), heading.unit
        is_etx = key.strip().casefold() == "etx"
        self._infinity = BROKEN_ETX * etx_scale(numbers) if is_etx else math.inf
        self._inverts = self.field == "tq" and not _are_inverse(numbers)
        if self.field in ("rate", "speed"):
            unit = heading.unit or ("the unit beside it" if "unit" in headings else "Mbit/s")
            builder.set_costs("ms", f"{BY_RATE}, from {key!r} in {unit}")
        elif self._inverts:
            builder.set_costs("1/TQ", f"1 over its {key!r}")
        else:
            builder.set_costs("cost", f"its {key!r}, as given")

    def read(self, record: Record) -> Link:
        kind = record.text("type")
        if record.is_down(self._builder.skip, but=self._counts):
            return Link(kind=kind, fault=Fault.DOWN)
        if self.field is None:
            return Link(1, kind=kind)
        if self.field in ("rate", "speed"):
            return self._by_rate(record, self.field, kind)
        value = record.number(self.field)
        if value is None and self.field == "cost":
            raise InputError(f"{record.where}: the link has no cost")
        if value is None:
            return Link(kind=kind)
        if value >= self._infinity or (self.field == "tq" and value == 0):
            return Link(kind=kind, fault=Fault.BROKEN)
        if self._inverts:
            check_value(value, "TQ", record.where)
        return Link(1 / value if self._inverts else value, kind=kind)

    def _by_rate(self, record: Record, field: str, kind: str | None) -> Link:
        skip, rate = self._builder.skip, record.rate(field)
        if rate is None and kind and _CABLE.fullmatch(kind):
            skip(f"cables with no rate, taken as {CABLE_MBPS:g} Mbit/s", record.where)
            rate = CABLE_MBPS
        if not self._unit and (unit := record.text("unit")) and not record.unit():
            skip("units that are not known, taken as Mbit/s", repr(unit[:40]))
        if rate and rate >= _LIKELY_MBPS and not self._unit:
            skip("rates too high for Mbit/s; state their unit, as in rate_bps", record.where)
        # An empty rate is a link that has carried nothing. A drawing may just not give one.
        is_unusable = rate == 0 or (rate is None and field in record.headings)
        return Link(None, rate or None, kind, Fault.NO_RATE if is_unusable else None)


def sample_links(links: Iterable[Mapping[str, Any]]) -> dict[str, list[str]]:
    """Some values of each key that tells of cost or state, and is not always null."""
    samples: dict[str, list[str]] = {}
    for link in links:
        for key, value in link.items():
            is_telling = value is not None and field_named(key) in _SAMPLED
            if is_telling and len(samples.setdefault(key, [])) < SAMPLE:
                samples[key].append(str(value).strip()[:100])
    return samples


def counts_among(samples: dict[str, list[str]]) -> set[str]:
    """The fields that look like flags, and hold numbers. `up` and `down` may be speeds."""
    found = {
        field
        for key, values in samples.items()
        if (field := field_named(key) or "") in _MAY_BE_NUMBERS and set(_numbers(values)) - {1}
    }
    return found | {"up", "down"} if found & {"up", "down"} else found


def _may_count(key: str, values: list[str]) -> bool:
    """A speed in words is no cost, and nor is a latency that is 0 somewhere."""
    field, numeric = field_named(key), [each for each in values if re.match(r"[-+.,]?\d", each)]
    if field == "metric":
        return bool(numeric) and len(_numbers(numeric)) == len(numeric)
    return bool(numeric) or field not in ("speed", "tq")


def _numbers(values: Iterable[str]) -> list[float]:
    numbers = []
    for each in values:
        with suppress(ValueError):
            numbers.append(parse_number(each.removesuffix("ms").rstrip().replace(",", "."), "."))
    return [each for each in numbers if each > 0]


def _are_inverse(tqs: list[float]) -> bool:
    """As in Freifunk's graph.json, and in what people have made of one."""
    return min(tqs, default=0) >= 1 and statistics.median(tqs) < _MOST_INVERSE_TQ
