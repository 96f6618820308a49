"""One rate for each direction of each link, from what the routers report."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from ...protocol.links import Link, Links

_DISAGREEMENT = 4
"""Rate control wanders by a step or two. A factor this large points to a driver."""
_CM9_MBPS = {-71: 54, -73: 48, -75: 36, -80: 24, -83: 18, -85: 12, -87: 9, -88: 6}
"""By the weakest signal, in dBm, that carries the rate."""


@dataclass(frozen=True)
class ResolvedLink:
    source: str
    target: str
    rate_mbps: float
    basis: str
    """`declared`, `tx`, `peer rx`, `signal` or `idle tx`."""


@dataclass
class Rates:
    links: list[ResolvedLink] = field(default_factory=list)
    unknown_peers: list[tuple[str, str]] = field(default_factory=list)
    """The reporting router, and the peer's name or MAC address."""
    warnings: list[str] = field(default_factory=list)


def resolve(reports: Mapping[str, Links], routers: Collection[str]) -> Rates:
    """`routers` names all that are enrolled, whether they reported or not."""
    rates = Rates()
    reports = {name: reports[name] for name in sorted(reports) if name in routers}
    owners = _owners(reports, rates.warnings)
    heard = {
        (_own_mac(report, link), link.peer_mac): link
        for report in reports.values()
        for link in report.links
        if link.peer_mac and _own_mac(report, link)
    }
    parallel: dict[tuple[str, str], list[ResolvedLink]] = defaultdict(list)
    for source, report in reports.items():
        rates.warnings += [
            f"{source}: {i.name}: {i.problem}" for i in report.interfaces if i.problem
        ]
        named = {link.peer for link in report.links if link.declared_mbps}
        for link in report.links:
            target = link.peer or owners.get(link.peer_mac or "")
            if target is None or target not in routers:
                rates.unknown_peers.append((source, link.peer or link.peer_mac or "unnamed"))
            elif target != source and (link.declared_mbps or target not in named):
                back = heard.get((link.peer_mac, _own_mac(report, link)), Link())
                if warning := _doubt(link, back):
                    rates.warnings.append(f"{source} to {target}: {warning}")
                if rate := _rate(link, back):
                    parallel[source, target].append(ResolvedLink(source, target, *rate))
    rates.links = [max(parallel[ends], key=lambda x: x.rate_mbps) for ends in sorted(parallel)]
    rates.unknown_peers = sorted(set(rates.unknown_peers))
    return rates


def _owners(reports: Mapping[str, Links], warnings: list[str]) -> dict[str, str]:
    claims = defaultdict(set)
    for name, report in reports.items():
        for interface in report.interfaces:
            if interface.mac:
                claims[interface.mac].add(name)
    for mac, names in claims.items():
        if len(names) > 1:
            warnings.append(f"{mac} is claimed by {' and '.join(sorted(names))}, so it is ignored")
    return {mac: min(names) for mac, names in claims.items() if len(names) == 1}


def _own_mac(report: Links, link: Link) -> str | None:
    return next((i.mac for i in report.interfaces if i.name == link.interface), None)


def _rate(link: Link, back: Link) -> tuple[float, str] | None:
    signal = back.signal_dbm or link.signal_dbm
    by_signal = signal and next((r for floor, r in _CM9_MBPS.items() if signal >= floor), None)
    choices = (
        (link.declared_mbps, "declared"),
        (None if link.idle else link.tx_mbps, "tx"),
        (back.rx_mbps, "peer rx"),
        (by_signal, "signal"),
        (link.tx_mbps, "idle tx"),
    )
    return next(((float(rate), basis) for rate, basis in choices if rate), None)


def _doubt(link: Link, back: Link) -> str | None:
    if _rate(link, back) is None:
        return "no rate and no usable signal, so the link is left out; declare its rate"
    if link.declared_mbps or link.idle or not (link.tx_mbps and back.rx_mbps):
        return None
    if max(link.tx_mbps, back.rx_mbps) < _DISAGREEMENT * min(link.tx_mbps, back.rx_mbps):
        return None
    return f"sent at {link.tx_mbps:g} Mbit/s but received at {back.rx_mbps:g}; using the first"
