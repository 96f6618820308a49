"""The surveyed mesh as NetJSON, which the planner reads like any other map."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NotRequired, TypedDict

from ...host.errors import OperationError
from ..topology.costs import MS_AT_ONE_MBPS
from .calls import Call, Warn
from .inventory import Inventory
from .marks import marks
from .positions import known_positions
from .survey import Survey
from .syncing import survey_and_learn

if TYPE_CHECKING:
    import networkx as nx


class _Node(TypedDict):
    id: str
    properties: NotRequired[Mapping[str, object]]
    """Its marks and its position."""


class _Link(TypedDict):
    source: str
    target: str
    cost: float
    properties: dict[str, float | str]


class LiveMap(TypedDict):
    """What `meshkey survey` prints."""

    type: str
    protocol: str
    version: str
    metric: str
    nodes: list[_Node]
    links: list[_Link]
    properties: dict[str, object]


def take_map(inventory: Inventory, call: Call, warn: Warn) -> LiveMap:
    survey = call(survey_and_learn)
    for each in survey.warnings:
        warn(each)
    if not survey.reports:
        raise OperationError(f"none of the {len(survey.silent)} enrolled routers answered")
    return marked_map(inventory, survey)


def marked_map(inventory: Inventory, survey: Survey) -> LiveMap:
    """Silent routers are listed, but have no links, so that no core is placed on one."""

    positions = known_positions(inventory)

    def node(name: str) -> _Node:
        place = {str(axis): value for axis, value in positions.get(name, {}).items()}
        found = {**marks(inventory.state.routers[name]), **place}
        return _Node(id=name, properties=found) if found else _Node(id=name)

    unknown = [{"peer": peer, "seen_by": names} for peer, names in survey.unknown_peers.items()]
    return LiveMap(
        type="NetworkGraph",
        protocol="meshkey",
        version="1",
        metric="ms",
        nodes=[node(name) for name in sorted([*survey.reports, *survey.silent])],
        links=[
            _Link(
                source=a, target=b, cost=MS_AT_ONE_MBPS / each.rate_mbps, properties=each._asdict()
            )
            for (a, b), each in sorted(survey.estimates.items())
        ],
        properties={"silent": sorted(survey.silent), "unknown_peers": unknown},
    )


def as_graph(live_map: LiveMap) -> "nx.DiGraph":
    from ..topology.formats import from_netjson  # networkx is slow to load

    return from_netjson(live_map)
