"""A thousand routers boot at once."""

import asyncio
import multiprocessing
import os
import resource
import time
from multiprocessing.queues import Queue
from multiprocessing.synchronize import Barrier
from pathlib import Path

from .rig import Guest, cpu_seconds, issue, resident_mb, running_mesh

ROUTERS = 1000
GIVE_UP_SECONDS = 120


def measure() -> dict[str, float]:
    spawn, crowds = multiprocessing.get_context("spawn"), os.cpu_count() or 1
    with running_mesh(5, (5, 3)) as mesh:
        folders = [issue(mesh, f"guest{number}") for number in range(ROUTERS)]
        ready, results = spawn.Barrier(crowds + 1), spawn.Queue()
        processes = [
            spawn.Process(target=_crowd, args=(folders[at::crowds], ready, results))
            for at in range(crowds)
        ]
        try:
            for process in processes:
                process.start()
            parties = {
                "storm_asker_cpu_seconds": processes,
                "storm_core_cpu_seconds": mesh.daemons.values(),
                "storm_broker_cpu_seconds": mesh.brokers.values(),
            }

            def spent() -> dict[str, float]:
                return {key: sum(cpu_seconds(p.pid) for p in each) for key, each in parties.items()}

            ready.wait(GIVE_UP_SECONDS)
            started, before = time.perf_counter(), spent()
            keyed = sum(results.get(timeout=2 * GIVE_UP_SECONDS) for _ in processes)
            return {
                "storm_seconds": time.perf_counter() - started,
                "storm_failed": ROUTERS - keyed,
                **{key: seconds - before[key] for key, seconds in spent().items()},
                "agent_rss_mb": max(resident_mb(each.pid) for each in mesh.daemons.values()),
                "broker_rss_mb": max(resident_mb(each.pid) for each in mesh.brokers.values()),
            }
        finally:
            for process in processes:
                process.kill()


def _crowd(folders: list[Path], ready: Barrier, results: "Queue[int]") -> None:
    async def main() -> None:
        guests = [Guest(folder) for folder in folders]
        ready.wait()
        fetches = [asyncio.create_task(guest.fetch()) for guest in guests]
        done, _ = await asyncio.wait(fetches, timeout=GIVE_UP_SECONDS)
        results.put(len(done))
        await asyncio.Event().wait()  # the other crowds still have these to contend with

    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    asyncio.run(main())
