"""Delegates: their list, and what is said as one is made or ended."""

from collections.abc import Sequence

import click

from ...host.names import name_some
from ..mesh.charters import candidates
from ..mesh.inventory import Inventory
from ..mesh.operation import ChangeResult
from .output import print_json

_POWERS = {
    "look": "see the status, the links and the map",
    "tend": "look, deal new shares, replace dead cores, and move cores among the candidates",
}


def print_delegates(inventory: Inventory, *, as_json: bool) -> None:
    delegates, allowed = sorted(inventory.state.delegates.items()), candidates(inventory)
    if as_json:
        rows = [{"name": name, "can": each.power} for name, each in delegates]
        print_json({"delegates": rows, "candidates": allowed})
        return
    lines = [f"{name} may {each.power}." for name, each in delegates] or ["There is no delegate."]
    lines += [f"They may make these routers cores: {name_some(allowed, 50)}."] * bool(allowed)
    click.echo("\n".join(lines))


def describe_delegation(name: str, power: str) -> str:
    limit = " The candidates are the routers that are not marked --no-core." * (power == "tend")
    return f"{name} may {_POWERS[power]}.{limit}"


def describe_ending(names: Sequence[str], routers: Sequence[str]) -> str:
    then = f"\nRouters to revoke after that: {name_some(routers)}" * bool(routers)
    return f"Delegates to revoke: {', '.join(names)}{then}"


def describe_ended(names: Sequence[str], result: ChangeResult) -> str:
    if result.unconfirmed:
        late = name_some(result.unconfirmed)
        return f"These have not confirmed, and may still obey {name_some(names)}: {late}."
    return f"{name_some(names)} can do nothing more."


def describe_undoing(cores: Sequence[str]) -> str:
    return (
        f"The cores then go back to where the root last put them, under a fresh service key: "
        f"{', '.join(sorted(cores))}. Any that is silent or revoked is replaced."
    )
