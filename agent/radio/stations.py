"""One reading of the wireless drivers through nl80211: what `iw dev X station dump` shows.

A driver may take a second for each station, inside the system call. So a reading has a thread of
its own, takes turns with wpa_supplicant, and has no time limit while the driver goes on answering.
"""

import asyncio
import contextlib
import errno
import os
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

from ...protocol.wire.links import NOISE_FLOOR_DBM
from .. import clock
from .nl80211 import Nl80211, load_decoder
from .turns import TURNS, rest_after

# One system call may cover a few stations, and wait for another program's.
STALL_SECONDS = 30.0
# Keys that change every few seconds may leave no turn that is long enough.
MAX_WAIT_SECONDS = 30.0
ESTABLISHED = "established"

# enum nl80211_iftype and enum nl80211_plink_state
_BACKBONE_KINDS = {1: "ad-hoc", 7: "mesh"}
_KINDS = _BACKBONE_KINDS | {2: "client", 3: "access point"}
_PLINK_STATES = {0: "listening", 4: ESTABLISHED, 5: "closing", 6: "blocked"}
_MODES = {"EHT_MCS": "EHT", "HE_MCS": "HE", "VHT_MCS": "VHT", "MCS": "HT"}


@dataclass(frozen=True)
class Station:
    """One peer, as its driver shows it."""

    mac: str
    state: str
    tx_mbps: float | None = None
    tx_mode: str | None = None
    rx_mbps: float | None = None
    signal_dbm: int | None = None
    frames_sent: int | None = None
    data_received: int | None = None
    """Data frames that came over this very link, and could be decrypted."""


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
    """One reading of all radios."""

    devices: tuple[Device, ...] = ()
    problems: tuple[str, ...] = ()


async def dump_stations(names: Sequence[str] | None) -> Dump:
    """The peers of the named interfaces, or of every mesh and ad-hoc one. Never raises."""
    if names is not None and not names:
        return Dump()
    which = None if names is None else tuple(names)
    if which not in _readings or _readings[which].result.done():
        _readings[which] = _Reading(which)
    reading = _readings[which]
    result = asyncio.wrap_future(reading.result)
    while not (await asyncio.wait([result], timeout=STALL_SECONDS / 10))[0]:
        if (asked_at := reading.asked_at) and clock.now() - asked_at > STALL_SECONDS:
            return _failure(names, f"nl80211 gave no answer in {STALL_SECONDS:g} s")
    return result.result()


class _Reading:
    """Nothing can stop it. Whoever asks while it lasts waits for it, and starts no second one."""

    def __init__(self, names: Sequence[str] | None) -> None:
        self.result: Future[Dump] = Future()
        self.result.set_running_or_notify_cancel()
        self.asked_at: float | None = None
        self._spent = 0.0
        load_decoder()
        # Not an executor's thread, for which the program's exit would wait.
        threading.Thread(target=self._run, args=(names,), daemon=True).start()

    def _run(self, names: Sequence[str] | None) -> None:
        time.sleep(max(0.0, TURNS.rested_at - clock.now()))
        try:
            dump = _dump(Nl80211(self._turn), names)
        except Exception as error:  # pyroute2 has no common base for its errors
            absent = getattr(error, "errno", None) == errno.ENOENT
            why = "the kernel has no wireless driver loaded" if absent else _explain(error)
            dump = _failure(names, why)
        TURNS.rested_at = clock.now() + rest_after(self._spent)
        self.result.set_result(dump)

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        give_up_at = clock.now() + MAX_WAIT_SECONDS
        while not TURNS.is_free(clock.now()) and clock.now() < give_up_at:
            time.sleep(0.25)
        self.asked_at = began = clock.now()
        try:
            yield
        finally:
            self.asked_at = None
            self._spent += TURNS.asked(began, clock.now())


_readings: dict[tuple[str, ...] | None, _Reading] = {}


def _failure(names: Sequence[str] | None, why: str) -> Dump:
    return Dump(problems=(f"cannot read {', '.join(names or ['the radios'])}: {why}",))


def _dump(kernel: Nl80211, names: Sequence[str] | None) -> Dump:
    found = {
        name: each for each in kernel.interfaces() if (name := each.get_attr("NL80211_ATTR_IFNAME"))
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
            replies = kernel.stations(interface.get_attr("NL80211_ATTR_IFINDEX"))
            # One that peers anew during a long reading may come twice.
            by_mac = {each.mac: each for each in map(parse_station, replies)}
            stations = [by_mac[mac] for mac in sorted(by_mac)]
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
    # A driver that has measured nothing says 0 dBm, or its noise floor.
    readings = (info("SIGNAL_AVG"), info("SIGNAL"))
    signals = [each for each in readings if each and each < 0 and each != NOISE_FLOOR_DBM]
    return Station(
        mac=message.get_attr("NL80211_ATTR_MAC"),
        state=state,
        tx_mbps=_mbps(tx),
        tx_mode=_mode(tx) if _mbps(tx) else None,
        rx_mbps=_mbps(info("RX_BITRATE")),
        signal_dbm=signals[0] if signals else None,
        frames_sent=info("TX_PACKETS") if data_frames is None else data_frames,
        data_received=_data_frames(info("TID_STATS"), "RX"),
    )


def _data_frames(classes: Any, way: str = "TX") -> int | None:
    """An 802.11s peer's count of packets has path selection in it, which says nothing of the rate.

    Its data is all in traffic classes, which have counts of their own.
    """
    if not isinstance(classes, list):  # the driver has none, or pyroute2 cannot read them yet
        return None
    name = f"NL80211_TID_STATS_{way}_MSDU"
    return int(sum(each.get_attr(name, 0) for each in classes if each["tid"] < 16))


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
    code = getattr(error, "errno", None)
    return f"nl80211: {os.strerror(code) if isinstance(code, int) else repr(error)}"
