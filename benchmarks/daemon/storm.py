"""A thousand routers boot at once. As a floor, the same routers then do nothing but connect."""

import asyncio
import contextlib
import multiprocessing
import os
import time
from collections.abc import Awaitable, Callable, Iterator
from multiprocessing.queues import Queue
from multiprocessing.synchronize import Barrier
from pathlib import Path

from meshkey.controller.demo.loopback import LoopbackMesh
from meshkey.host.files import allow_many_files
from meshkey.host.mqtt.client import Client
from meshkey.host.mqtt.sockets import dial, secure

from .rig import Guest, cpu_seconds, issue, resident_mb, running_mesh

ROUTERS = 1000
GIVE_UP_SECONDS = 120

Errand = Callable[[Guest], Awaitable[object]]


def measure() -> dict[str, float]:
    with running_mesh(5, (5, 3)) as mesh:
        folders = [issue(mesh, f"guest{number}") for number in range(ROUTERS)]
        with _storm(mesh, folders, Guest.fetch) as storm:
            found = {f"storm_{key}": value for key, value in storm.items()}
            found["agent_rss_mb"] = max(resident_mb(each.pid) for each in mesh.daemons.values())
            found["broker_rss_mb"] = max(resident_mb(each.pid) for each in mesh.brokers.values())
        with _storm(mesh, folders, _only_connect) as floor:
            assert not floor["failed"]
            return found | {"storm_connect_seconds": floor["seconds"]}


@contextlib.contextmanager
def _storm(mesh: LoopbackMesh, folders: list[Path], errand: Errand) -> Iterator[dict[str, float]]:
    """Gives its figures while the routers are still connected."""
    spawn, crowds = multiprocessing.get_context("spawn"), os.cpu_count() or 1
    ready, results = spawn.Barrier(crowds + 1), spawn.Queue()
    askers = [
        spawn.Process(target=_crowd, args=(folders[at::crowds], errand, ready, results))
        for at in range(crowds)
    ]
    parties = {"asker": askers, "core": mesh.daemons.values(), "broker": mesh.brokers.values()}

    def clocks() -> dict[str, float]:
        return {"seconds": time.perf_counter()} | {
            f"{name}_cpu_seconds": sum(cpu_seconds(each.pid) for each in processes)
            for name, processes in parties.items()
        }

    with contextlib.ExitStack() as stack:
        for process in askers:
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
        ready.wait(GIVE_UP_SECONDS)
        before = clocks()
        done = sum(results.get(timeout=2 * GIVE_UP_SECONDS) for _ in askers)
        spent = {key: seconds - before[key] for key, seconds in clocks().items()}
        yield spent | {"failed": len(folders) - done}


def _crowd(folders: list[Path], errand: Errand, ready: Barrier, results: "Queue[int]") -> None:
    async def main() -> None:
        guests = [Guest(folder) for folder in folders]
        ready.wait()
        errands = [asyncio.ensure_future(errand(guest)) for guest in guests]
        done, _ = await asyncio.wait(errands, timeout=GIVE_UP_SECONDS)
        results.put(sum(not each.exception() for each in done))
        await asyncio.Event().wait()  # the other crowds still have these to contend with

    allow_many_files()
    asyncio.run(main())


async def _only_connect(guest: Guest) -> list[Client]:
    async def reach(host: str, port: int) -> Client:
        while True:
            with contextlib.suppress(OSError):
                client = Client(await secure(await dial(host, port), guest.tls), name, 60)
                await client.open([f"meshkey/from/+/{name}"], print)
                return client

    name, cores = guest.identity.name, guest.router.regular_peers()
    return await asyncio.gather(*(reach(core.host, core.port) for core in cores))
