"""What `meshkeyd links` prints: one reading of the radios, and the declared links."""

from collections.abc import Iterable
from typing import Any

from ...protocol.fields import as_text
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


def list_links(config: Config, dump: Dump) -> dict[str, Any]:
    """Every peer is listed. Those that the router would not report have no `rate_mbps`."""
    report = Radios(config.radio).report(dump, now=0.0)
    reported = {(link.radio, link.peer): link for link in report.links}
    links: list[dict[str, Any]] = []
    for radio, device in enumerate(dump.devices):
        for station in device.stations:
            link = reported.get((radio, station.mac))
            links.append(
                {
                    "interface": device.name,
                    "peer": station.mac,
                    "state": station.state,
                    "rate_mbps": link and link.rate_mbps,
                    "tx_mbps": station.tx_mbps,
                    "tx_mode": station.tx_mode,
                    "rx_mbps": station.rx_mbps,
                    "signal_dbm": station.signal_dbm,
                    "idle": bool(link and link.idle),
                    "overridden": bool(link and link.overridden),
                }
            )
    declared = dict.fromkeys(_COLUMNS) | {"state": "declared", "idle": False, "overridden": False}
    links += [declared | {"peer": each.peer, "rate_mbps": each.rate_mbps} for each in config.link]
    interfaces = [
        {"name": each.name, "mac": each.mac, "kind": each.kind, "frequency_mhz": each.frequency_mhz}
        for each in dump.devices
    ]
    return {"interfaces": interfaces, "links": links, "problems": list(report.problems)}


def describe_links(listing: dict[str, Any]) -> Iterable[str]:
    for each in listing["interfaces"]:
        channel = f", {each['frequency_mhz']} MHz" if each["frequency_mhz"] else ""
        yield as_text(f"{each['name']}: {each['kind']}, {each['mac']}{channel}")
    if not listing["links"]:
        yield "No links."
        return
    rows = [[*_COLUMNS.values(), ""]]
    for link in listing["links"]:
        notes = ", ".join(note for note in ("idle", "overridden") if link[note])
        rows.append([*(_cell(link[column]) for column in _COLUMNS), notes])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()


def _cell(value: str | float | None) -> str:
    if value is None:
        return "-"
    return as_text(value) if isinstance(value, str) else f"{value:g}"
