"""The radio model's options, which `plan`, `generate` and `simulate` share."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypedDict

import click

from ....host.units import parse_number, parse_rate


class RadioOptions(TypedDict, total=False):
    """Those fields of `RadioModel` that were given."""

    power_dbm: float
    frequency_ghz: float
    exponent: float
    range_metres: float
    rates: dict[float, float]


def _rate_table(
    ctx: click.Context, param: click.Parameter, text: str | None
) -> dict[float, float] | None:
    if text is None:
        return None
    try:
        pairs = [entry.split(":") for entry in text.split(",")]
        table = {parse_rate(rate): parse_number(dbm) for rate, dbm in pairs}
    except ValueError:
        raise click.BadParameter(f"write it like 54:-71,6:-88, not {text!r}") from None
    if len(table) < len(pairs):
        raise click.BadParameter("a rate is given twice")
    return table


# Field of RadioModel -> flag, metavar, help.
_NUMBERS = {
    "power_dbm": ("--power", "DBM", "Transmit power.  [default: 20]"),
    "frequency_ghz": ("--frequency", "GHZ", "Radio frequency.  [default: 5.18]"),
    "exponent": ("--exponent", "GAMMA", "Path-loss exponent.  [default: 2]"),
    "range_metres": ("--range", "METRES", "Longest link.  [default: 250 in random meshes]"),
}


def radio_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets them as `radio`, of the type `RadioOptions`."""

    @wraps(command)
    def gathered(*args: Any, **options: Any) -> None:
        given = {name: options.pop(name) for name in (*_NUMBERS, "rates")}
        command(*args, radio={k: v for k, v in given.items() if v is not None}, **options)

    help_text = "Each rate in Mbit/s, with the signal it needs.  [default: the Wistron CM9's]"
    click.option("--rates", metavar="RATE:DBM,...", callback=_rate_table, help=help_text)(gathered)
    for name, (flag, metavar, help_text) in reversed(_NUMBERS.items()):
        click.option(flag, name, type=float, metavar=metavar, help=help_text)(gathered)
    return gathered
