"""Numbers, rates and durations, as people type them."""

import contextlib
import math
import re
import unicodedata

_RATE = re.compile(
    r"(?P<number>.*?) ?(?:(?P<prefix>[kKmMgG]?)(?P<unit>[bB][A-Za-z/]*)|(?P<short>[kKMG]))?"
)
_BITS = re.compile(r"(?i:bits?(/s(ec)?|ps)?)|b(ps|/s(ec)?)")
_MBPS = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}([ ',.])[0-9]{3}(\1[0-9]{3})*(?!\1)([.,][0-9]+)?")
MAX_LENGTH = 100
_SECONDS = {"": 1, "s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}


class AmbiguousNumber(ValueError):
    """Only the file's decimal mark tells what it is."""


def parse_number(text: str, decimal: str | None = ".") -> float:
    """`decimal` is the mark that the rest of the file uses, or None if that is not known.

    The other mark is taken as a decimal one too, unless it could part thousands, as in 1,234.
    """
    plain = _plain(text)
    if grouped := _GROUPED.fullmatch(plain):
        mark, lone = grouped[1], not (grouped[2] or grouped[3])
        if not (lone and mark in ".,"):
            plain = plain.replace(mark, "")
        elif mark != decimal:
            whole = plain.replace(mark, "")
            raise AmbiguousNumber(
                f"{text!r} is ambiguous: write {whole}, or {plain}0 for a fraction"
            )
    plain = plain.replace(",", ".")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(number := float(plain)):
        raise ValueError(f"{text!r} is not a number")
    return number


def parse_rate(text: str, decimal: str | None = ".", bare: float = 1.0) -> float:
    """Mbit/s, from "54", "54 Mbit/s", "5,5 Mbps", "1 Gb/s", "600k" and the like.

    A number with no unit is in units of `bare` Mbit/s.
    """
    parts = _RATE.fullmatch(_plain(text))
    assert parts  # every part is optional
    if parts["unit"] and not _BITS.fullmatch(parts["unit"]):
        raise ValueError(f"{text!r} is not a rate in bits a second, such as 54 Mbit/s")
    prefix = parts["prefix"] if parts["unit"] else parts["short"]
    if not re.fullmatch(r"[-+0-9 ',.eE]+", parts["number"]):
        raise ValueError(f"{text!r} is not a rate, such as 54 Mbit/s")
    rate = parse_number(parts["number"], decimal) * (
        bare if prefix is None else _MBPS[prefix.lower()]
    )
    if not 0 <= rate < math.inf:
        raise ValueError(f"{text!r} is not a rate: it must be 0 or more")
    return rate


def parse_duration(text: str) -> float:
    """Seconds, from "90", "90s", "1.5 min", "6h" and the like."""
    typed = re.fullmatch(r"\s*(.{1,40}?) ?([a-z]*)\s*", text.lower())
    with contextlib.suppress(ValueError):
        if typed and typed[2] in _SECONDS:
            return float(typed[1]) * _SECONDS[typed[2]]
    raise ValueError(f"{text!r} is not a duration, such as 90s, 5m or 1h")


def _plain(text: str) -> str:
    """Word processors put in their own spaces, minus signs and apostrophes."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"{text[:20]!r}... is too long for a number")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(str.maketrans("−–’", "--'"))
    return " ".join(text.split())


def describe_duration(seconds: float) -> str:
    """In its two largest units, as in "6 h" or "1 min 30 s"."""
    if seconds < 60:
        return f"{seconds:.3g} s"
    left = round(seconds)
    parts: list[str] = []
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60), ("s", 1)):
        count, left = divmod(left, size)
        if count or parts:
            parts.append(f"{count} {unit}" if count else "")
    return " ".join(parts[:2]).strip()
