"""Many daemons in one process, whose clock jumps ahead whenever they and their brokers all wait.

It needs a network namespace of its own, in which each router has an address on the loopback device.
"""

import contextlib
import contextvars
import selectors
import socket
import subprocess
import time
from collections import Counter
from pathlib import Path
from typing import Any

ETH_P_IP = 0x0800
BROKER_PORT = 1883

router: contextvars.ContextVar[str] = contextvars.ContextVar("router")
"""The one whose daemon is running just now."""


class Air:
    """Counts the packets between two routers. Those to a router's own broker stay on its board."""

    def __init__(self, addresses: dict[str, str]) -> None:
        self._names = {socket.inet_aton(address): name for name, address in addresses.items()}
        self._tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ETH_P_IP))
        self._tap.setblocking(False)
        self._tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self.bytes: Counter[tuple[str, str]] = Counter()
        """By caller and called, both ways."""
        self._talked: set[int] = set()
        self._sockets: dict[int, int] = {}
        connect = socket.socket.connect

        def connect_from_own_address(tcp: socket.socket, address: Any) -> None:
            tcp.bind((addresses[router.get()], 0))
            self._sockets[tcp.getsockname()[1]] = tcp.fileno()
            connect(tcp, address)

        socket.socket.connect = connect_from_own_address

    def count(self) -> None:
        with contextlib.suppress(BlockingIOError):
            while packet := self._tap.recv(24):
                ends = self._names.get(packet[12:16]), self._names.get(packet[16:20])
                ports = int.from_bytes(packet[20:22]), int.from_bytes(packet[22:24])
                if ports[0] == BROKER_PORT:
                    ends, ports = ends[::-1], ports[::-1]
                if ends[0] and ends[1] and ends[0] != ends[1]:
                    self.bytes[ends[0], ends[1]] += int.from_bytes(packet[2:4])
                    self._talked.add(ports[0])

    def flush(self) -> None:
        """The kernel's delayed acknowledgements run on real time, and would miss the jump."""
        self.count()
        for port in self._talked:
            with (
                contextlib.suppress(OSError),
                socket.fromfd(self._sockets[port], socket.AF_INET, socket.SOCK_STREAM) as tcp,
            ):
                tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        self.count()
        self._talked.clear()

    def lost_none(self) -> bool:
        sol_packet, packet_statistics = 263, 6
        return not any(self._tap.getsockopt(sol_packet, packet_statistics, 8)[4:])


class FastForward(selectors.EpollSelector):
    """Make it before any library has taken a reference of its own to the clock."""

    def __init__(self, air: Air, brokers: dict[str, subprocess.Popen[bytes]]) -> None:
        super().__init__()
        self._air, self._brokers, self._skipped = air, brokers, 0.0
        self.least_jump = 0.0
        """Timers fire late by up to this much. That saves waking for each daemon's every second."""
        monotonic, clock_gettime = time.monotonic, time.clock_gettime
        time.monotonic = lambda: monotonic() + self._skipped
        time.clock_gettime = lambda clock: clock_gettime(clock) + self._skipped

    def select(self, timeout: float | None = None) -> Any:
        self._air.count()
        if (ready := super().select(0)) or not timeout:
            return ready
        while any(map(_is_running, self._brokers.values())):
            time.sleep(0.0002)
        if not (ready := super().select(0)):
            self._air.flush()
            self._skipped += max(timeout, self.least_jump)
        return ready


def _is_running(broker: subprocess.Popen[bytes]) -> bool:
    return Path(f"/proc/{broker.pid}/stat").read_bytes().rpartition(b") ")[2][:1] in b"RD"
