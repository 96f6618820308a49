"""Where the routers stand."""

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING

import msgspec

from .inventory import Inventory
from .state import Axis, Place

if TYPE_CHECKING:
    import networkx as nx

_DEGREES: tuple[Axis, Axis] = ("lat", "lon")
_METRES: tuple[Axis, Axis] = ("x", "y")


def set_positions(inventory: Inventory, positions: Mapping[str, Place]) -> None:
    routers = inventory.state.routers
    placed = {n: msgspec.structs.replace(routers[n], position=at) for n, at in positions.items()}
    inventory.update(routers=routers | placed)


def positions_on(graph: "nx.DiGraph", inventory: Inventory) -> dict[str, Place]:
    """Of our routers. The map may know one by its name, by that as a label, or by its address."""
    nodes: dict[object, list[Place]] = defaultdict(list)
    for name, node in graph.nodes.items():
        if "lat" in node or "x" in node:
            at: Place = {k: node[k] for k in (_DEGREES if "lat" in node else _METRES)}
            nodes[name].append(at)
            nodes["label", node.get("label")].append(at)
    found = {}
    for peer in inventory.peers:
        matches = nodes.get(peer.name) or nodes.get(("label", peer.name)) or nodes.get(peer.host)
        if matches and len(matches) == 1:
            found[peer.name] = matches[0]
    return found


def known_positions(inventory: Inventory) -> dict[str, Place]:
    """Degrees and metres do not go on one map, so this has those of the more usual kind."""
    routers = inventory.state.routers
    known = {p.name: routers[p.name].position for p in inventory.peers if routers[p.name].position}
    in_degrees = 2 * sum("lat" in each for each in known.values()) >= len(known)
    return {name: each for name, each in known.items() if ("lat" in each) == in_degrees}
