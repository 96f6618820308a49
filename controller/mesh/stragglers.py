"""Who would be cut off if some routers' links changed: the *stragglers*, and those behind them."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field

from ...host.names import name_some
from ...protocol.wire.messages import Backbone, CutoverReport
from .caches import known_macs
from .inventory import Inventory
from .survey import Survey

Pairs = Iterable[tuple[str, str]]


@dataclass(frozen=True)
class Stragglers:
    why: dict[str, str] = field(default_factory=dict)
    """By name, or by MAC address where no name is known."""
    behind: list[str] = field(default_factory=list)
    """Routers that the controller reaches only through those."""

    @property
    def names(self) -> list[str]:
        return [*self.why, *self.behind]

    def describe(self) -> str:
        lines = [f"  {name} {why}" for name, why in self.why.items()]
        if self.behind:
            lines.append(f"  and behind {'them' if lines[1:] else 'it'}: {', '.join(self.behind)}")
        return "\n".join(lines)


def components(names: Iterable[str], pairs: Pairs) -> list[set[str]]:
    """Of the `names`; a pair with any other end is no link."""
    near: dict[str, set[str]] = {name: set() for name in names}
    for one, other in pairs:
        if one in near and other in near:
            near[one].add(other)
            near[other].add(one)
    found = []
    while near:
        group, todo = set(), [next(iter(near))]
        while todo:
            group.add(name := todo.pop())
            todo += near.pop(name, ())
        found.append(group)
    return found


def behind(
    names: Collection[str], pairs: Pairs, lost: Collection[str], entries: Collection[str]
) -> list[str]:
    """Those reached only through the `lost`, from an entry. With none, the largest part is ours."""
    pairs, cut = list(pairs), set()
    for whole in components({*names, *lost}, pairs):
        parts = components(sorted(whole - {*lost}), pairs)
        if not whole.isdisjoint(entries):
            cut |= {name for part in parts if part.isdisjoint(entries) for name in part}
        else:
            cut |= {name for part in sorted(parts, key=len, reverse=True)[1:] for name in part}
    return sorted(cut)


def find_stragglers(
    inventory: Inventory,
    survey: Survey,
    moving: Mapping[str, Collection[Backbone]],
    why_not: Callable[[str, str, Backbone], str | None],
    also: Mapping[str, str] = {},
) -> Stragglers:
    """`why_not(name, mac, backbone)` judges a peer of that backbone, if the peer has answered."""
    owners = {mac: name for name, macs in known_macs(inventory).items() for mac in macs}
    owners |= {mac: n for n in survey.reports for mac in survey.links(n).macs}
    why, seen_by = dict(also), defaultdict(set)
    pairs = [(name, other) for name, others in survey.neighbours.items() for other in others]
    for name, backbones in moving.items():
        for backbone in backbones:
            for mac in survey.links(name).peers(backbone.mac):
                pairs.append((name, peer := owners.get(mac, mac)))
                seen_by[peer].add(name)
                if peer in inventory.state.revoked:
                    why[peer] = "is revoked"
                elif peer not in survey.reports:
                    why[peer] = "does not answer" if peer in survey.silent else "is not adopted"
                elif reason := why_not(peer, mac, backbone):
                    why[peer] = reason
    for peer in why.keys() & seen_by.keys():
        why[peer] += f", and is a peer of {name_some(sorted(seen_by[peer]))}"
    entries = [name for name, each in inventory.state.routers.items() if each.entry]
    cut = behind(survey.reports, pairs, why, entries)
    # A revoked router is meant to be cut off. It is named only if others are behind it.
    named = {name: why[name] for name in sorted(why) if cut or name not in inventory.state.revoked}
    return Stragglers(named, cut)


def cut_by_first_key(
    inventory: Inventory, survey: Survey, reports: Mapping[str, CutoverReport]
) -> Stragglers:
    """Under `sae`, a peer that stays on the bootstrap key loses its link at the first key."""

    def live(report: CutoverReport) -> list[Backbone]:
        keyed = report.settled == "keyed"
        return [b for b in report.backbones if b.backend == "sae" and (keyed or not b.staged)]

    def why_not(name: str, mac: str, _: Backbone) -> str | None:
        # A router of the first release does not say what it runs.
        if name in reports and mac not in {each.mac for each in live(reports[name])}:
            return None if reports[name].hands_on else "has no sae back end on that link"
        return None

    moving = {name: live(each) for name, each in reports.items() if name in survey.reports}
    return find_stragglers(inventory, survey, moving, why_not)
