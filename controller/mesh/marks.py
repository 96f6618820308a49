"""The operator's marks on routers and limits on moves, which the planner obeys."""

from typing import TypedDict

from msgspec.structs import replace

from ...host.errors import InputError
from .inventory import Inventory
from .state import Enrolled

MAX_SITE_LENGTH = 200


class Marks(TypedDict, total=False):
    """Those of a router's marks that are set."""

    tamper_resistant: bool
    no_core: bool
    site: str


def marks(router: Enrolled) -> Marks:
    found = Marks()
    if router.tamper_resistant:
        found["tamper_resistant"] = True
    if router.no_core:
        found["no_core"] = True
    if router.site:
        found["site"] = router.site
    return found


def mark(inventory: Inventory, names: tuple[str, ...], **changes: bool | str) -> None:
    if unknown := sorted(set(names) - set(inventory.state.routers)):
        raise InputError(f"no router named {unknown[0]!r} is enrolled")
    site = str(changes.get("site", ""))
    if not site.isprintable() or len(site) > MAX_SITE_LENGTH:
        raise InputError(f"a site's name is up to {MAX_SITE_LENGTH} printable characters")
    if changes.get("no_core") is False:
        changes["lied"] = ""
    routers = inventory.state.routers
    inventory.update(routers=routers | {name: replace(routers[name], **changes) for name in names})


def conflict(inventory: Inventory) -> str | None:
    """Why the marks and limits would stop today's service from being placed, however linked."""
    if inventory.manifest is None:
        return None
    import networkx as nx

    from ..placement import place

    service, limits = inventory.manifest.body, inventory.state.limits
    graph = nx.star_graph([peer.name for peer in inventory.peers])
    nx.set_node_attributes(graph, {name: marks(inventory.state.routers[name]) for name in graph})
    try:
        place(graph, len(service.cores), service.threshold, survive=limits.survive, time_limit=0)
    except InputError as error:
        return error.message
    return None


def marked_routers(inventory: Inventory) -> dict[str, Marks]:
    found = {peer.name: marks(inventory.state.routers[peer.name]) for peer in inventory.peers}
    return {name: each for name, each in found.items() if each}


def set_limits(inventory: Inventory, **changes: float) -> None:
    inventory.update(limits=replace(inventory.state.limits, **changes))


def describe_marks(marks: Marks) -> str:
    return ", ".join(f"site {v}" if k == "site" else k.replace("_", "-") for k, v in marks.items())
