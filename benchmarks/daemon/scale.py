"""A mesh of thousands of enrolled routers, against real cores, brokers and commands.

The generic routers are guests, many to a process, and a hundred share a broker. They are keyed from
a cold start, answer `status` and `apply`, fetch the next session, lose two cores, and follow a
`revoke`. The figures of each size go to build/bench-scale.json, with the last over the first.
"""

import asyncio
import contextlib
import json
import math
import multiprocessing
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from meshkey.agent.config import load_credentials
from meshkey.controller.demo.loopback import HOST, LoopbackMesh
from meshkey.controller.mesh.state import Enrolled
from meshkey.host.files import allow_many_files
from meshkey.protocol.wire.links import Link, Links
from meshkey.protocol.wire.manifest import Schedule

from .rig import Guest, cpu_seconds, issue, resident_mb, running_mesh

# A guest has up to seven connections, and a process may often open no more than 20,000 files.
PER_PROCESS, PER_BROKER = 2500, 100
# More at once would wait for their shared processor until their handshakes timed out.
BOOTING_PER_PROCESS = 100
# The session is as long as it must be for the commands to end before its lead begins.
SESSION_SECONDS_PER_ROUTER = 0.08
GIVE_UP_SECONDS = 900
RESULTS = Path("build/bench-scale.json")


def _name(number: int) -> str:
    return f"g{number:05}"


