"""How long packets take to cross a mesh.

`SharedChannel` is carrier sensing without collisions. A router that has a frame to send backs off
for a random time, which runs only while it hears no sender, and then holds the air for the frame
and its acknowledgement. Backoffs and the gaps in background traffic are exponential, so neither
needs a timer: one draw says when the next of them all ends, and a second says whose it was.

`IdealChannel` is the planner's picture, in which no packet ever waits for another.
"""

import heapq
import itertools
import math
import random
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

from .network import Network, Route

# Bytes. 802.11s: MAC header 32, mesh control 6, CCMP 16, LLC 8, checksum 4.
_LINK_HEADERS = 66
# MQTT's PUBLISH with a topic that names two routers 32, TLS 1.3 22, TCP with timestamps 32, IP 20.
MESSAGE_HEADERS = 32 + 22 + 32 + 20 + _LINK_HEADERS
# The paper's background packet, with UDP 8 and IP 20.
UDP_PAYLOAD = 1000
UDP_FRAME = UDP_PAYLOAD + 8 + 20 + _LINK_HEADERS
# 802.11a, in µs: DIFS 34, preamble 20, SIFS 16, and an acknowledgement at 24 Mbit/s 28.
FRAME_SECONDS = 98e-6
# Half of the smallest contention window, in slots of 9 µs: 15, and 3 for the highest priority.
BACKOFF_SECONDS, URGENT_BACKOFF_SECONDS = 67.5e-6, 13.5e-6
# Background packets past this many in one router's queue are dropped.
QUEUE_PACKETS = 50


@dataclass(slots=True)
class Packet:
    route: Route
    payload: bytes
    is_answer: bool = False
    hop: int = 0


class Channel(Protocol):
    now: float

    def send(self, packet: Packet) -> None: ...

    def receive(self, until: float) -> Packet | None:
        """Run until a packet reaches the end of its route, or else until the time `until`."""

    def clear(self) -> None:
        """Forget the packets that are on their way."""


def sending_seconds(size: int, mbps: float) -> float:
    return size * 8e-6 / mbps


class IdealChannel:
    """Links that never contend, as the planner assumes."""

    def __init__(self, network: Network) -> None:
        self.now = 0.0
        self._rates = network.rates
        self._due: list[tuple[float, int, Packet]] = []
        self._serial = itertools.count()

    def send(self, packet: Packet) -> None:
        size, links = len(packet.payload) + MESSAGE_HEADERS, itertools.pairwise(packet.route)
        seconds = sum(sending_seconds(size, self._rates[a][b]) for a, b in links)
        heapq.heappush(self._due, (self.now + seconds, next(self._serial), packet))

    def receive(self, until: float) -> Packet | None:
        if self._due and self._due[0][0] <= until:
            self.now, _, packet = heapq.heappop(self._due)
            return packet
        self.now = until
        return None

    def clear(self) -> None:
        self._due.clear()


