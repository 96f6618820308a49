"""An overview of a mesh that is too large to run: a real map, and made-up reports."""

import time
from dataclasses import replace

from meshkey.controller.mesh import overview
from meshkey.controller.mesh.findings import Finding
from meshkey.controller.mesh.inventory import Inventory
from meshkey.controller.mesh.listing import Filter, list_routers
from meshkey.controller.mesh.positions import known_positions
from meshkey.controller.mesh.rates import Estimate
from meshkey.controller.mesh.routes import routes_of
from meshkey.controller.mesh.scheduling import Timetable
from meshkey.controller.mesh.state import Enrolled
from meshkey.controller.mesh.status import MeshStatus, RouterStatus
from meshkey.controller.mesh.survey import Survey
from meshkey.controller.placement import largest_component
from meshkey.crypto import bls
from meshkey.protocol.wire.manifest import Generation, Manifest, Schedule, SignedManifest
from meshkey.protocol.wire.messages import Report


def large_inventory(folder, names, places=None):
    """The first five are the cores."""
    inventory = Inventory.create(folder, Schedule(21600, 4), b"password")
    routers = {
        name: Enrolled(f"10.0.{at >> 8}.{at & 255}", 1883, at.to_bytes(32), position=place)
        for at, name in enumerate(names, 1)
        for place in [(places or {}).get(name, {})]
    }
    inventory.update(routers=routers)
    keys = tuple(map(bls.public_key, (1, 2, 3)))
    first = Generation(1, keys[0], inventory.state.schedule, 0, 30, 1)
    manifest = Manifest(1, tuple(map(inventory.core, names[:5])), keys, (first,))
    inventory.adopt(SignedManifest.sign(inventory.authority.operator(), manifest))
    return inventory


def large_overview(folder, graph, problem="cannot store its sessions"):
    """Of the map's largest part. One router in 200 is silent, and one in 300 has the problem."""
    names = {old: f"r{at:04}" for at, old in enumerate(largest_component(graph))}
    nodes = {new: graph.nodes[old] for old, new in names.items()}
    places = {
        name: {axis: node[axis] for axis in (("lat", "lon") if "lat" in node else "xy")}
        for name, node in nodes.items()
        if "x" in node
    }
    inventory = large_inventory(folder, list(nodes), places)
    silent, faulty = list(nodes)[9::200], list(nodes)[7::300]
    links = [(names[a], names[b], link) for a, b, link in graph.edges(data=True) if a in names]
    survey = Survey(
        dict.fromkeys(nodes.keys() - set(silent), Report),
        dict.fromkeys(silent, "no reply"),
        {
            (a, b): Estimate(link.get("rate_mbps") or 54 / link["cost"], "tx")
            for a, b, link in links
            if a not in silent and b not in silent
        },
        [],
        [inventory.manifest],
        {new: [names[each] for each in graph[old]] for old, new in names.items()},
        {},
        [],
        asked_at=0.0,
    )
    well = RouterStatus("", "generic", True, 1, False, 1, 12, 2, "5c1bc17fb8c1e97a", 4e4, 0.02)
    rows = {name: replace(well, name=name) for name in nodes}
    rows |= {name: replace(rows[name], role="core") for name in survey.core_names}
    rows |= {name: replace(rows[name], problems=[problem]) for name in faulty}
    rows |= {name: RouterStatus(name, "generic", problems=["no reply"]) for name in silent}
    found = Finding("faulty", "degraded", faulty, f"With a fault of their own: {problem}")
    status = MeshStatus(
        "degraded", 2, [found.advice], [found], 5, 3, "", 1, [], 0, [*rows.values()], []
    )
    return inventory, overview.Overview(
        time.time(),
        status,
        Timetable(21600, 4, 86400, [5000, 26600, 48200], 48200),
        {each.name: each for each in list_routers(inventory, Filter())},
        known_positions(inventory),
        overview.links_of(survey, nodes),
        routes_of(inventory, survey, survey.core_names),
        overview.better_placement(inventory, survey),
        [],
    )
