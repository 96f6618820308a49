"""`meshkey routers` at 10,000 routers, and the map at 2,000. It prints the medians as JSON."""

import json
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from meshkey.controller.mesh.caches import remember_answers
from meshkey.controller.topology.generate import random_mesh
from meshkey.controller.views.web.document import map_document
from meshkey.controller.views.web.page import render_page
from meshkey.protocol.wire.messages import Report, Status
from support.browser import browser, is_ready
from support.large_mesh import large_inventory, large_overview
from support.programs import BIN

RUNS = 5


def seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(RUNS):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return round(statistics.median(times), 3)


def listing(folder: Path) -> dict[str, float]:
    names = [f"router-{number}" for number in range(10_000)]
    status = Status(1, 0, True, None, None, None, 0, True, None, False, 0, (), (), version="0.2.0")
    remember_answers(
        large_inventory(folder, names), names, dict.fromkeys(names, Report(b"", status))
    )
    command = [BIN / "meshkey", "--dir", folder, "routers"]
    return {
        "routers_seconds": seconds(lambda: subprocess.check_output(command)),
        "routers_json_seconds": seconds(lambda: subprocess.check_output([*command, "--json"])),
    }


def drawing(folder: Path) -> dict[str, float]:
    file = folder / "map.html"
    file.write_bytes(render_page(map_document(*large_overview(folder, random_mesh(2000, seed=1)))))
    with browser() as page:

        def load() -> None:
            page.get(file.as_uri())
            while not is_ready(page):
                time.sleep(0.01)

        return {
            "map_load_seconds": seconds(load),
            "map_choose_seconds": seconds(lambda: page.execute_script("choose('r1999')")),
            "map_mb": round(file.stat().st_size / 1e6, 1),
        }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        print(json.dumps(listing(Path(one)) | drawing(Path(other)), indent=2))
