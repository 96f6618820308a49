"""The marks on routers, and the planner's limits."""

from collections.abc import Mapping

import click
import msgspec

from ..mesh.marks import Marks, describe_marks
from ..mesh.state import Limits
from .output import print_json, warn


def print_marks(marked: Mapping[str, Marks], *, as_json: bool) -> None:
    if as_json:
        print_json(marked)
    elif marked:
        click.echo("\n".join(f"{name}: {describe_marks(each)}" for name, each in marked.items()))
    else:
        click.echo("No router is marked.")


def print_limits(limits: Limits, *, as_json: bool) -> None:
    found = msgspec.structs.asdict(limits)
    if as_json:
        print_json(found)
        return
    for name, value in found.items():
        click.echo(f"{name.replace('_', '-')}: {'any' if value is None else f'{value:g}'}")


def warn_of_conflict(why: str | None) -> None:
    if why:
        warn(f"today's service could not be placed, so `apply` would fail: {why}")
