"""A stranded router's visits to its neighbours' access networks, where the relay can help it.

Only the association is made here: the daemon asks the relay by itself, on whatever link is up.
A neighbour may be stranded too, so each gets its turn, the strongest first. A router with a quorum
visits when `Splits` says so, and greets its host: whichever is behind then learns of it.

On a card with only two interfaces, the client is also this router's access point. It is then at
home for a while after each visit, or two such routers could look for each other for ever.
"""

import logging
import math
import random
from collections.abc import Callable

from .backbone import Neighbours
from .control import Supplicant, number
from .metrics import SaeMetrics
from .splits import Splits, is_beside

CLIENT_MODE, ACCESS_POINT_MODE = "0", "2"
# With a quorum, at a host that is not known to be the neighbour in question: enough for the client
# to get its address, and for two greetings.
GREETING_SECONDS = 8.0

log = logging.getLogger(__name__)


class Visitor:
    """Joins the neighbours' access networks in turn, as a client."""

    def __init__(
        self,
        supplicant: Supplicant,
        visit_seconds: float,
        metrics: SaeMetrics,
        hosts: bool = False,
        greet: Callable[[], None] = lambda: None,
    ) -> None:
        """`hosts`: between visits, the same interface is the access point."""
        self._hosts, self._stay_until = hosts, -math.inf
        self._supplicant, self._visit_seconds, self._metrics = supplicant, visit_seconds, metrics
        self._home = False  # not known at first: an earlier meshkeyd may have left mid-visit
        self._leave_at = -math.inf
        self._splits, self._greet, self._greeted_at = Splits(), greet, math.inf
        self._host: str | None = None
        self._visited: dict[str, float] = {}

    async def tend(self, stranded: bool, neighbours: Neighbours, now: float) -> None:
        self._splits.follow(neighbours, now)
        if away := self._leave_at > -math.inf:
            await self._notice_host(now)  # also at its end: a whole visit may lie between two looks
        if now < self._leave_at and self._stays(stranded, neighbours, now):
            if self._host is not None:
                self._greet()
            return
        if away and not stranded:
            self._splits.visited(self._host, self._visited.keys() - {"any"}, now)
        needs_help = (stranded and neighbours.cut_off) or bool(self._splits.due(now))
        if needs_help and self._hosts and away:
            await self._go_home()
            self._stay_until = now + self._visit_seconds * random.uniform(0.25, 1)
        elif needs_help and now >= self._stay_until:
            await self._visit_next([] if stranded else self._splits.due(now), now)
        elif not self._home:
            await self._go_home()

    def _stays(self, stranded: bool, neighbours: Neighbours, now: float) -> bool:
        # The relay's first answer ends the stranding, and the key may come only with a later one.
        if not neighbours.peered or (stranded and neighbours.cut_off):
            return True
        if self._host is not None and self._splits.hosts(self._host):
            return True
        return self._splits.any() and now < self._greeted_at + GREETING_SECONDS

    async def _notice_host(self, now: float) -> None:
        status = await self._supplicant.status()
        if status.get("wpa_state") == "COMPLETED" and self._host is None:
            self._host = status.get("bssid", "")
            self._visited[self._host] = self._greeted_at = now
            self._leave_at = now + self._visit_seconds
            self._metrics.visits.inc()
            log.info("%s: asking for the key at %s", self._supplicant.interface, self._host)

    async def _visit_next(self, sought: list[str], now: float) -> None:
        """The access points of the `sought` neighbours come first."""
        supplicant = self._supplicant
        network, ssid = await supplicant.only_network(CLIENT_MODE)
        signals = {
            bssid: number(signal, default=-200)
            for bssid, _, signal, _, name in await supplicant.table("SCAN_RESULTS", 5)
            if name == ssid
        }
        visited = {bssid: self._visited.get(bssid, -math.inf) for bssid in signals}
        theirs = [each for each in signals if any(is_beside(each, mac) for mac in sought)]
        # With none in inspection, wpa_supplicant scans until it finds one.
        bssid = min(
            theirs or signals, key=lambda each: (visited[each], -signals[each]), default="any"
        )
        self._visited, self._home, self._host = visited | {bssid: now}, False, None
        self._greeted_at = math.inf
        await supplicant.order("DISCONNECT")
        await supplicant.order("SET_NETWORK", network, "bssid", bssid)
        await supplicant.order("SELECT_NETWORK", network)
        self._leave_at = now + self._visit_seconds

    async def _go_home(self) -> None:
        self._leave_at = -math.inf
        network, _ = await self._supplicant.only_network(CLIENT_MODE)
        await self._supplicant.order("DISABLE_NETWORK", network)
        if self._hosts:
            network, _ = await self._supplicant.only_network(ACCESS_POINT_MODE)
            await self._supplicant.order("SELECT_NETWORK", network)
        if self._host:
            log.info("%s: leaving %s", self._supplicant.interface, self._host)
        self._home, self._host = True, None
