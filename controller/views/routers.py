"""The list of routers, and what `meshkey routers` says of a change to one."""

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cache

import click

from ...host.columns import in_columns
from ...host.names import host_and_port, name_some
from ...host.units import describe_duration
from ..mesh.listing import ListedRouter
from ..mesh.replacing import FOR_A_NEW_KEY
from ..mesh.retiring import Retirement
from ..mesh.state import Enrolled
from .change import print_change
from .output import print_json, warn

AS_STOLEN = "It is treated as stolen: its name and key are revoked, and all keys change."


def print_listing(routers: Sequence[ListedRouter], *, as_json: bool) -> None:
    if as_json:
        print_json({"routers": [vars(each) for each in routers]})
        return
    now = datetime.now(UTC)

    @cache
    def ago(time: str | None) -> str:
        if time is None:
            return "never"
        seconds = (now - datetime.fromisoformat(time)).total_seconds()
        return f"{describe_duration(max(0, int(seconds)))} ago"

    rows = [("name", "role", "state", "version", "address", "last seen", "marks")]
    rows += [
        (r.name, r.role, r.state, r.version or "-", _address(r), ago(r.last_seen), _marks(r))
        for r in routers
    ]
    states = Counter(each.state for each in routers)
    counts = ", ".join(f"{count} {state}" for state, count in sorted(states.items()))
    total = f"{len(routers)} router{'s' * (len(routers) != 1)}: {counts}."
    click.echo("\n".join([*in_columns(rows), total]) if routers else "No such routers.")


def _address(router: ListedRouter) -> str:
    return host_and_port(router.host, router.port) if router.host and router.port else "-"


def _marks(router: ListedRouter) -> str:
    flags = ["tamper-resistant"] * router.tamper_resistant + ["no-core"] * router.no_core
    return ", ".join(flags + [f"site {router.site}"] * bool(router.site))


def describe_setting(name: str, old: Enrolled, new: Enrolled) -> str:
    lines = []
    if (new.host, new.port) != (old.host, old.port):
        was, now = host_and_port(old.host, old.port), host_and_port(new.host, new.port)
        lines.append(f"{name} moves from {was} to {now}.")
    if new.position != old.position:
        place = ", ".join(f"{axis} {value:.10g}" for axis, value in new.position.items())
        lines.append(f"{name} stands at {place}." if place else f"{name} has no position.")
    return "\n".join(lines) or f"{name} has these settings already."


def describe_replacement(name: str, *, is_new: bool) -> str:
    if not is_new:
        return f"{name} has this key already, so only its replacement is finished. {FOR_A_NEW_KEY}."
    return (
        f"{name} gets a new key, and keeps its name, address and marks. Its old key is revoked "
        "under an alias. If the old router may be in other hands, use `meshkey revoke` instead."
    )


def print_retirement(plan: Retirement, grace: float, *, as_json: bool) -> None:
    name = plan.name
    if plan.obstacle:
        first = f"{name} cannot confirm erasing its secrets: {plan.obstacle}. {AS_STOLEN}"
    else:
        first = f"{name} {'hands its place as a core over, and ' * plan.is_core}"
        first += "erases its share, its sessions and its private key. That key is then barred."
    click.echo(first, err=as_json)
    if plan.change:
        print_change(plan.change, grace, as_json=as_json)
    if plan.behind:
        warn(
            f"these are reached only through {name}, and will be cut off: {name_some(plan.behind)}"
        )
