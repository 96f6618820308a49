"""One reading of the wireless drivers through nl80211: what `iw dev X station dump` shows."""

import asyncio
import errno
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .. import netlink

TIMEOUT_SECONDS = 10
ESTABLISHED = "established"

# enum nl80211_iftype and enum nl80211_plink_state
_BACKBONE_KINDS = {1: "ad-hoc", 7: "mesh"}
_KINDS = _BACKBONE_KINDS | {2: "client", 3: "access point"}
_PLINK_STATES = {0: "listening", 4: ESTABLISHED, 5: "closing", 6: "blocked"}
_MODES = {"EHT_MCS": "EHT", "HE_MCS": "HE", "VHT_MCS": "VHT", "MCS": "HT"}


@dataclass(frozen=True)
class Station:
    mac: str
    state: str
    tx_mbps: float | None = None
    tx_mode: str | None = None
    rx_mbps: float | None = None
    signal_dbm: int | None = None
    frames_sent: int | None = None


@dataclass(frozen=True)
class Device:
    """A wireless interface."""

    name: str
    mac: str
    kind: str
    frequency_mhz: int | None
    stations: tuple[Station, ...]


@dataclass(frozen=True)
class Dump:
    devices: tuple[Device, ...] = ()
    problems: tuple[str, ...] = ()


async def dump_stations(names: Sequence[str] | None) -> Dump:
    """The peers of the named interfaces, or of every mesh and ad-hoc one. Never raises."""
    if names is not None and not names:
        return Dump()
    netlink.load_on_demand()
    from pyroute2.iwutil import AsyncIW

    try:
        async with asyncio.timeout(TIMEOUT_SECONDS), AsyncIW() as iw:
            iw.module_err_level = "debug"  # or it logs a missing nl80211 at every poll
            await iw.setup_endpoint()
            return await _dump(iw, names)
    except Exception as error:  # pyroute2 has no common base for its errors
        absent = getattr(error, "code", None) == errno.ENOENT
        why = "the kernel has no wireless driver loaded" if absent else _explain(error)
        return Dump(problems=(f"cannot read {', '.join(names or ['the radios'])}: {why}",))


async def _dump(iw: Any, names: Sequence[str] | None) -> Dump:
    found = {
        name: each
        async for each in await iw.get_interfaces_dump()
        if (name := each.get_attr("NL80211_ATTR_IFNAME"))
    }
    if names is None:
        names = [
            name
            for name, each in found.items()
            if each.get_attr("NL80211_ATTR_IFTYPE") in _BACKBONE_KINDS
        ]
    devices, problems = [], [] if names else ["there is no mesh or ad-hoc interface"]
    for name in sorted(set(names)):
        if (interface := found.get(name)) is None:
            problems.append(f"there is no wireless interface {name}")
            continue
        try:
            replies = await iw.get_stations(interface.get_attr("NL80211_ATTR_IFINDEX"))
            stations = sorted([parse_station(each) async for each in replies], key=lambda s: s.mac)
        except Exception as error:  # it may have gone since; the others still count
            problems.append(f"cannot read {name}: {_explain(error)}")
            continue
        kind = _KINDS.get(interface.get_attr("NL80211_ATTR_IFTYPE"), "other")
        frequency = interface.get_attr("NL80211_ATTR_WIPHY_FREQ")
        if frequency is None and not stations:
            problems.append(f"{name} is down, or has joined no network")
        mac = interface.get_attr("NL80211_ATTR_MAC")
        devices.append(Device(name, mac, kind, frequency, tuple(stations)))
    return Dump(tuple(devices), tuple(problems))


def parse_station(message: Any) -> Station:
    def info(name: str) -> Any:
        return message.get_nested("NL80211_ATTR_STA_INFO", f"NL80211_STA_INFO_{name}")

    if (plink := info("PLINK_STATE")) is not None:
        state = _PLINK_STATES.get(plink, "peering")
    else:  # Only 802.11s has link states.
        state = ESTABLISHED if (info("STA_FLAGS") or {}).get("AUTHORIZED", True) else "peering"
    tx = info("TX_BITRATE")
    data_frames = None if plink is None else _data_frames(info("TID_STATS"))
    # A driver that has measured nothing says 0 dBm.
    signals = [each for each in (info("SIGNAL_AVG"), info("SIGNAL")) if each and each < 0]
    return Station(
        mac=message.get_attr("NL80211_ATTR_MAC"),
        state=state,
        tx_mbps=_mbps(tx),
        tx_mode=_mode(tx) if _mbps(tx) else None,
        rx_mbps=_mbps(info("RX_BITRATE")),
        signal_dbm=signals[0] if signals else None,
        frames_sent=info("TX_PACKETS") if data_frames is None else data_frames,
    )


def _data_frames(classes: Any) -> int | None:
    """An 802.11s peer's count of packets has path selection in it, which says nothing of the rate.

    Its data is all in traffic classes, which have counts of their own.
    """
    if not isinstance(classes, list):  # the driver has none, or pyroute2 cannot read them yet
        return None
    counts = (each.get_attr("NL80211_TID_STATS_TX_MSDU", 0) for each in classes if each["tid"] < 16)
    return int(sum(counts))


def _mbps(rate: Any) -> float | None:
    """The kernel works out the rate of every mode, in tenths of Mbit/s, and omits what it can't."""
    if rate is None:
        return None
    tenths = rate.get_attr("NL80211_RATE_INFO_BITRATE32") or rate.get_attr(
        "NL80211_RATE_INFO_BITRATE", 0
    )
    # Past 1 Tbit/s it is a driver's garbage, for which the controller would refuse our report.
    return tenths / 10 if 0 < tenths <= 10_000_000 else None


def _mode(rate: Any) -> str:
    for attribute, mode in _MODES.items():
        if (mcs := rate.get_attr(f"NL80211_RATE_INFO_{attribute}")) is not None:
            return f"{mode} MCS {mcs}"
    return "legacy"


def _explain(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return f"nl80211 gave no answer in {TIMEOUT_SECONDS} s"
    code = getattr(error, "code", None) or getattr(error, "errno", None)
    return f"nl80211: {os.strerror(code) if isinstance(code, int) else repr(error)}"
