"""A map that has been read. Its links are arrays, since a large map has millions."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .costs import Fault

Router = Any
"""A node of a graph: a string in every map that is read from a file."""
Floats = NDArray[np.float64]
Numbers = NDArray[np.int32]
Ends = tuple[Numbers, Numbers]
"""The sources and the targets of some links."""

MAX_ROUTERS = 200_000


class Links(NamedTuple):
    sources: Numbers
    targets: Numbers
    costs: Floats
    rates: Floats
    """In Mbit/s, or NaN."""

    def only(self, chosen: NDArray[Any]) -> "Links":
        return Links(*(column[chosen] for column in self))

    def both_ways(self, *, directed: bool = True) -> "Links":
        """In order. The cheapest of parallel links counts, and one given once holds both ways."""
        given, keys = len(self.costs), pair_keys(self.sources, self.targets)
        keys = np.concatenate([keys, pair_keys(self.targets, self.sources)])
        by_cost = np.argsort(self.costs, kind="stable").astype(np.int32)
        order = np.stack([by_cost, by_cost + given], axis=0 if directed else 1).ravel()
        keys = keys[order]
        order = order[np.argsort(keys, kind="stable")]
        keys.sort()
        first = np.ones(len(keys), dtype=bool)
        first[1:] = keys[1:] != keys[:-1]
        keys, taken = keys[first], order[first] % max(given, 1)
        sources, targets = (keys >> 32).astype(np.int32), keys.astype(np.int32)
        return Links(sources, targets, self.costs[taken], self.rates[taken])


def pair_keys(sources: Numbers, targets: Numbers) -> NDArray[np.int64]:
    return sources.astype(np.int64) << 32 | targets


@dataclass
class MeshMap:
    routers: dict[Router, dict[str, Any]]
    """Each with its marks, position and label."""
    names: list[Router]
    """Sorted. A router's number is its place here."""
    links: Links
    """Each in both directions, in order."""
    unit: str
    cost_basis: str
    """Completes "a link costs ..."."""
    modelled: bool = False
    """The links come from the radio model."""
    warnings: list[str] = field(default_factory=list)
    offline: set[Router] = field(default_factory=set)
    unused: dict[Fault, Ends] = field(default_factory=dict)
    """The links that were left out, which tell why a router was."""
    aliases: dict[str, Router] = field(default_factory=dict)
    flaws: dict[Router, str] = field(default_factory=dict)
    """What is wrong with a router's links. It stops only a plan that includes that router."""


def parts_of(size: int, ends: Sequence[Ends]) -> Numbers:
    """For each router, a number that it shares with all that it has a path to."""
    sources, targets = (np.concatenate(each) for each in zip(*ends, strict=True))
    linked = csr_array((np.ones(len(sources), dtype=bool), (sources, targets)), shape=(size, size))
    labels: Numbers = connected_components(linked, directed=False)[1]
    return labels
