"""Link rates from the wireless drivers: the `[radio]` table, and the report made of readings.

`stations.py` takes one reading through `nl80211.py`, and `history.py` smooths the readings.
"""

from collections.abc import Mapping
from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace

from ...protocol.wire.fields import as_text
from ...protocol.wire.links import MAX_RADIOS, Link, Links, Rate
from .. import clock
from ..table import Interface, Table
from .history import History
from .stations import ESTABLISHED, Dump, dump_stations

# With as many declared links as a config may hold, these are all that a report can list.
MAX_STATIONS = 256
MAX_PROBLEMS = 8
MAX_PROBLEM_BYTES = 200
# A change of key drops every peer for a moment. A survey should not miss them for a whole poll.
LOST_SECONDS = 30.0
LOST_POLL_SECONDS = 1.0


class Override(Table, frozen=True):
    """`[[radio.override]]`: the operator's rate for a peer whose driver is wrong."""

    mac: Annotated[str, Meta(pattern=r"\A[0-9A-Fa-f]{2}(:[0-9A-Fa-f]{2}){5}\Z")]
    rate_mbps: Rate


class Radio(Table, frozen=True):
    """`[radio]`: which interfaces to read, and how often."""

    interfaces: Annotated[tuple[Interface, ...], Meta(max_length=32)] | None = None
    poll_seconds: Annotated[float, Meta(ge=0.1, le=3600)] = 10.0
    smoothing_seconds: Annotated[float, Meta(ge=0, le=3600)] = 60.0
    override: Annotated[tuple[Override, ...], Meta(max_length=MAX_STATIONS)] = ()

    def __post_init__(self) -> None:
        macs = [each.mac.lower() for each in self.override]
        if twice := [mac for mac in macs if macs.count(mac) > 1]:
            raise ValueError(f"{twice[0]} has more than one override")

    @property
    def overrides(self) -> dict[str, float]:
        return {each.mac.lower(): each.rate_mbps for each in self.override}


class Radios:
    """Reads the drivers, and smooths their readings into a report."""

    def __init__(self, settings: Radio) -> None:
        self._settings = settings
        self._histories: dict[tuple[str, str], History] = {}
        self._test_frames: dict[tuple[str, str], int] = {}
        self._interfaces: list[str] = []
        self.poll_seconds = settings.poll_seconds
        """How long to wait before the next `read`."""

    async def read(self) -> Links:
        """Never raises: what goes wrong is among the problems."""
        return self.report(await dump_stations(self._settings.interfaces), clock.now())

    def discount(self, interface: str, test_frames: Mapping[str, int]) -> None:
        """These went to each peer since the last reading, and do not make its link busy."""
        self._test_frames |= {(interface, peer): count for peer, count in test_frames.items()}

    def source_of(self, link: Link) -> tuple[str, History]:
        """The interface and the history of a link in the last report."""
        interface = self._interfaces[link.radio or 0]
        return interface, self._histories[interface, link.peer]

    def report(self, dump: Dump, now: float) -> Links:
        devices, overrides = dump.devices[:MAX_RADIOS], self._settings.overrides
        links, self._interfaces = [], [each.name for each in devices]
        test_frames, self._test_frames = self._test_frames, {}
        for radio, device in enumerate(devices):
            for station in device.stations:
                if station.state == ESTABLISHED:  # A blocked peer still shows a healthy rate.
                    ours = test_frames.get((device.name, station.mac), 0)
                    link = self._history(device.name, station.mac).add(station, now, ours)
                    if station.mac in overrides:
                        link = replace(link, rate_mbps=overrides[station.mac], overridden=True)
                    links.append(replace(link, radio=radio))
        self._note_losses(now)
        problems = [*_left_out(dump, links), *dump.problems]
        problems += [
            f"the override for {mac} matches no established peer"
            for mac in sorted(overrides.keys() - {link.peer for link in links})
        ]
        links.sort(key=lambda link: -(link.rate_mbps or 0))
        return Links(
            tuple(each.mac for each in devices), tuple(links[:MAX_STATIONS]), _fit(problems)
        )

    def _history(self, interface: str, peer: str) -> History:
        fresh = History(self._settings.smoothing_seconds)
        return self._histories.setdefault((interface, peer), fresh)

    def _note_losses(self, now: float) -> None:
        usual = self._settings.poll_seconds
        self._histories = {
            link: history
            for link, history in self._histories.items()
            if now - history.seen_at <= usual + LOST_SECONDS
        }
        lost = any(history.seen_at < now for history in self._histories.values())
        self.poll_seconds = min(usual, LOST_POLL_SECONDS) if lost else usual


def _left_out(dump: Dump, links: list[Link]) -> list[str]:
    counts = [("interfaces", len(dump.devices), MAX_RADIOS), ("peers", len(links), MAX_STATIONS)]
    return [
        f"only {most} of {count} {what} are reported"
        for what, count, most in counts
        if count > most
    ]


def _fit(problems: list[str]) -> tuple[str, ...]:
    if len(problems) > MAX_PROBLEMS:
        more = len(problems) - MAX_PROBLEMS + 1
        problems = [*problems[: MAX_PROBLEMS - 1], f"and {more} more problems"]
    cut = (as_text(each).encode()[:MAX_PROBLEM_BYTES] for each in problems)
    return tuple(each.decode(errors="ignore") for each in cut)
