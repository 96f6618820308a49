"""What a mesh costs to change, to leave running, and to look at."""

import asyncio
import json
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from typing import Any

from meshkey.controller.demo.loopback import LoopbackMesh
from meshkey.controller.demo.tour import expect_agreement
from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.controller.mesh.inventory import Inventory
from meshkey.protocol.wire.manifest import Schedule

from .rig import Guest, cpu_seconds, issue, operate, resident_mb, running_mesh

SESSIONS = 1000
# One whole period of asking the cores for the time.
IDLE_SECONDS = 310


def _command(mesh: LoopbackMesh, *words: str) -> tuple[float, Any]:
    program = [str(Path(sys.executable).with_name("meshkey")), "--dir", str(mesh.inventory.folder)]
    started = time.perf_counter()
    done = subprocess.run([*program, *words, "--json"], capture_output=True, check=True)
    return time.perf_counter() - started, json.loads(done.stdout)


def reshare() -> dict[str, float]:
    commands, loaded = [], []
    with running_mesh(12, (5, 3)) as mesh:
        for _ in range(5):
            seconds, outcome = _command(mesh, "apply", "--cores", "7", "--yes")
            assert (outcome["ceremony"], outcome["unconfirmed"]) == ("reshare", [])
            commands.append(seconds)
            mesh.inventory = Inventory(mesh.inventory.folder)
            operate(mesh, ChangeRequest((5, 3)))
            time.sleep(1)
            started = time.perf_counter()
            operate(mesh, ChangeRequest((7, 4)))
            loaded.append(time.perf_counter() - started)
            operate(mesh, ChangeRequest((5, 3)))
            time.sleep(1)
    return {"reshare_seconds": median(commands), "reshare_without_start_seconds": median(loaded)}


def endurance() -> dict[str, float]:
    """One mesh idles on the default schedule, while another runs through its sessions."""

    async def idle(mesh: LoopbackMesh) -> dict[str, float]:
        guest, pid = Guest(issue(mesh, "guest")), mesh.daemons[mesh.names[0]].pid
        await guest.fetch()
        await asyncio.sleep(15)
        cpu = cpu_seconds(pid)
        await asyncio.sleep(IDLE_SECONDS)
        cpu = cpu_seconds(pid) - cpu
        await guest.dialer.close()
        return {"idle_cpu_percent": 100 * cpu / IDLE_SECONDS}

    with running_mesh(5, (5, 3)) as slow, running_mesh(5, (5, 3), Schedule(0.15, 2)) as fast:
        pid, session = fast.daemons[fast.names[0]].pid, expect_agreement(fast, "", after=50)
        first, before = session[0].session, resident_mb(pid)
        found = asyncio.run(idle(slow))
        while (sessions := expect_agreement(fast, "")[0].session - first) < SESSIONS:
            time.sleep(5)
        return found | {"rss_growth_mb": resident_mb(pid) - before, "rss_sessions": sessions}


def census() -> dict[str, float]:
    with running_mesh(100, (5, 3)) as mesh:
        expect_agreement(mesh, "")
        surveys = [_command(mesh, "survey") for _ in range(5)]
        statuses = [_command(mesh, "status", "--fail-on", "never") for _ in range(5)]
    assert not any(document["properties"]["silent"] for _, document in surveys)
    assert all(each["reachable"] for _, document in statuses for each in document["routers"])
    return {
        "survey_100_seconds": median(seconds for seconds, _ in surveys),
        "status_100_seconds": median(seconds for seconds, _ in statuses),
    }
