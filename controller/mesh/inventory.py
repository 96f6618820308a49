"""What the operator says of routers, for the planner to obey."""

from typing import Any

from msgspec.structs import replace

from ...agent.errors import InputError
from .office import Enrolled, Office
from .survey import Survey

MAX_SITE_LENGTH = 200


def marks(router: Enrolled) -> dict[str, Any]:
    found = {name: getattr(router, name) for name in ("tamper_resistant", "no_core", "site")}
    return {name: value for name, value in found.items() if value}


def mark(office: Office, names: tuple[str, ...], **changes: bool | str) -> None:
    if unknown := sorted(set(names) - set(office.state.routers)):
        raise InputError(f"no router named {unknown[0]!r} is enrolled")
    site = str(changes.get("site", ""))
    if not site.isprintable() or len(site) > MAX_SITE_LENGTH:
        raise InputError(f"a site's name is up to {MAX_SITE_LENGTH} printable characters")
    if changes.get("no_core") is False:
        changes["lied"] = ""
    routers = office.state.routers
    office.update(routers=routers | {name: replace(routers[name], **changes) for name in names})


def conflict(office: Office) -> str | None:
    """Why the marks and limits would stop today's service from being placed, however linked."""
    if office.manifest is None:
        return None
    import networkx as nx

    from ..placement import place

    service, limits = office.manifest.body, office.state.limits
    graph = nx.star_graph([peer.name for peer in office.peers])
    nx.set_node_attributes(graph, {name: marks(office.state.routers[name]) for name in graph})
    try:
        place(graph, len(service.cores), service.threshold, survive=limits.survive, time_limit=0)
    except InputError as error:
        return error.message
    return None


def marked_map(office: Office, survey: Survey) -> dict[str, Any]:
    """The survey as NetJSON, with the marks among its nodes' properties."""
    document = survey.netjson()
    for node in document["nodes"]:
        if found := marks(office.state.routers[node["id"]]):
            node["properties"] = node.get("properties", {}) | found
    return document
