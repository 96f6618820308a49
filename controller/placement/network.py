"""The part of a graph that is planned, as numbered routers and the distances between them.

Routers are numbered in the order of their names, and nothing later sees the order in which the
graph was built. That is why the same map gives the same plan, whatever the order of its lines.
"""

from collections.abc import Collection, Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ...host.errors import InputError
from ..topology.costs import BY_HOPS
from ..topology.graphs import as_map
from ..topology.meshmap import MAX_ROUTERS, Floats, MeshMap, Router, parts_of

if TYPE_CHECKING:
    import networkx as nx

Flags = NDArray[np.bool_]

# Sums of the same costs in another order differ by rounding, and count as equal.
SLACK = 1 + 1e-10
MAX_CACHED_DISTANCES = 8_000_000


def largest_component(graph: "nx.Graph | MeshMap") -> list[Router]:
    """The routers of the largest connected part, in order. A tie goes to the first name."""
    mesh = as_map(graph, hops=True)
    return [mesh.names[each] for each in np.flatnonzero(planned_part(mesh))]


def planned_part(mesh: MeshMap, component: Router = None) -> Flags:
    """For each router, whether it has a path to `component`, or else is in the largest part."""
    if not mesh.names:
        return np.zeros(0, dtype=bool)
    parts = parts_of(len(mesh.names), [mesh.links[:2]])
    if component is None:
        member = int(np.bincount(parts)[parts].argmax())
    else:
        check_known(mesh.routers, component, "plan the component of")
        member = mesh.names.index(component)
    planned: Flags = parts == parts[member]
    return planned


def check_known(routers: Collection[Router], name: Router, purpose: str) -> None:
    if name not in routers:
        alike = get_close_matches(str(name), [str(each) for each in routers], 1, 0.75)
        hint = f"; did you mean {alike[0]!r}?" if alike else ""
        raise InputError(f"cannot {purpose} {name!r}: there is no such router{hint}")


class Network:
    """The routers of one component, by number, with their distances computed on demand."""

    def __init__(
        self, graph: "nx.Graph | MeshMap", *, hops: bool = False, component: Router = None
    ) -> None:
        mesh = self.mesh = as_map(graph, hops=hops)
        if (count := len(mesh.names)) > MAX_ROUTERS:
            raise InputError(f"{count:,} routers are more than the limit of {MAX_ROUTERS:,}")
        self.planned = planned_part(mesh, component)
        """For each router of the map, whether it is one of these."""
        self.names = [mesh.names[each] for each in np.flatnonzero(self.planned).tolist()]
        self.size = len(self.names)
        self.numbers = {name: number for number, name in enumerate(self.names)}
        if flawed := [name for name in mesh.flaws if name in self.numbers]:
            raise InputError(mesh.flaws[min(flawed, key=str)])
        self.unit, self.cost_basis = ("hops", BY_HOPS) if hops else (mesh.unit, mesh.cost_basis)
        self.links = self._cost_matrix(hops)
        back = self.links.T.tocsr()
        self._back = None if np.array_equal(back.data, self.links.data) else back
        self._rows: dict[int, Floats] = {}

    def rows(self, routers: Sequence[int]) -> Floats:
        """From each of `routers` to all: the mean of the shortest paths there and back."""
        if len(self._rows) * self.size > MAX_CACHED_DISTANCES:
            self._rows = {each: self._rows[each].copy() for each in routers if each in self._rows}
        if new := [each for each in routers if each not in self._rows]:
            found = dijkstra(self.links, indices=new)
            if self._back is not None:
                found = (found + dijkstra(self._back, indices=new)) / 2
            self._rows.update(zip(new, found, strict=True))
        return np.array([self._rows[each] for each in routers]).reshape(-1, self.size)

    def delays(self, cores: Sequence[int], rank: int) -> Floats:
        """Each router's distance to its `rank`-th nearest core."""
        delays: Floats = np.sort(self.rows(cores), axis=0)[rank - 1]
        return delays

    def paths(self, source: int, targets: Sequence[int]) -> list[list[int]]:
        _, before = dijkstra(self.links, indices=source, return_predecessors=True)
        paths = [[target] for target in targets]
        for path in paths:
            while path[0] != source:
                path.insert(0, int(before[path[0]]))
        return paths

    def marks(self, attribute: str) -> list[Any]:
        return [self.mesh.routers[name].get(attribute) for name in self.names]

    def _cost_matrix(self, hops: bool) -> csr_array:
        sources, targets, costs, _ = self.mesh.links
        inside, numbers = self.planned[sources], np.cumsum(self.planned, dtype=np.int32) - 1
        degrees = np.bincount(sources, minlength=len(numbers))[self.planned]
        starts = np.concatenate([[0], np.cumsum(degrees)]).astype(np.int32)
        costs = np.ones(starts[-1]) if hops else costs[inside]
        return csr_array((costs, numbers[targets[inside]], starts), shape=(self.size, self.size))
