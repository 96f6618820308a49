"""What the commands print. Nothing is read as markup, so names stay text."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from ..protocol.fields import CROWDED

if TYPE_CHECKING:
    from .mesh.changes import Change

_COLOURS = {"healthy": "green", "degraded": "yellow", "critical": "red"}


def print_json(document: Any) -> None:
    click.echo(json.dumps(document, indent=2))


def warn(warnings: Iterable[str]) -> None:
    for each in warnings:
        click.echo(f"Warning: {each}", err=True)


def describe_change(change: "Change", grace: float) -> str:
    from .plan_report import describe_plan

    signed = change.survey.manifest
    today, cores = set(signed.body.core_names if signed else ()), set(change.cores)
    lines = [describe_plan(change.plan)] if change.plan else []
    groups = {
        "Revoked": set(change.revoke),
        "Revoked by the key that the routers know": set(change.keys),
        "Cores that stay": today & cores - set(change.revoke),
        "New cores": cores - today if today else set(),
        "Cores that leave": today - cores,
    }
    lines += [f"{label}: {', '.join(sorted(names))}" for label, names in groups.items() if names]
    lines += [
        f"{name} does not sign: {why}." for name, why in change.survey.signing.failing.items()
    ]
    lines += change.repairs
    if change.obstacle:
        lines.append(f"The cores cannot be changed now: {change.obstacle}.")
    if change.ceremony == "fresh":
        lines.append(f"The service key will be a fresh one: {change.why_fresh}.")
    elif change.ceremony:
        lines.append("The service key stays, and the cores get new shares of it.")
    if unheard := change.unheard_quorum:
        lines.append(
            f"Make sure that {', '.join(unheard)} {'are' if unheard[1:] else 'is'} dead, and not "
            "beyond a broken link: each side would rotate keys of its own until the two meet."
        )
    if change.starts_generation:
        lines.append(f"All routers switch to a new generation of keys after {grace:g} s.")
    return "\n".join(lines if change.needed else [*lines, "Nothing needs to change."])


def print_status(status: dict[str, Any]) -> None:
    verdict = click.style(status["health"].capitalize(), fg=_COLOURS[status["health"]], bold=True)
    if (spare := status["spare_cores"]) is not None:
        cores = status["cores"]
        margin = f"can lose {spare} more" if spare >= 0 else f"{-spare} short of a quorum"
        verdict += (
            f": {spare + status['threshold']} of {cores} cores can sign and {status['threshold']} "
            f"are needed ({margin}). Manifest {status['manifest_version']}."
        )
    if (fill := status["revocations_fill"]) > CROWDED:
        verdict += f" Revocations fill {fill:.0%} of their room."
    click.echo("\n".join([verdict, *(f"  - {each}" for each in status["advice"]), ""]))
    print_routers(status["routers"])


def print_routers(routers: list[dict[str, Any]]) -> None:
    from rich.console import Console
    from rich.table import Table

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
