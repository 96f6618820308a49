"""A day in a mesh of twelve routers, with every IP packet between them counted.

Each router has a real mosquitto and the whole daemon, on the default schedule. The day begins with
a boot of all routers. The brokers of two cores restart at noon, and the next session is fetched
shortly before the end. This file runs under either release, so it uses only what both have.
"""

import asyncio
import contextlib
import json
import logging
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Collection
from pathlib import Path
from statistics import fmean

from .fast_forward import BROKER_PORT, Air, FastForward, router

HOUR, STEP_SECONDS = 3600, 10.0
IDLE_HOURS = (2, 12)
BIN = Path(sys.executable).parent
# A grid of four by three, so that a router has two to four neighbours.
PLACES = {f"r{3 * x + y + 1:02}": (x, y) for x in range(4) for y in range(3)}
ADDRESSES = {name: f"127.0.1.{number}" for number, name in enumerate(PLACES, 1)}
CORES = ("r02", "r04", "r06", "r08", "r11")
GENERIC = [name for name in PLACES if name not in CORES]


class Mesh:
    """Enrols the routers, starts their brokers, and sets the service up by the usual commands."""

    def __init__(self, folder: Path, stack: contextlib.ExitStack) -> None:
        self._folder, self._stack = folder, stack
        self.brokers: dict[str, subprocess.Popen[bytes]] = {}
        self._command("init")
        for name, (x, y) in PLACES.items():
            address = ADDRESSES[name]
            self._command("enroll", name, "--host", address, "--out", str(folder / name))
            near = [each for each, (u, v) in PLACES.items() if abs(u - x) + abs(v - y) == 1]
            self.config(name).write_text(
                f'state_dir = "state"\n[radio]\ninterfaces = []\n[metrics]\nhost = "{address}"\n'
                f'[broker]\nhost = "{address}"\nlisten = "{address}"\nport = {BROKER_PORT}\n'
                + "".join(f'[[link]]\npeer = "{each}"\nrate_mbps = 24\n' for each in near)
            )
            self.start_broker(name)
        daemons = [self._start(name) for name in PLACES]
        self._command(
            "apply", "--place", ",".join(CORES), "--grace", "0", "--timeout", "60", "--yes"
        )
        for each in daemons:
            each.terminate()
            each.wait()

    def config(self, name: str) -> Path:
        return self._folder / name / "meshkeyd.toml"

    def start_broker(self, name: str) -> None:
        if broker := self.brokers.get(name):
            broker.terminate()
            broker.wait()
        self.brokers[name] = self._start(name, "broker")

    def _start(self, name: str, *words: str) -> subprocess.Popen[bytes]:
        program = [BIN / "meshkeyd", "--config", self.config(name), *words]
        process = subprocess.Popen(program, stderr=subprocess.DEVNULL)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def _command(self, *words: str) -> None:
        program = [BIN / "meshkey", "--dir", self._folder / "controller", *words]
        done = subprocess.run(program, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        assert not done.returncode, done.stderr


class Fetches(logging.Handler):
    """Notes which routers have just got a session."""

    def __init__(self) -> None:
        super().__init__()
        self.routers: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage().startswith("got a session"):
            self.routers.add(router.get())


def _of(names: Collection[str], traffic: Counter[tuple[str, str]]) -> float:
    """The mean of all that these routers sent and received, whoever called."""
    return fmean(sum(size for ends, size in traffic.items() if name in ends) for name in names)


async def _live(mesh: Mesh, air: Air, clock: FastForward) -> dict[str, float]:
    from meshkey.agent import clock as boot  # only now that the clock is ours
    from meshkey.agent.config import load_config
    from meshkey.agent.daemon import Daemon

    async def run_until(hour: float) -> None:
        """Closely for a minute, while connections are made, and then in steps."""
        clock.least_jump = 0.0
        await asyncio.sleep(60)
        clock.least_jump = STEP_SECONDS
        await asyncio.sleep(began + hour * HOUR - time.monotonic())

    boot.boot_id, began, daemons = lambda: "another", time.monotonic(), []
    logging.basicConfig(level=logging.INFO, handlers=[fetches := Fetches()])
    for name in PLACES:
        router.set(name)
        daemon = Daemon(load_config(mesh.config(name)), mesh.config(name).parent)
        daemons.append(asyncio.create_task(daemon.run()))
    await run_until(IDLE_HOURS[0])
    before = air.bytes.copy()
    await run_until(IDLE_HOURS[1])
    idle = _of(GENERIC, air.bytes - before) / (HOUR * (IDLE_HOURS[1] - IDLE_HOURS[0]))
    for name in CORES[:2]:
        mesh.start_broker(name)
    await run_until(23)
    fetched: dict[str, int] = {}
    while time.monotonic() < began + 24 * HOUR:
        before, fetches.routers = air.bytes.copy(), set()
        await asyncio.sleep(1)
        spent = air.bytes - before
        fetched |= {name: sum(spent[name, core] for core in CORES) for name in fetches.routers}
    assert air.lost_none()
    assert not any(each.done() for each in daemons)
    return {
        "exchange_ip_bytes": fmean(fetched[name] for name in GENERIC),
        "idle_ip_bytes_per_second": idle,
        "day_ip_bytes": _of(GENERIC, air.bytes),
        "core_day_ip_bytes": _of(CORES, air.bytes),
    }


def main() -> None:
    subprocess.run(["ip", "link", "set", "lo", "up", "mtu", "1500"], check=True)
    with (
        tempfile.TemporaryDirectory(prefix="meshkey-day-") as folder,
        contextlib.ExitStack() as stack,
    ):
        mesh = Mesh(Path(folder), stack)
        clock = FastForward(air := Air(ADDRESSES), mesh.brokers)
        print(
            json.dumps(asyncio.SelectorEventLoop(clock).run_until_complete(_live(mesh, air, clock)))
        )


if __name__ == "__main__":
    main()
