"""One rate for each direction of each link, from what the routers at its two ends report."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...protocol.wire.links import NOISE_FLOOR_DBM, Link, Links
from ..topology.radio import CM9

# Rate control wanders by a step or two. A factor this large points to a driver.
DISAGREEMENT = 4


class Estimate(NamedTuple):
    """The rate of one direction of a link, and what it rests on."""

    rate_mbps: float
    basis: str
    """`declared`, `override`, `tx`, `peer rx`, `signal` or `idle tx`."""


@dataclass
class Resolution:
    """The mesh's links, once the reports of both ends have been weighed."""

    estimates: dict[tuple[str, str], Estimate] = field(default_factory=dict)
    """Of parallel links the fastest, between routers that both reported."""
    neighbours: dict[str, list[str]] = field(default_factory=dict)
    unknown_peers: dict[str, list[str]] = field(default_factory=dict)
    """A name or MAC address that is no enrolled router's -> the routers that have a link to it."""
    contested: list[str] = field(default_factory=list)
    """MAC addresses that several routers claim. Each gets the links, so none loses any."""
    warnings: list[str] = field(default_factory=list)


def resolve(reports: Mapping[str, Links], silent: Mapping[str, Collection[str]]) -> Resolution:
    """`silent` has the other enrolled routers, with the MAC addresses that they last reported."""
    found = Resolution()
    claims, former = _by_mac({name: each.macs for name, each in reports.items()}), _by_mac(silent)
    found.contested = sorted(mac for mac, names in claims.items() if len(names) > 1)
    found.warnings += [
        f"{mac} is claimed by {' and '.join(claims[mac])}, so each is given the links to it"
        for mac in found.contested
    ]
    heard = {
        (name, _own_mac(report, link), link.peer): link
        for name, report in reports.items()
        for link in report.links
    }
    near: dict[str, set[str]] = {name: set() for name in sorted([*reports, *silent])}
    unknown = defaultdict(set)
    for source, report in sorted(reports.items()):
        found.warnings += [f"{source}: {problem}" for problem in report.problems]
        for link in report.links:
            # A silent router keeps its last address, even if another claims it now. That may be a
            # lie.
            owners = [*claims.get(link.peer, ()), *former.get(link.peer, ())] or [link.peer]
            if link.member is not None and link.member in near:
                owners = [link.member]
            for target in sorted(set(owners) - {source}):
                if target not in near:
                    unknown[link.peer].add(source)
                    continue
                near[source].add(target)
                near[target].add(source)
                back = heard.get((target, link.peer, _own_mac(report, link) or ""))
                if target in reports and link.mute:
                    found.warnings.append(f"{source} to {target}: left out, as it passes no data")
                elif target in reports and not (back and back.mute):
                    _weigh(found, (source, target), link, back or Link(source, None))
    for peer, names in sorted(unknown.items()):
        found.unknown_peers[peer] = sorted(names)
        found.warnings.append(
            f"{peer} is no known router, but a peer of {', '.join(sorted(names))}"
        )
    found.neighbours = {name: _fastest_first(found, name, near[name]) for name in near}
    return found


def _by_mac(routers: Mapping[str, Collection[str]]) -> dict[str, list[str]]:
    claims = defaultdict(list)
    for name in sorted(routers):
        for mac in sorted(set(routers[name])):
            claims[mac].append(name)
    return dict(claims)


def _own_mac(report: Links, link: Link) -> str | None:
    if link.radio is None or link.radio >= len(report.macs):
        return None
    return report.macs[link.radio]


def _weigh(found: Resolution, ends: tuple[str, str], link: Link, back: Link) -> None:
    """`back` is what the far end says of the same pair of radios."""
    where = " to ".join(ends)
    if (estimate := _estimate(link, back, declared=link.peer == ends[1])) is None:
        found.warnings.append(f"{where}: no rate and no usable signal yet from {link.peer}")
        return
    if estimate.basis == "tx" and back.rx_mbps:
        low, high = sorted((estimate.rate_mbps, back.rx_mbps))
        if high >= DISAGREEMENT * low:
            found.warnings.append(
                f"{where}: sent at {estimate.rate_mbps:g} Mbit/s but received at {back.rx_mbps:g}. "
                f"The first is used; if it is wrong, give {ends[0]} a [[radio.override]] "
                f'with mac = "{link.peer}"'
            )
    found.estimates[ends] = max(estimate, found.estimates.get(ends, estimate))


def _estimate(link: Link, back: Link, declared: bool) -> Estimate | None:
    # What the far end hears decides this direction; what we hear of it is the next best thing.
    heard = (back.signal_dbm, link.signal_dbm)  # The first release reports the noise floor too.
    signal = next((each for each in heard if each not in (None, NOISE_FLOOR_DBM)), None)
    carried = [rate for rate, needed in CM9.items() if signal and signal >= needed]
    choices = {
        "declared": declared and link.rate_mbps,
        "override": link.overridden and link.rate_mbps,
        "tx": not link.idle and link.rate_mbps,
        "peer rx": not (link.untried and carried) and back.rx_mbps,
        "signal": max(carried, default=None),
        "idle tx": link.rate_mbps,
    }
    return next((Estimate(float(rate), basis) for basis, rate in choices.items() if rate), None)


def _fastest_first(found: Resolution, name: str, others: Collection[str]) -> list[str]:
    def rate(other: str) -> float:
        both = (found.estimates.get(ends) for ends in ((name, other), (other, name)))
        return max((each.rate_mbps for each in both if each), default=0)

    return sorted(sorted(others), key=rate, reverse=True)
