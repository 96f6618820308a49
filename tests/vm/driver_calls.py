"""Holds the simulated cards to the limits of real ones, which hwsim itself does not enforce.

mac80211 tells the driver of each interface that comes up, changes its type or goes down. The kernel
traces these calls in order, so no moment is missed.
"""

import itertools
import re
from collections import defaultdict
from pathlib import Path

TRACING = Path("/sys/kernel/debug/tracing")
STATION = 2  # enum nl80211_iftype
_CALL = re.compile(r"drv_(\w+)_interface: (\S+) +vif:([^(]+)\((\d+)\)(?: new type:(\d+))?")


class DriverCalls:
    """Make it while every interface is down, and after the driver is loaded."""

    def __init__(self):
        (TRACING / "trace").write_text("")
        for call in ("add", "change", "remove"):
            (TRACING / f"events/mac80211/drv_{call}_interface/enable").write_text("1")

    def moments(self, router):
        """After each call for the router's card, the type of each interface that was up."""
        trace = (TRACING / "trace").read_text()
        kept, written = re.search(r"entries-written: (\d+)/(\d+)", trace).groups()
        assert kept == written
        cards, moments = defaultdict(dict), []
        for call, phy, name, kind, new_kind in _CALL.findall(trace):
            if call == "remove":
                del cards[phy][name]
            else:
                cards[phy][name] = int(new_kind or kind)
            if phy == router.phy:
                moments.append(dict(cards[phy]))
        return moments

    def most_stations(self, router):
        return max([*each.values()].count(STATION) for each in self.moments(router))

    def most_interfaces(self, router):
        return max(map(len, self.moments(router)))

    def times_down(self, router, interface):
        up = [interface in each for each in self.moments(router)]
        return sum(before and not after for before, after in itertools.pairwise(up))
