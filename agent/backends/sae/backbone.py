"""Keeps a mesh interface on the current key, and peered with every neighbour that has it too.

A new password expels nobody, since links that are up stay up. So a switch leaves the mesh and joins
it again. The key's fingerprint is left in the network's `id_str`: a wpa_supplicant that has
restarted lacks it, and a meshkeyd that has restarted finds it and disturbs no link.

wpa_supplicant blocks a neighbour after four failed handshakes, and then ignores it even when it
comes back with the right key. So a handshake that has stalled is started afresh, which touches no
other link. Only a router with no link to lose goes as far as joining again.

A station that the guard has blocked in the kernel is still a peer to wpa_supplicant. So its
handshake is never started afresh, which would undo the block.
"""

import asyncio
import logging
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from ....protocol.keyring import Key
from ... import clock
from ...radio.turns import TURNS, rest_after
from .addresses import Addresses
from .control import Supplicant, number
from .metrics import SaeMetrics

MESH_MODE = "5"
MAX_STATIONS = 256  # wpa_supplicant's own limit on peer links is 255
# How long a join is watched, so that what it deleted is put back at once, and how closely.
JOIN_SECONDS, JOIN_POLL_SECONDS = 2.0, 0.025
# A dead peer stays listed for minutes, but a live one is heard with every beacon.
SILENT_MILLISECONDS = 10_000
# How long a router without peers waits to join again, in units of `recover_seconds`. The wait
# doubles, so that it comes to outlast a radar check.
ALONE_WAITS = (4, 128)

_MAC = re.compile(r"[0-9a-f]{2}(:[0-9a-f]{2}){5}")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Neighbours:
    peered: bool = False
    cut_off: bool = False
    """For `recover_seconds` there has been no link at all, or none to a neighbour in range.

    Some links prove little: a whole branch can be stranded on the same old key.
    """
    peers: frozenset[str] = field(default=frozenset(), compare=False)
    stalled: frozenset[str] = field(default=frozenset(), compare=False)


