"""A mesh of real daemons and brokers on 127.0.0.1."""

import contextlib
import itertools
import re
import secrets
import signal
import socket
import subprocess
import sys
from pathlib import Path

import networkx as nx

from ...crypto.identity import is_router_name
from ...host.bundle import CONFIG_FILE
from ...host.errors import InputError
from ...protocol.wire.manifest import Schedule
from ..mesh.enrolment import enrol
from ..mesh.inventory import Inventory
from ..placement import largest_component
from ..topology.costs import MS_AT_ONE_MBPS
from ..topology.formats import read_topology
from ..topology.generate import random_mesh

HOST = "127.0.0.1"
MAX_ROUTERS = 64

Rates = dict[str, dict[str, float]]


def demo_rates(routers: int, topology: Path | None, least: int) -> Rates:
    """Each router's peers and rates. Of a larger map, a connected part is taken."""
    graph = read_topology(topology) if topology else random_mesh(routers, seed=1)
    component = largest_component(graph)
    if len(component) < least:
        raise InputError(f"the demo needs {least} connected routers; the map has {len(component)}")
    chosen = list(itertools.islice(nx.bfs_tree(graph, component[0]), routers))
    names = {each: re.sub(r"[^A-Za-z0-9._-]", "-", each) for each in chosen}
    if len(set(names.values())) < len(chosen) or not all(map(is_router_name, names.values())):
        names = {each: f"r{number:02}" for number, each in enumerate(chosen, 1)}
    return {
        names[each]: {
            names[peer]: min(max(MS_AT_ONE_MBPS / link["cost"], 1e-6), 1e7)
            for peer, link in graph[each].items()
            if peer in names
        }
        for each in chosen
    }


class LoopbackMesh:
    """Enrols the routers. They run from `start` until `stop` or `close`."""

    def __init__(self, folder: Path, rates: Rates, schedule: Schedule) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.inventory = Inventory.create(folder, schedule, secrets.token_hex(32).encode())
        self.names: list[str] = []
        self.daemons: dict[str, subprocess.Popen[bytes]] = {}
        self.brokers: dict[str, subprocess.Popen[bytes]] = {}
        # A port that is bound but not listening is kept from others, and still open to our servers.
        self._reserved: list[socket.socket] = []
        self._metrics_ports: dict[str, int] = {}
        for name in sorted(rates):
            self.add(name, rates[name])

    def add(self, name: str, rates: dict[str, float]) -> None:
        port, self._metrics_ports[name] = self._reserve_port(), self._reserve_port()
        with Inventory.changing(self.inventory.folder) as self.inventory:
            enrol(self.inventory, name, HOST, port, self.config(name).parent, request=None)
        links = "".join(
            f'\n[[link]]\npeer = "{peer}"\nrate_mbps = {rate!r}\n' for peer, rate in rates.items()
        )
        self.config(name).write_text(
            f'state_dir = "state"\n\n[broker]\nlisten = "{HOST}"\nport = {port}\n\n'
            f"[metrics]\nport = {self._metrics_ports[name]}\n\n[radio]\ninterfaces = []\n\n"
            f'[[backend]]\ntype = "file"\npath = "backbone.key"\n{links}'
        )
        self.names.append(name)

    def config(self, name: str) -> Path:
        return self.inventory.folder / "routers" / name / CONFIG_FILE

    def metrics_url(self, name: str) -> str:
        return f"http://{HOST}:{self._metrics_ports[name]}/metrics"

    def start(self, name: str) -> None:
        """Start whichever of the router's two processes is not running."""
        for running, log, words in (
            (self.brokers, "broker.log", ["broker"]),
            (self.daemons, "meshkeyd.log", []),
        ):
            if name not in running or running[name].poll() is not None:
                program = [sys.executable, "-m", "meshkey.agent", "--config", self.config(name)]
                with self.config(name).with_name(log).open("ab") as file:
                    running[name] = subprocess.Popen(
                        [*map(str, program), *words],
                        stdin=subprocess.DEVNULL,
                        stdout=file,
                        stderr=file,
                    )

    def stop(self, name: str) -> None:
        """As a power cut would."""
        for process in (self.daemons[name], self.brokers[name]):
            process.kill()
            process.wait()

    def close(self) -> None:
        # A second Ctrl-C must not cut the clean-up short.
        signals = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        with contextlib.ExitStack() as stack:
            for each in signals:
                stack.callback(signal.signal, each, signal.signal(each, signal.SIG_IGN))
            processes = [*self.daemons.values(), *self.brokers.values()]
            for process in processes:
                process.kill()
            for process in processes:
                process.wait()
            for reserved in self._reserved:
                reserved.close()

    def _reserve_port(self) -> int:
        reserved = socket.socket()
        self._reserved.append(reserved)
        reserved.bind((HOST, 0))
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        return int(reserved.getsockname()[1])
