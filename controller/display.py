"""What the commands print. Nothing is read as markup, so names stay text."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    from .placement import Plan

MOST_NAMES_SHOWN = 10


def print_json(document: object) -> None:
    click.echo(json.dumps(document, indent=2))


def warn(warnings: Iterable[str]) -> None:
    for each in warnings:
        click.echo(f"Warning: {each}", err=True)


def describe_plan(plan: "Plan") -> str:
    lines = [
        f"({len(plan.cores)},{plan.threshold}) service on {plan.routers} routers",
        f"cores:    {', '.join(plan.cores)}",
        f"distance to a quorum, in {plan.unit}: "
        f"worst {plan.max_cost:.6g} (optimal), mean {plan.mean_cost:.6g}",
    ]
    if plan.left_out:
        more = len(plan.left_out) - MOST_NAMES_SHOWN
        rest = f" and {more} more" if more > 0 else ""
        lines.append(f"left out: {', '.join(plan.left_out[:MOST_NAMES_SHOWN])}{rest}")
    return "\n".join(lines)


def print_routers(routers: list[dict[str, Any]]) -> None:
    table = Table("router", "role", "session", "key", "latency", "problems", box=None)
    for each in routers:
        latency = each["latency_seconds"]
        table.add_row(
            each["name"],
            each["role"],
            str(each["session"] or "-"),
            each["key_fingerprint"] or "-",
            "-" if latency is None else f"{latency * 1000:.1f} ms",
            "; ".join(each["problems"]),
            style="bold" if each["role"] == "core" else None,
        )
    Console(markup=False, emoji=False, highlight=False).print(table)
