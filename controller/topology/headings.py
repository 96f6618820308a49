"""What the name of a column or a property means, with the unit that it states."""

import re
from functools import lru_cache
from typing import NamedTuple

# The usual spellings of each field. Two of them in one header are a mistake.
_USUAL = {
    "source": "source from src",
    "target": "target to dst destination",
    "rate": "rate bitrate txrate txbitrate",
    "cost": "cost weight etx",
    "type": "type linktype",
    "name": "name id router node hostname",
    "x": "x",
    "y": "y",
    "lat": "lat latitude",
    "lon": "lon lng long longitude",
    "tamper_resistant": "tamperresistant",
    "no_core": "nocore",
    "site": "site",
}
# Here the first that a file has counts.
_OTHER = {
    "speed": "linkrate datarate phyrate speed linkspeed throughput capacity bandwidth bw",
    "metric": "metric latency delay rtt",
    "tq": "tq",
    "unit": "rateunit speedunit linkspeedunits unit units",
}
# Each of these is a field of its own, since any of them can say that a link or router is down.
_UP_IF_TRUE = (
    "status linkstatus operstatus adminstatus state linkstate operstate adminstate up isup online "
    "isonline active isactive enabled isenabled connected isconnected alive isalive reachable"
)
DOWN_IF_TRUE = frozenset({"down", "isdown", "offline", "disabled", "broken"})
STATE_FIELDS = DOWN_IF_TRUE.union(_UP_IF_TRUE.split())
_RATE = re.compile(
    rf"(?P<word>{'|'.join((_USUAL['rate'] + ' ' + _OTHER['speed']).split())}|link|tx)?(?:in)?"
    r"(?P<prefix>[kmg]i?|kilo|mega|giga)?(?P<unit>bits?|bytes?|b)"
    r"(?P<time>ps|(?:per)?s(?:ec(?:ond)?)?)?",
    re.IGNORECASE,
)
_SUFFIXED = re.compile(r"(?P<word>.+?)(?:in)?(?P<unit>deg(?:rees)?|met(?:re|er)s|km|ft|feet|ms|m)")
_METRES = {"m": 1.0, "metres": 1.0, "meters": 1.0, "km": 1000.0, "ft": 0.3048, "feet": 0.3048}
_POWERS = {"": 0, "k": 1, "m": 2, "g": 3}


class Heading(NamedTuple):
    field: str
    rank: float = 0
    """Of two headings for one field, the lower counts."""
    unit: str = ""
    """As stated, if one is."""
    scale: float = 1.0
    """Turns that unit into Mbit/s or metres."""


_PLAIN = {word: Heading(field) for field, words in _USUAL.items() for word in words.split()}
_PLAIN |= {
    word: Heading(field, rank)
    for field, words in _OTHER.items()
    for rank, word in enumerate(words.split())
}
_PLAIN |= {word: Heading(word) for word in STATE_FIELDS}
_PLAIN["linkspeedraw"] = Heading("rate", 1, "bit/s", 1e-6)  # of the Internet Topology Zoo


@lru_cache(maxsize=1024)
def read_heading(text: str) -> Heading | None:
    """`Rate (kbit/s)` is a rate, in thousandths. With a unit that is not known it is nothing."""
    letters = re.sub(r"[\W_]", "", text[:100].replace("°", "deg").replace("%", "percent"))
    return _PLAIN.get(letters.casefold()) or _rate(letters) or _with_unit(letters.casefold())


def field_named(text: str) -> str | None:
    return heading.field if (heading := read_heading(text)) else None


def _rate(letters: str) -> Heading | None:
    if not (found := _RATE.fullmatch(letters)):
        return None
    word, prefix, unit, time = (each.lower() for each in found.groups(""))
    if word not in _PLAIN and not (time and len(prefix + unit + time) > 2):
        return None  # such as `tx_bytes`, a counter
    # MB/s are bytes and Mb/s bits. A header in capitals does not tell, and MBPS are mostly bits.
    is_bytes = unit.startswith("byte") or (found["unit"] == "B" and found["time"] != "PS")
    base = 1024 if prefix in ("ki", "mi", "gi") else 1000
    scale = (8 if is_bytes else 1) * base ** _POWERS[prefix[:1]] / 1e6
    name = {"k": "k", "m": "M", "g": "G", "": ""}[prefix[:1]] + "i" * (base == 1024)
    stated = f"{name}{'byte' if is_bytes else 'bit'}/s"
    if word in ("", *_USUAL["rate"].split()):
        return Heading("rate", 0 if scale == 1 else 1, stated, scale)
    # A `throughput_mbps` beside a `cost` may be a link's load, so it ranks as any speed does.
    rank = _PLAIN[word].rank if word in _PLAIN else len(_PLAIN)
    return Heading("speed", rank - (0.5 if scale == 1 else 0.25), stated, scale)


def _with_unit(letters: str) -> Heading | None:
    if not (found := _SUFFIXED.fullmatch(letters)) or found["word"] not in _PLAIN:
        return None
    plain, unit = _PLAIN[found["word"]], found["unit"]
    if unit.startswith("deg") and plain.field in ("x", "y", "lat", "lon"):
        return Heading({"x": "lon", "y": "lat"}.get(plain.field, plain.field))
    if unit in _METRES and plain.field in ("x", "y"):
        return Heading(plain.field, 0, unit, _METRES[unit])
    return plain if unit == "ms" and plain.field in ("cost", "metric") else None
