"""What `meshkeyd links` prints: one reading of the radios, and the declared links."""

from collections.abc import Iterable
from dataclasses import dataclass

from ...host.columns import in_columns
from ...protocol.wire.fields import as_text
from ..config import Config
from . import Radios
from .stations import Dump

_COLUMNS = {
    "interface": "interface",
    "peer": "peer",
    "state": "state",
    "rate_mbps": "Mbit/s",
    "tx_mbps": "tx",
    "tx_mode": "tx mode",
    "rx_mbps": "rx",
    "signal_dbm": "dBm",
}


@dataclass(frozen=True)
class ListedInterface:
    name: str
    mac: str
    kind: str
    frequency_mhz: int | None


@dataclass(frozen=True)
class ListedLink:
    """A peer of a radio, or a link that the config declares."""

    interface: str | None
    peer: str
    state: str | None
    rate_mbps: float | None
    """None for a peer that the router would not report."""
    tx_mbps: float | None = None
    tx_mode: str | None = None
    rx_mbps: float | None = None
    signal_dbm: int | None = None
    idle: bool = False
    overridden: bool = False


@dataclass(frozen=True)
class Listing:
    """Its fields are those of `--json`."""

    interfaces: list[ListedInterface]
    links: list[ListedLink]
    problems: list[str]


def list_links(config: Config, dump: Dump) -> Listing:
    report = Radios(config.radio).report(dump, now=0.0)
    reported = {(link.radio, link.peer): link for link in report.links}
    links = [
        ListedLink(
            interface=device.name,
            peer=station.mac,
            state=station.state,
            rate_mbps=link.rate_mbps if link else None,
            tx_mbps=station.tx_mbps,
            tx_mode=station.tx_mode,
            rx_mbps=station.rx_mbps,
            signal_dbm=station.signal_dbm,
            idle=bool(link and link.idle),
            overridden=bool(link and link.overridden),
        )
        for radio, device in enumerate(dump.devices)
        for station in device.stations
        for link in [reported.get((radio, station.mac))]
    ]
    links += [ListedLink(None, each.peer, "declared", each.rate_mbps) for each in config.link]
    interfaces = [ListedInterface(d.name, d.mac, d.kind, d.frequency_mhz) for d in dump.devices]
    return Listing(interfaces, links, list(report.problems))


def describe_links(listing: Listing) -> Iterable[str]:
    for each in listing.interfaces:
        channel = f", {each.frequency_mhz} MHz" if each.frequency_mhz else ""
        yield as_text(f"{each.name}: {each.kind}, {each.mac}{channel}")
    if not listing.links:
        yield "No links."
        return
    rows = [[*_COLUMNS.values(), ""]]
    for link in listing.links:
        notes = ", ".join(note for note in ("idle", "overridden") if getattr(link, note))
        rows.append([*(_cell(getattr(link, column)) for column in _COLUMNS), notes])
    yield from in_columns(rows)


def _cell(value: str | float | None) -> str:
    if value is None:
        return "-"
    return as_text(value) if isinstance(value, str) else f"{value:g}"
