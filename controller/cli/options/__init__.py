"""Options that several commands share. The files beside this one have groups of them."""

import math
from pathlib import Path
from typing import Any

import click

from ....host.units import parse_duration


class Seconds(click.FloatRange):
    name = "seconds"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        seconds = float(super().convert(value, param, ctx))
        if math.isnan(seconds):
            self.fail("nan is not a number of seconds", param, ctx)
        return seconds


class Duration(Seconds):
    """Seconds, or a number with a unit, as in 90s, 5m or 1h."""

    name = "duration"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        try:
            seconds = parse_duration(str(value))
        except ValueError as error:
            self.fail(str(error), param, ctx)
        return super().convert(seconds, param, ctx)


FILE = click.Path(dir_okay=False, path_type=Path)

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
cores_option = click.option("--cores", type=click.IntRange(1), help="n; by default 2t - 1.")
threshold_option = click.option("--threshold", type=click.IntRange(1), help="t, the quorum.")
timeout_option = click.option(
    "--timeout", type=Seconds(0.1, 3600), default=5, show_default=True, help="Wait for routers."
)
yes_option = click.option("--yes", is_flag=True, help="Do not ask.")
dry_run_option = click.option("--dry-run", is_flag=True, help="Show the change, and stop there.")
leave_out_option = click.option(
    "--leave-out", is_flag=True, help="Go on though that cuts some routers off."
)
grace_option = click.option(
    "--grace",
    type=Seconds(0, 86400),
    help="Until a new generation of keys takes over.  [default: 30, or half a session]",
)


def service_size(
    cores: int | None, threshold: int | None, default: tuple[int, int] = (5, 3)
) -> tuple[int, int]:
    if threshold is not None:
        return cores or 2 * threshold - 1, threshold
    return default if cores is None else (cores, cores // 2 + 1)


# Where the click context keeps the command as it was typed.
WORDS = "meshkey.words"
