"""What a map can say of one link: its cost, or why it carries nothing."""

from enum import StrEnum
from numbers import Real
from typing import Any, NamedTuple

from ...host.errors import InputError

# A link costs the time that 1000 bytes take on it: 8 kbit at 1 Mbit/s is 8 ms.
MS_AT_ONE_MBPS = 8.0
LEAST, MOST = 1e-9, 1e12

BY_RATE = "the time that 1000 bytes take at its rate"
BY_HOPS = "1, whatever its speed"


class Fault(StrEnum):
    """Why a link is left out. Those that an option undoes come first."""

    ONE_SIDED = "one_sided"
    UNWANTED = "without"
    DOWN = "down"
    BROKEN = "broken"
    NO_RATE = "no_rate"


class Link(NamedTuple):
    """One direction. With no cost, rate or fault, it is taken to be as bad as the worst."""

    cost: float | None = None
    rate: float | None = None
    """In Mbit/s. It gives the cost, if there is none."""
    kind: str | None = None
    fault: Fault | None = None


def is_usable(value: Any) -> bool:
    is_number = type(value) is float or isinstance(value, Real)
    return is_number and bool(LEAST <= value <= MOST)


def check_value(value: Any, what: str, where: str) -> None:
    if not is_usable(value):
        raise InputError(f"{where}: the {what} must be a number from 1e-9 to 1e12, not {value!r}")
