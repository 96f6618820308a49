"""When a router with a quorum visits, for a neighbour that will not peer.

That neighbour may be in another half of the mesh, with a quorum and a manifest of its own, and only
the access network reaches it. Or it may never peer, being revoked or a stranger. So the wait for
each address doubles, and one such neighbour does not delay the search for another.
"""

import random
from collections.abc import Set
from dataclasses import dataclass

from .backbone import Neighbours

# The first wait and the longest. Each is drawn from its upper half, so that two routers whose
# client is also their access point do not keep missing each other.
SPLIT_SECONDS = (16.0, 600.0)
# A switch of key hides a neighbour for a moment, which must not start its wait anew.
FORGET_SECONDS = 60.0
# Stands for a neighbour where none at all is heard.
NOBODY = ""


@dataclass
class _Suspect:
    heard_at: float
    wait: float
    due_at: float
    misses: int = 0


class Splits:
    """Watches for neighbours that are heard but will not peer, as they may be on another key."""

    def __init__(self) -> None:
        self._suspects: dict[str, _Suspect] = {}

    def follow(self, neighbours: Neighbours, now: float) -> None:
        first = SPLIT_SECONDS[0]
        for address in neighbours.stalled or [NOBODY] * neighbours.cut_off:
            fresh = _Suspect(now, first, now + first * random.uniform(0.5, 1))
            self._suspects.setdefault(address, fresh).heard_at = now
        back = neighbours.peers | ({NOBODY} if neighbours.peered else set())
        self._suspects = {
            address: each
            for address, each in self._suspects.items()
            if address not in back and now < each.heard_at + FORGET_SECONDS
        }

    def any(self) -> bool:
        return bool(self._suspects)

    def due(self, now: float) -> list[str]:
        """Of those that `follow` has just been told of."""
        return [mac for mac, each in self._suspects.items() if each.due_at <= now == each.heard_at]

    def hosts(self, bssid: str) -> bool:
        return any(is_beside(bssid, each) for each in self._suspects)

    def visited(self, bssid: str | None, in_sight: Set[str], now: float) -> None:
        """A turn is over once a neighbour's own access point was visited, or else all were."""
        for address, each in self._suspects.items():
            each.misses += each.due_at <= now
            if each.misses >= max(1, len(in_sight)) or (bssid and is_beside(bssid, address)):
                each.wait, each.misses = min(2 * each.wait, SPLIT_SECONDS[1]), 0
                each.due_at = now + each.wait * random.uniform(0.5, 1)


def is_beside(bssid: str, address: str) -> bool:
    """radio-up gives an access point its mesh interface's address, with another first byte."""
    return address != NOBODY and bssid[2:] == address[2:]
