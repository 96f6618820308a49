"""The data behind the page. Routers are known by their place in its list, to keep it small."""

from collections import defaultdict
from dataclasses import asdict

from ....host.names import host_and_port
from ...mesh.inventory import Inventory
from ...mesh.overview import Overview
from ...mesh.status import RouterStatus
from ..status import summarise
from .points import points_of


def map_document(inventory: Inventory, overview: Overview) -> dict[str, object]:
    status, points = overview.status, points_of(inventory, overview)
    names = [each.name for each in status.routers]
    number = {name: at for at, name in enumerate(names)}
    concerned = defaultdict(list)
    for finding in status.findings:
        for name in finding.routers:
            concerned[name].append(finding.code.replace("_", " "))

    def router(row: RouterStatus) -> dict[str, object]:
        listed = overview.details[row.name]
        return asdict(row) | {
            "point": points[row.name],
            "located": row.name in overview.positions,
            "site": listed.site,
            "address": host_and_port(listed.host or "", listed.port or 0),
            "last_seen": listed.last_seen,
            "findings": concerned[row.name],
        }

    return {
        "network": inventory.root.network.hex()[:8],
        "taken_at": overview.taken_at,
        "health": status.health,
        "summary": summarise(status),
        "advice": status.advice,
        "notes": status.notes,
        "threshold": status.threshold,
        "key_seconds": overview.timetable.key_seconds,
        "next_key_seconds": overview.timetable.next_key_seconds,
        "routers": [router(each) for each in status.routers],
        "links": [(number[a], number[b], rate) for a, b, rate in overview.links],
        "routes": [
            {
                "core": number[core],
                "next": [number.get(route.next_hop.get(name, "")) for name in names],
                "ms": [route.distance_ms.get(name) for name in names],
            }
            for core, route in sorted(overview.routes.items())
        ],
        "better": asdict(overview.better) if overview.better else None,
        "log": [asdict(each) for each in overview.log],
    }