class SharedChannel:
    """Each of `flows`, sender to neighbour, offers `load_mbps` of UDP.

    The exchange has the highest priority, as in the paper: its packets go before their router's
    background traffic, and back off for less time.
    """

    def __init__(
        self, network: Network, flows: Mapping[int, int], load_mbps: float, rng: random.Random
    ) -> None:
        self.now = 0.0
        self._network, self._flows, self._sources, self._rng = network, flows, list(flows), rng
        self._packets_per_second = load_mbps * 1e6 / (8 * UDP_PAYLOAD)
        self._queues: list[deque[Packet]] = [deque() for _ in network.names]
        self._backlog = [0] * len(network.names)
        self._arrived: deque[Packet] = deque()
        # A heap of (end, sender, receiver, who is kept quiet, packet or None for background).
        self._on_air: list[tuple[float, int, int, int, Packet | None]] = []
        # Sets of routers: those with packets of the exchange, and with background packets.
        self._urgent = self._backlogged = 0
        # Those that must wait for a frame to end, and those that are sending or receiving one.
        self._quiet = self._engaged = 0
        self._offered = 0
        self.carried = [0] * len(network.names)

    @property
    def share_carried(self) -> float | None:
        """Of the background packets offered so far."""
        return sum(self.carried) / self._offered if self._offered else None

    def send(self, packet: Packet) -> None:
        if packet.hop == len(packet.route) - 1:
            self._arrived.append(packet)
        else:
            self._queues[packet.route[packet.hop]].append(packet)
            self._urgent |= 1 << packet.route[packet.hop]

    def receive(self, until: float) -> Packet | None:
        draw, on_air = self._rng.random, self._on_air
        arrivals = self._packets_per_second * len(self._sources)
        while not self._arrived:
            urgent = self._urgent & ~self._quiet
            others = self._backlogged & ~(self._quiet | urgent)
            background = arrivals + others.bit_count() / BACKOFF_SECONDS
            rate = background + urgent.bit_count() / URGENT_BACKOFF_SECONDS
            then = self.now - math.log(1 - draw()) / rate if rate else math.inf
            if on_air and on_air[0][0] <= then and on_air[0][0] <= until:
                self._end_frame()
                continue
            if then > until:
                self.now = until
                return None
            self.now, whose = then, draw() * rate
            if whose < arrivals:
                self._offer(self._sources[int(draw() * len(self._sources))])
            else:
                self._start_frame(_member(others if whose < background else urgent, draw()))
        return self._arrived.popleft()

    def clear(self) -> None:
        self._arrived.clear()
        for queue in filter(None, self._queues):
            queue.clear()
        self._on_air[:] = sorted(each for each in self._on_air if each[4] is None)
        self._urgent = self._engaged = self._quiet = 0
        for _, sender, receiver, silenced, _ in self._on_air:
            self._engaged |= 1 << sender | 1 << receiver
            self._quiet |= silenced

    def _offer(self, sender: int) -> None:
        self._offered += 1
        if self._backlog[sender] < QUEUE_PACKETS:
            self._backlog[sender] += 1
            self._backlogged |= 1 << sender

    def _start_frame(self, sender: int) -> None:
        queue = self._queues[sender]
        receiver = queue[0].route[queue[0].hop + 1] if queue else self._flows[sender]
        if self._engaged >> receiver & 1:
            self._quiet |= 1 << sender  # its receiver is busy with a hidden router
            return
        if queue:
            packet = queue.popleft()
            size = len(packet.payload) + MESSAGE_HEADERS
            if not queue:
                self._urgent ^= 1 << sender
        else:
            packet, size = None, UDP_FRAME
            self._backlog[sender] -= 1
            if not self._backlog[sender]:
                self._backlogged ^= 1 << sender
        seconds = FRAME_SECONDS + sending_seconds(size, self._network.rates[sender][receiver])
        silenced = self._network.senses[sender] | 1 << receiver
        heapq.heappush(self._on_air, (self.now + seconds, sender, receiver, silenced, packet))
        self._engaged |= 1 << sender | 1 << receiver
        self._quiet |= silenced

    def _end_frame(self) -> None:
        self.now, sender, receiver, _, packet = heapq.heappop(self._on_air)
        self._engaged ^= 1 << sender | 1 << receiver
        quiet = 0
        for frame in self._on_air:
            quiet |= frame[3]
        self._quiet = quiet
        if packet is None:
            self.carried[sender] += 1
        else:
            packet.hop += 1
            self.send(packet)


def disjoint_flows(network: Network, rng: random.Random) -> dict[int, int]:
    """In random order, each router that is in no flow yet sends to its fastest free neighbour."""
    flows: dict[int, int] = {}
    taken: set[int] = set()
    for sender in rng.sample(range(len(network.names)), len(network.names)):
        rates = network.rates[sender]
        if sender not in taken and (free := sorted(rates.keys() - taken)):
            rng.shuffle(free)
            flows[sender] = max(free, key=rates.__getitem__)
            taken |= {sender, flows[sender]}
    return flows


def _member(routers: int, share: float) -> int:
    """The router that is `share` of the way through a set."""
    for _ in range(int(share * routers.bit_count())):
        routers &= routers - 1
    return (routers & -routers).bit_length() - 1
