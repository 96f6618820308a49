"""The values that a map gives for one router or link, in the spellings that people use."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any

from ...host.errors import InputError
from ...host.sheet import clean
from ...host.units import AmbiguousNumber, parse_number, parse_rate
from .headings import DOWN_IF_TRUE, STATE_FIELDS, Heading, read_heading

_NOTHING = {"", "-", "–", "—", "none", "null", "n/a", "na", "#n/a", "unknown"}
_YES = {"true", "yes", "y", "1", "x", "on", "wahr", "ja", "vrai", "oui", "vero", "sì", "sí", "si"}
_NO = {"false", "no", "n", "0", "off", "falsch", "nein", "faux", "non", "falso"}
_UP = {
    *("up", "active", "online", "ok", "working", "connected", "established", "enabled", "live"),
    *("alive", "reachable"),
}
_DOWN = {
    *("down", "inactive", "offline", "disabled", "broken", "dead", "failed", "disconnected"),
    *("lost", "unreachable", "removed", "dropped", "retired", "decommissioned", "dismantled"),
    *("planned", "projected", "proposed", "potential", "reserved", "future", "building"),
    "under construction",
}
_INFINITE = {"inf", "infinite", "infinity", "∞"}
_LIMITS = {"x": 1e9, "y": 1e9, "lat": 90, "lon": 180}

Parse = Callable[[str, str | None], float]


@lru_cache(maxsize=256)
def choose_headings(keys: tuple[str, ...]) -> dict[str, tuple[str, Heading]]:
    """For each field, the key that gives it. `cost` beats `weight`."""
    known = [(key, heading) for key in keys if (heading := read_heading(key))]
    known.sort(key=lambda each: (-each[1].rank, each[0] == each[1].field, each[0]))
    return {heading.field: (key, heading) for key, heading in known}


class Record:
    """One router or link. Values may be text, as in CSV, or have their types, as in JSON.

    `decimal` gives the file's decimal mark, which is needed only for a number such as 1,234.
    """

    def __init__(
        self, values: Mapping[str, Any], where: str, decimal: Callable[[], str | None] = lambda: "."
    ) -> None:
        self._values, self.where, self._decimal = values, where, decimal
        self.headings = choose_headings(tuple(values))
        if None in values.values():  # A `cost` that is null does not hide a `weight`.
            given = tuple(key for key, value in values.items() if value is not None)
            self.headings = self.headings | choose_headings(given)

    def text(self, field: str) -> str | None:
        value = self._value(field)
        if isinstance(value, dict | list | bool):
            raise InputError(f"{self.where}: {field} must be text or a number")
        return None if value is None else clean(str(value)) or None

    def word(self, field: str) -> str:
        """Whatever it holds, as text."""
        return clean(str(self._value(field)))

    def rate(self, field: str) -> float | None:
        """In Mbit/s. A unit beside the number beats one in a field of its own or in the heading."""
        if field not in self.headings:
            return None
        heading = self.headings[field][1]
        scale = (heading if heading.unit else self.unit() or heading).scale
        return self._number(field, lambda text, decimal: parse_rate(text, decimal, scale))

    def unit(self) -> Heading | None:
        """Of the rate, if a field of its own gives one that is known."""
        unit = self.text("unit")
        return (read_heading(f"rate {unit}") or read_heading(f"rate {unit}bit")) if unit else None

    def number(self, field: str) -> float | None:
        def parse(text: str, decimal: str | None) -> float:
            if text.casefold() in _INFINITE:
                return math.inf
            return parse_number(text.removesuffix("ms").rstrip(), decimal)

        return self._number(field, parse)

    def is_down(self, skip: Callable[[str, str], None], but: Collection[str] = ()) -> bool:
        """The fields in `but` are known to mean something else."""
        fields = sorted(STATE_FIELDS.intersection(self.headings).difference(but))
        for field in fields:
            word = self.word(field).casefold()
            yes, no = (_NO, _YES) if field in DOWN_IF_TRUE else (_YES, _NO)
            if word in _DOWN or word in no:
                return True
            if word not in _UP and word not in yes and word not in _NOTHING:
                skip("states that are not known, taken to mean up", repr(word[:40]))
        return False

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

    def _value(self, field: str) -> Any:
        return self._values[self.headings[field][0]] if field in self.headings else None

    def _coordinate(self, field: str) -> float | None:
        def degrees(text: str, _: str | None) -> float:  # never in the thousands
            return parse_number(text.removesuffix("°").replace(",", "."))

        def metres(text: str, decimal: str | None) -> float:
            scale = 1 if text.endswith("m") else self.headings[field][1].scale
            return parse_number(text.removesuffix("m"), decimal) * scale

        value, most = self._number(field, metres if field in "xy" else degrees), _LIMITS[field]
        if value is not None and not -most <= value <= most:
            raise InputError(f"{self.where}: {field} must be within ±{most:g}, not {value:g}")
        return value

    def _number(self, field: str, parse: Parse) -> float | None:
        text = self.text(field)
        if text is None or text.casefold() in _NOTHING:
            return None
        try:
            try:
                return parse(text, None)
            except AmbiguousNumber:
                return parse(text, self._decimal())
        except InputError:
            raise
        except ValueError as error:
            raise InputError(f"{self.where}: the {field} {error}") from None

    def _flag(self, field: str) -> bool | None:
        if field not in self.headings:
            return None
        value, word = self._value(field), self.word(field).casefold()
        if word not in _YES | _NO | _NOTHING:
            raise InputError(f"{self.where}: {field} must be yes or no, not {value!r}")
        return None if word in _NOTHING else word in _YES