def _links(number: int, cores: list[str]) -> Links:
    """The guests of one broker form a chain, which hangs on one of the cores."""
    peer = _name(number - 1) if number % PER_BROKER else cores[number // PER_BROKER % len(cores)]
    return Links(links=(Link(peer, 24),))


def _crowd(folder: Path, ports: dict[int, int], cores: list[str], orders: Connection) -> None:
    """Sets its guests up, boots them on the first order, and answers each with what they hold."""

    turns = asyncio.Semaphore(BOOTING_PER_PROCESS)

    async def boot(guest: Guest) -> None:
        async with turns:
            await guest.fetch()

    async def main() -> None:
        guests, inboxes, ordered = [], [], asyncio.Event()
        for number, port in ports.items():
            guest = Guest(folder / _name(number), partial(_links, number, cores))
            inboxes.append(guest.dialer.open_inbox((HOST, port), guest.serve))
            guests.append(guest)
            await asyncio.sleep(0.001)
        while not all(each.in_session for each in inboxes):
            await asyncio.sleep(0.1)
        orders.send(None)
        orders.recv()
        fetches = [asyncio.ensure_future(boot(guest)) for guest in guests]
        asyncio.get_running_loop().add_reader(orders, ordered.set)
        while await ordered.wait():
            ordered.clear()
            if orders.poll() and orders.recv():
                rotations = [guest.router._rotation for guest in guests]
                orders.send(Counter(tuple(each.newest or ()) for each in rotations))
        await asyncio.wait(fetches)

    allow_many_files()
    asyncio.run(main())


class Town:
    """Enrols the guests, and runs their brokers and their processes."""

    def __init__(self, mesh: LoopbackMesh, guests: int, stack: contextlib.ExitStack) -> None:
        self._mesh, self._stack = mesh, stack
        hubs = [self._start_broker(f"hub{n}") for n in range(math.ceil(guests / PER_BROKER))]
        ports = {number: hubs[number // PER_BROKER] for number in range(guests)}
        lines = {
            _name(number): Enrolled(HOST, port, load_credentials(folder)[0].public_key)
            for number, port in ports.items()
            for folder in [issue(mesh, _name(number))]
        }
        mesh.inventory.update(routers=mesh.inventory.state.routers | lines)
        crowds = max(os.cpu_count() or 1, math.ceil(guests / PER_PROCESS))
        self._crowds = [
            self._start_crowd(dict([*ports.items()][at::crowds])) for at in range(crowds)
        ]
        for each in self._crowds:
            each.recv()

    def boot(self) -> None:
        for each in self._crowds:
            each.send(True)

    def until_all(self, hold: Callable[[tuple[int, ...]], bool], but: int = 0) -> None:
        """`hold` is given a guest's newest session, as its generation and its number."""
        deadline = time.monotonic() + GIVE_UP_SECONDS
        while True:
            for each in self._crowds:
                each.send(True)
            newest = sum((each.recv() for each in self._crowds), Counter())
            if (lacking := sum(count for slot, count in newest.items() if not hold(slot))) <= but:
                return
            assert time.monotonic() < deadline, f"{lacking} routers have failed"
            time.sleep(0.2)

    def command(self, *words: str) -> tuple[dict[str, float], Any]:
        """What the whole command took, and what it printed."""
        program = [Path(sys.executable).with_name("meshkey"), "--dir", self._mesh.inventory.folder]
        line, started = [*program, *words, "--timeout", "30", "--json"], time.perf_counter()
        with tempfile.TemporaryFile() as printed:
            process = subprocess.Popen(line, stdout=printed, stderr=subprocess.DEVNULL)
            cpu = peak_mb = 0.0
            while process.poll() is None:  # What `wait4` reports would include our own memory.
                with contextlib.suppress(OSError, IndexError):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peak_mb = int(status.split("VmHWM:")[1].split()[0]) / 1024
                    cpu = cpu_seconds(process.pid)
                time.sleep(0.02)
            assert not process.returncode, f"{words[0]} has failed"
            printed.seek(0)
            return {
                f"{words[0]}_seconds": time.perf_counter() - started,
                f"{words[0]}_cpu_seconds": cpu,
                f"{words[0]}_rss_mb": peak_mb,
            }, json.load(printed)

    def _start_broker(self, name: str) -> int:
        with socket.create_server((HOST, 0)) as free:
            port: int = free.getsockname()[1]
        config = issue(self._mesh, name) / "meshkeyd.toml"
        config.write_text(f'state_dir = "state"\n[broker]\nlisten = "{HOST}"\nport = {port}\n')
        program = [sys.executable, "-m", "meshkey.agent", "--config", config, "broker"]
        process = subprocess.Popen(program, stderr=subprocess.DEVNULL)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return port

    def _start_crowd(self, ports: dict[int, int]) -> Connection:
        spawn, folder = multiprocessing.get_context("spawn"), self._mesh.inventory.folder / "guests"
        ours, theirs = spawn.Pipe()
        process = spawn.Process(target=_crowd, args=(folder, ports, self._mesh.names, theirs))
        process.start()
        theirs.close()
        self._stack.callback(process.join)
        self._stack.callback(process.kill)
        return ours


def measure(routers: int) -> dict[str, float]:
    found: dict[str, float] = {}

    def note(figures: dict[str, float]) -> None:
        found.update(figures)
        for key, value in figures.items():
            print(f"  {key:32}{value:>10.1f}", flush=True)

    session = 60 + SESSION_SECONDS_PER_ROUTER * routers
    with running_mesh(5, (5, 3), Schedule(session / 4, 4)) as mesh, contextlib.ExitStack() as stack:
        town, started = Town(mesh, routers - 5, stack), time.perf_counter()
        town.boot()
        town.until_all(bool)
        note({"cold_start_seconds": time.perf_counter() - started})
        note({"core_rss_mb": max(resident_mb(each.pid) for each in mesh.daemons.values())})
        note({"broker_rss_mb": max(resident_mb(each.pid) for each in mesh.brokers.values())})
        figures, status = town.command("status", "--fail-on", "never")
        note(figures | {"status_silent": sum(not each["reachable"] for each in status["routers"])})
        figures, applied = town.command("apply", "--yes")
        note(figures | {"apply_unconfirmed": len(applied["unconfirmed"])})
        seen = max(each["session"] or 0 for each in status["routers"])
        town.until_all(lambda slot: slot > (1, seen))
        for name in mesh.names[:2]:
            mesh.stop(name)
        figures, revoked = town.command("revoke", _name(PER_BROKER - 1), "--grace", "0", "--yes")
        note(figures | {"revoke_unconfirmed": len({*revoked["unconfirmed"]} - {*mesh.names[:2]})})
        town.until_all(lambda slot: slot[:1] == (2,), but=1)
    return found


def main() -> None:
    results = {}
    for routers in sys.argv[1:]:
        print(f"{routers} routers", flush=True)
        results[routers] = measure(int(routers))
    small, large = results[sys.argv[1]], results[sys.argv[-1]]
    results["growth"] = {
        key: large[key] / small[key] for key in small if key.endswith(("seconds", "mb"))
    }
    print("the last over the first")
    for key, value in results["growth"].items():
        print(f"  {key:32}{value:>10.1f}")
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
