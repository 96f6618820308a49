"""`meshkey status` on a terminal."""

from collections.abc import Sequence

import click

from ...protocol.wire.fields import CROWDED
from ..mesh.status import MeshStatus, RouterStatus

_COLOURS = {"healthy": "green", "degraded": "yellow", "critical": "red"}


def print_status(status: MeshStatus) -> None:
    verdict = click.style(status.health.capitalize(), fg=_COLOURS[status.health], bold=True)
    verdict += f": {summary}" if (summary := summarise(status)) else ""
    click.echo("\n".join([verdict, *(f"  - {each}" for each in status.advice), ""]))
    print_routers(status.routers)
    for each in status.notes:
        click.echo(f"\nNote: {each}")


def print_routers(routers: Sequence[RouterStatus]) -> None:
    from rich.console import Console
    from rich.table import Table

    table = Table("router", "role", "session", "key", "latency", "problems", box=None)
    for each in routers:
        latency = each.latency_seconds
        table.add_row(
            each.name,
            each.role,
            str(each.session or "-"),
            each.key_fingerprint or "-",
            "-" if latency is None else f"{latency * 1000:.1f} ms",
            "; ".join(each.problems),
            style="bold" if each.role == "core" else None,
        )
    Console(markup=False, emoji=False, highlight=False).print(table)


def summarise(status: MeshStatus) -> str:
    """What follows the verdict, on a terminal and on the map."""
    summary = ""
    if (spare := status.spare_cores) is not None and status.threshold:
        cores = status.cores
        margin = f"can lose {spare} more" if spare >= 0 else f"{-spare} short of a quorum"
        summary += (
            f"{spare + status.threshold} of {cores} cores can sign and {status.threshold} "
            f"are needed ({margin}). Manifest {status.manifest_version}."
        )
    if (fill := status.revocations_fill) > CROWDED:
        summary += f" Revocations fill {fill:.0%} of their room."
    return summary
