"""What maps say of routers and links, under the names and in the spellings that people use."""

import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

from ...host.errors import InputError
from ...host.sheet import clean
from ...host.units import parse_number, parse_rate
from .graph import GraphBuilder

_SPELLINGS = {
    "source": "source from src",
    "target": "target to dst destination",
    "rate": "rate ratembps ratembits mbps bitrate txrate",
    "cost": "cost weight etx",
    "type": "type linktype",
    "name": "name id router node hostname",
    "x": "x xm",
    "y": "y ym",
    "lat": "lat latitude",
    "lon": "lon lng long longitude",
    "tamper_resistant": "tamperresistant",
    "no_core": "nocore",
    "site": "site",
}
_FIELDS = {word: field for field, words in _SPELLINGS.items() for word in words.split()}
_NOTHING = {"", "-", "–", "—", "none", "null", "n/a", "na", "#n/a", "unknown"}
_YES = {"true", "yes", "y", "1", "x", "on", "wahr", "ja", "vrai", "oui", "vero", "sì", "sí", "si"}
_NO = {"false", "no", "n", "0", "off", "falsch", "nein", "faux", "non", "falso"}
_LIMITS = {"x": 1e9, "y": 1e9, "lat": 90, "lon": 180}

# A large map repeats a few rates many times.
_parse_rate = lru_cache(maxsize=1024)(parse_rate)


@lru_cache(maxsize=1024)
def field_named(heading: str) -> str | None:
    """`Rate (Mbit/s)` is `rate`. A heading with any other unit than ours names no field."""
    letters = re.sub(r"[\W_]", "", heading.casefold())
    if letters in _FIELDS:
        return _FIELDS[letters]
    field = _FIELDS.get(re.sub(r"(mbits?|mbps|mbs|deg(rees)?|met(re|er)s|ms)$", "", letters))
    return field if field in ("rate", "cost", *_LIMITS) else None


class Record:
    """One router or link. Values may be text, as in CSV, or have their types, as in JSON."""

    def __init__(self, values: Mapping[str, Any], where: str, decimal: str | None = ".") -> None:
        keys = sorted(values, key=lambda key: (key in _SPELLINGS, key))  # `cost` beats `weight`
        self.values = {field: values[key] for key in keys if (field := field_named(key))}
        self.where, self._decimal = where, decimal

    def text(self, field: str) -> str | None:
        value = self.values.get(field)
        if isinstance(value, dict | list | bool):
            raise InputError(f"{self.where}: {field} must be text or a number")
        return None if value is None else clean(str(value)) or None

    def rate(self) -> float | None:
        return self._number("rate", _parse_rate)

    def cost(self) -> float:
        if (cost := self._number("cost", parse_number)) is None:
            raise InputError(f"{self.where}: the link has no cost")
        return cost

    def marks(self) -> dict[str, Any]:
        flags = {field: self._flag(field) for field in ("tamper_resistant", "no_core")}
        return flags | {"site": self.text("site")}

    def position(self) -> dict[str, float]:
        """`lat` and `lon`, or `x` and `y`, or neither."""
        for pair in (("lat", "lon"), ("x", "y")):
            found = {field: self._coordinate(field) for field in pair}
            known = {field: value for field, value in found.items() if value is not None}
            if len(known) == 1:
                raise InputError(f"{self.where}: a position needs both {' and '.join(pair)}")
            if known:
                return known
        return {}

    def _coordinate(self, field: str) -> float | None:
        def degrees(text: str, _: str | None) -> float:  # never in the thousands
            return parse_number(text.removesuffix("°").replace(",", "."))

        def metres(text: str, decimal: str | None) -> float:
            return parse_number(text.removesuffix("m"), decimal)

        value, most = self._number(field, metres if field in "xy" else degrees), _LIMITS[field]
        if value is not None and not -most <= value <= most:
            raise InputError(f"{self.where}: {field} must be within ±{most:g}, not {value:g}")
        return value

    def _number(self, field: str, parse: Callable[[str, str | None], float]) -> float | None:
        text = self.text(field)
        if text is None or text.casefold() in _NOTHING:
            return None
        try:
            return parse(text, self._decimal)
        except ValueError as error:
            raise InputError(f"{self.where}: the {field} {error}") from None

    def _flag(self, field: str) -> bool | None:
        value = self.values.get(field)
        word = clean(str(value)).casefold()
        if word not in _YES | _NO | _NOTHING:
            raise InputError(f"{self.where}: {field} must be yes or no, not {value!r}")
        return None if word in _NOTHING else word in _YES


def drawn_position(record: Record, builder: GraphBuilder) -> dict[str, float]:
    """Where a map has its links, positions serve only the plot, so a bad one stops nothing."""
    try:
        position = record.position()
    except InputError:
        builder.skip("positions that make no sense, ignored", record.where)
        return {}
    # Firmware reports 0, 0 for a position that was never set.
    return {} if position == {"lat": 0, "lon": 0} else position


def add_positioned(record: Record, name: str, builder: GraphBuilder) -> None:
    """A router whose links are to come from the radio model."""
    position = record.position()
    if not position:
        raise InputError(f"{record.where}: {name!r} has no position")
    builder.add_router(name, record.where, **position, **record.marks())
