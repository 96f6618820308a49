"""A mesh of network namespaces whose links delay each packet, on a kernel with no netem.

Each router has a namespace, and each link is a pair of TUN devices with a thread that carries
packets between them. The kernel forwards from hop to hop. No device leads outside.
"""

import contextlib
import fcntl
import heapq
import itertools
import os
import select
import struct
import subprocess
import threading
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from pyroute2 import netns

from meshkey.controller.simulation.network import Network
from meshkey.controller.topology.costs import MS_AT_ONE_MBPS

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


def address(router: int) -> str:
    return f"192.0.2.{router + 1}"


class Wires:
    """A link delays each packet by `stretch` times its cost. `stack` takes everything down."""

    def __init__(self, network: Network, stack: contextlib.ExitStack) -> None:
        self.stretch = 0.0
        self.packet_sizes: Counter[int] = Counter()
        routers = range(len(network.names))
        self._namespaces = [f"meshkey-{os.getpid()}-{each}" for each in routers]
        next_hops = [
            {to: network.routes(each, to)[0][1] for to in routers if to != each} for each in routers
        ]
        links = {(each, peer) for each in routers for peer in next_hops[each].values()}
        links |= {(peer, each) for each, peer in links}
        devices = {}
        for router, name in enumerate(self._namespaces):
            subprocess.run(["ip", "netns", "add", name], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", name])
            with self.inside(router):
                peers = [peer for each, peer in links if each == router]
                for peer in peers:
                    devices[router, peer] = _open_tun(f"to{peer}")
                    stack.callback(os.close, devices[router, peer])
                _configure(router, peers, next_hops[router])
        # A device -> the one at the link's other end, and the link's cost in seconds.
        self._ends = {
            device: (devices[peer, each], MS_AT_ONE_MBPS / network.rates[each][peer] / 1000)
            for (each, peer), device in devices.items()
        }
        self._stop = threading.Event()
        thread = threading.Thread(target=self._carry)
        thread.start()
        stack.callback(thread.join)
        stack.callback(self._stop.set)

    @contextlib.contextmanager
    def inside(self, router: int) -> Iterator[None]:
        """Sockets opened and processes started in here belong to that router."""
        netns.pushns(self._namespaces[router])
        try:
            yield
        finally:
            netns.popns()

    def _carry(self) -> None:
        due: list[tuple[float, int, int, bytes]] = []
        serial = itertools.count()
        while not self._stop.is_set():
            wait = max(0.0, due[0][0] - time.monotonic()) if due else 0.1
            # Unlike epoll, select does not round its timeout up to a millisecond.
            for device in select.select(self._ends, [], [], wait)[0]:
                packet, (other, cost) = os.read(device, 2048), self._ends[device]
                self.packet_sizes[len(packet)] += 1
                arrival = time.monotonic() + self.stretch * cost
                heapq.heappush(due, (arrival, next(serial), other, packet))
            while due and due[0][0] <= time.monotonic():
                os.write(*heapq.heappop(due)[2:])


def _open_tun(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN | IFF_NO_PI))
    return device


def _configure(router: int, peers: list[int], next_hops: dict[int, int]) -> None:
    settings = Path("/proc/sys/net/ipv4")
    (settings / "ip_forward").write_text("1")
    # Of equally short routes, the way back need not be the way there.
    for each in settings.glob("conf/*/rp_filter"):
        each.write_text("0")
    commands = [
        "link set lo up",
        f"address add {address(router)}/32 dev lo",
        *(f"link set to{peer} up" for peer in peers),
        *(f"route add {address(to)} dev to{peer}" for to, peer in next_hops.items()),
    ]
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)