class Backbone:
    """One mesh interface under wpa_supplicant."""

    def __init__(self, supplicant: Supplicant, recover_seconds: float, metrics: SaeMetrics) -> None:
        self._supplicant, self._patience, self._metrics = supplicant, recover_seconds, metrics
        self._starting = False
        self._peers_by_itself = False  # not known at first: a restart of a handshake may break off
        self._peers: frozenset[str] = frozenset()
        self._awaited: frozenset[str] = frozenset()
        self._stalled: frozenset[str] = frozenset()
        self._retry_at: dict[str, float] = {}
        self._alone_since: float | None = None
        self._alone_waits = ALONE_WAITS[0]
        self._joined_at = self._looked_at = self._look_at = -math.inf
        self.addresses = Addresses(supplicant.interface)
        self.established: frozenset[str] = frozenset()
        """All that have completed SAE since the last join, the silent and the barred too."""
        self.barred: frozenset[str] = frozenset()
        """The addresses of revoked routers, which are neither peers nor missed."""

    async def tend(
        self, key: Key | None, now: float, may_ask: Callable[[], bool] = lambda: True
    ) -> Neighbours:
        """Call at each new key and every few seconds. With no key, the mesh is only watched.

        `may_ask` says whether the driver may be asked about one more station just now.
        """
        supplicant = self._supplicant
        status = await supplicant.status()
        if status.get("wpa_state") == "INTERFACE_DISABLED":
            self._starting = False
            raise supplicant.error("the interface is down")
        up = status.get("wpa_state") == "COMPLETED"
        if key and not (up and status.get("id_str") == _mark(key)):
            network = await self._network()
            marked = await supplicant.ask("GET_NETWORK", network, "id_str") == f'"{_mark(key)}"'
            if not (marked and self._starting):
                self._alone_waits = ALONE_WAITS[0]
                await self._join(network, key, "down" if marked else "key", now)
                return Neighbours()
        if key and not self._peers_by_itself:
            await self._let_it_peer(await self._network())
        self._starting &= not up
        if up:
            await self.addresses.put_back()
        if now >= self._look_at and (stations := await self._stations(now, may_ask)) is not None:
            await self._look_around(stations, now)
        if key and self._looked_at == now and self._alone_for() and self._rejoin_due(now):
            self._alone_waits = min(2 * self._alone_waits, ALONE_WAITS[1])
            await self._join(await self._network(), key, "alone", now)
        stalled = self._stalled - self.barred
        cut_off = bool(stalled) or self._alone_for() >= self._patience
        return Neighbours(bool(self._peers), cut_off, self._peers, stalled)

    def problem(self, now: float) -> str | None:
        if self._alone_for() < self._patience:
            return None
        if self._starting and now - self._joined_at >= self._patience:
            return f"{self._supplicant.interface}: the mesh is not up; wpa_supplicant logs why"
        why = f"; {len(self._stalled)} in range may have another key" if self._stalled else ""
        return f"{self._supplicant.interface}: no peers{why}"

    def _alone_for(self) -> float:
        return 0.0 if self._alone_since is None else self._looked_at - self._alone_since

    def _rejoin_due(self, now: float) -> bool:
        waited = min(self._alone_for(), now - self._joined_at)
        return waited >= self._alone_waits * self._patience

    async def _network(self) -> str:
        network, _ = await self._supplicant.only_network(MESH_MODE)
        if await self._supplicant.ask("GET_NETWORK", network, "key_mgmt") != "SAE":
            raise self._supplicant.error("the mesh would ignore its key: set key_mgmt=SAE")
        return network

    async def _join(self, network: str, key: Key, reason: str, now: float) -> None:
        order = self._supplicant.order
        self._starting = False
        # In hex, a password needs no quoting.
        await order("SET_NETWORK", network, "sae_password", key.password.encode().hex())
        await self._let_it_peer(network)
        await self.addresses.note()
        await order("MESH_GROUP_REMOVE", self._supplicant.interface)
        # Only now, so that the mark is never on a mesh that still runs on the old key.
        await order("SET_NETWORK", network, "id_str", f'"{_mark(key)}"')
        await order("MESH_GROUP_ADD", network)
        self._starting, self._joined_at = True, now
        self._awaited, self._peers, self.established = self._peers, frozenset(), frozenset()
        self._retry_at.clear()
        self._metrics.joined(reason)
        for _ in range(round(JOIN_SECONDS / JOIN_POLL_SECONDS) if self.addresses.noted else 0):
            await asyncio.sleep(JOIN_POLL_SECONDS)
            if (await self._supplicant.status()).get("wpa_state") == "COMPLETED":
                await self.addresses.put_back()
                break

    async def _stations(
        self, now: float, may_ask: Callable[[], bool]
    ) -> dict[str, dict[str, str]] | None:
        """By MAC address, or None if broken off. One that leaves during the walk ends it early."""
        found: dict[str, dict[str, str]] = {}
        mac, spent = None, 0.0
        for _ in range(MAX_STATIONS):
            if not may_ask():
                return None
            began = clock.now()
            station = await self._supplicant.station_after(mac)
            spent += TURNS.asked(began, clock.now())
            if station is None:
                break
            mac = station[0]
            found[mac] = station[1]
        self._look_at = now + spent + rest_after(spent)
        return found

    async def _look_around(self, stations: dict[str, dict[str, str]], now: float) -> None:
        self._looked_at = now
        # wpa_supplicant goes on listing a station that the kernel has dropped, without a time.
        self.established = frozenset(
            mac
            for mac, station in stations.items()
            if "[ASSOC]" in station.get("flags", "") and "inactive_msec" in station
            if _MAC.fullmatch(mac)
        )
        heard = {
            mac
            for mac, station in stations.items()
            if number(station.get("inactive_msec", ""), SILENT_MILLISECONDS) < SILENT_MILLISECONDS
        }
        self._peers = (self.established & heard) - self.barred
        self._retry_at = {
            mac: self._retry_at.get(mac, now + self._patience) for mac in heard - self.established
        }
        due = sorted(mac for mac, retry_at in self._retry_at.items() if retry_at <= now)
        self._stalled = self._stalled.intersection(self._retry_at).union(due)
        if self._peers:
            self._alone_since, self._alone_waits = None, ALONE_WAITS[0]
        elif self._alone_since is None:
            self._alone_since = now
        self._awaited -= self._peers | self.barred
        if self._awaited and now - self._joined_at >= self._patience:
            missing, self._awaited = ", ".join(sorted(self._awaited)), frozenset()
            log.warning("%s: not back after the switch: %s", self._supplicant.interface, missing)
        self._metrics.show(len(self._peers), len(self._stalled))
        for mac in due:
            self._retry_at[mac] = now + self._patience
            await self._restart_handshake(mac)

    async def _restart_handshake(self, mac: str) -> None:
        """Either step may be refused, when the neighbour has just left or is in mid-handshake."""
        supplicant, network = self._supplicant, await self._network()
        await supplicant.ask("MESH_PEER_REMOVE", mac)  # lifts a block, and then only listens
        self._peers_by_itself = False
        await supplicant.order("SET_NETWORK", network, "no_auto_peer", "1")  # or it would not add
        await supplicant.ask("MESH_PEER_ADD", mac)
        await self._let_it_peer(network)
        self._metrics.handshakes.inc()

    async def _let_it_peer(self, network: str) -> None:
        await self._supplicant.order("SET_NETWORK", network, "no_auto_peer", "0")
        self._peers_by_itself = True


def _mark(key: Key) -> str:
    return f"meshkey-{key.fingerprint}"
