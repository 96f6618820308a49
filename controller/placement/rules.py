"""The operator's constraints, all in one form: at least so many cores among these routers.

There are exactly n cores, so "at most k here" is "at least n - k elsewhere". That is also the form
of a router's need for a quorum within some radius, so the search treats the two alike, and adding
a core never breaks a rule.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ...host.errors import InputError
from ...host.names import name_some
from ..topology.meshmap import Router
from .network import Flags, Network, check_known


@dataclass(frozen=True)
class Quota:
    """At least so many cores among these routers."""

    among: Flags
    least: int


@dataclass(frozen=True)
class Rule:
    """One of the operator's constraints, with the words to explain it by."""

    text: str
    room: str
    """What the map offers to meet it, for when that is too little."""
    quota: Quota | None = None
    sites: Sequence[str | None] = ()
    """Each router's site. A map can have thousands, so a site's quota is made once it is broken."""

    def quotas(self, n: int, routers: Iterable[int]) -> list[Quota]:
        """Those that bear on a choice of n from `routers`."""
        if self.quota:
            return [self.quota]
        counts = Counter(self.sites[each] for each in routers)
        crowded = sorted(site for site, count in counts.items() if site and count > 1)
        return [Quota(np.array([each != site for each in self.sites]), n - 1) for site in crowded]

    def broken_by(self, cores: Sequence[int]) -> list[Quota]:
        quotas = self.quotas(len(cores), cores)
        return [quota for quota in quotas if quota.among[list(cores)].sum() < quota.least]


@dataclass(frozen=True)
class Rules:
    cores: int
    allowed: Flags
    """The routers that may be cores."""
    rules: tuple[Rule, ...] = ()

    def broken_by(self, cores: Sequence[int]) -> list[Quota]:
        return [quota for rule in self.rules for quota in rule.broken_by(cores)]

    def texts(self) -> list[str]:
        barred = (~self.allowed).sum()
        no_core = [f"no core on {barred} marked router{'s' * int(barred > 1)}"] if barred else []
        return [rule.text for rule in self.rules] + no_core

    def plus(self, rule: Rule) -> "Rules":
        return replace(self, rules=(*self.rules, rule))

    def subsets(self) -> Iterator["Rules"]:
        """Smallest first, to find the few that are to blame."""
        for size in range(1, len(self.rules) + 1):
            for some in combinations(self.rules, size):
                yield replace(self, rules=some)


def marked_rules(network: Network, n: int, t: int) -> Rules:
    """What the routers' marks ask for."""
    allowed = ~_flags(network, "no_core")
    rules = []
    if any(each.get("tamper_resistant") for each in network.mesh.routers.values()):
        hardened = _flags(network, "tamper_resistant")
        text = f"at least {n - t + 1} of the cores on tamper-resistant routers"
        room = f"such routers that may be cores: {(hardened & allowed).sum()}"
        rules.append(Rule(text, room, Quota(hardened, n - t + 1)))
    sites = [None if site in (None, "") else str(site) for site in network.marks("site")]
    if any(sites):
        places = {sites[each] or each for each in np.flatnonzero(allowed)}
        room = f"sites with a router that may be a core: {len(places)}"
        rules.append(Rule("at most one core per site", room, sites=sites))
    return Rules(n, allowed, tuple(rules))


def keeping_rule(
    network: Network, rules: Rules, keep: Collection[Router], max_moves: int | None
) -> Rule:
    for name in keep:
        check_known(network.mesh.routers, name, "keep")
    kept = np.array([name in keep for name in network.names]) & rules.allowed
    lost = {
        name: "is marked no_core" if name in network.numbers else "is outside the planned component"
        for name in sorted(keep, key=str)
        if name not in network.numbers or not kept[network.numbers[name]]
    }
    reasons = name_some([f"{name!r} {why}" for name, why in lost.items()])
    if max_moves is None and len(keep) > rules.cores:
        raise InputError(f"cannot keep {len(keep)} cores when there are to be {rules.cores}")
    least = max(min(len(keep), rules.cores) - (max_moves or 0), 0)
    if kept.sum() < least:
        raise InputError(f"cannot keep {least} of today's cores: {reasons}")
    text = f"at least {least} of today's cores kept"
    return Rule(text, name_some(sorted(map(str, keep))), Quota(kept, least))


def _flags(network: Network, attribute: str) -> Flags:
    marks = network.marks(attribute)
    for name, mark in zip(network.names, marks, strict=True):
        if mark not in (None, False, True):
            raise InputError(f"router {name!r}: {attribute} must be true or false, not {mark!r}")
    return np.array([bool(mark) for mark in marks], dtype=bool)
