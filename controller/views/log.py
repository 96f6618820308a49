"""The log of changes."""

from collections.abc import Sequence

import click

from ..mesh.log import LogEntry
from .output import print_json


def print_log(entries: Sequence[LogEntry], *, as_json: bool) -> None:
    if as_json:
        print_json({"entries": entries})
        return
    lines = []
    for each in entries:
        lines.append(f"{each.time}  {each.who}  {each.outcome}  {each.command}")
        lines += [f"    {text}" for text in each.did]
        lines += [f"    Error: {each.error}"] * bool(each.error)
    click.echo("\n".join(lines) or "The log has no such entries.")
