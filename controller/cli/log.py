"""`meshkey log`."""

import contextlib
import time
from datetime import datetime
from pathlib import Path

import click

from ...host.errors import InputError
from ...host.units import parse_duration
from ..mesh.inventory import Inventory
from ..mesh.log import read_log
from ..views.log import print_log
from .options import json_option
from .options.folder import complete_router


def _since(ctx: click.Context, param: click.Parameter, text: str | None) -> float:
    if text is None:
        return 0.0
    with contextlib.suppress(ValueError, OverflowError, OSError):
        return datetime.fromisoformat(text.strip()).timestamp()
    with contextlib.suppress(ValueError):
        if (seconds := parse_duration(text)) >= 0 and text.strip()[-1].isalpha():
            return time.time() - seconds
    raise click.BadParameter(f"{text!r} is neither a date, as in 2026-03-01, nor an age, as in 7d")


@click.command()
@click.option("--router", metavar="NAME", shell_complete=complete_router, help="Only about this.")
@click.option("--since", metavar="DATE|AGE", callback=_since, help="As in 2026-03-01, or 7d.")
@click.option("--last", type=click.IntRange(1), metavar="K", help="Only the last K.")
@json_option
@click.pass_obj
def log(directory: Path, router: str | None, since: float, last: int | None, as_json: bool) -> None:
    """Show each change: when, by whom, the command, what it did and how it ended."""
    state = Inventory(directory).state
    entries = read_log(directory, router=router, since=since)
    known = {*state.routers, *state.revoked, *(each.name for each in state.former.values())}
    if router is not None and not entries and router not in known:
        raise InputError(f"no router named {router!r} is enrolled, or in the log")
    print_log(entries[-last:] if last else entries, as_json=as_json)
