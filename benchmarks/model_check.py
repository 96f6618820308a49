"""Do real daemons wait as long as `plan` predicts, with the cores placed well and at the corners?

It runs meshkeyd and mosquitto on every router of a grid. Each placement is measured
twice: with delay on the links, and with none, which leaves the time spent computing. The
prediction for the difference is twice the planner's distance, for the way there and back.
Needs root, iproute2 and mosquitto, and takes about ten minutes. The routers' log goes beside OUT.
"""

import contextlib
import itertools
import json
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path
from typing import IO

import click
from model_check_wires import Wires, address
from prometheus_client.parser import text_string_to_metric_families

from meshkey.agent.config import Metrics
from meshkey.controller.mesh.enrolment import enrol
from meshkey.controller.mesh.inventory import Inventory
from meshkey.controller.placement import evaluate, place
from meshkey.controller.simulation.network import Network
from meshkey.controller.simulation.scenarios import corners
from meshkey.controller.topology.generate import grid_mesh
from meshkey.host.bundle import BROKER_PORT, CONFIG_FILE
from meshkey.protocol.wire.manifest import Schedule

CORES, THRESHOLD = 5, 3
# Links are this many times slower than their cost, so that their delay stands out from the noise.
STRETCH = 200
SESSION_SECONDS, SESSIONS = 20, 4
HISTOGRAM = "meshkey_auth_latency_seconds"


class Mesh:
    def __init__(self, network: Network, log: IO[bytes], stack: contextlib.ExitStack) -> None:
        self._names = network.names
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        self.wires = Wires(network, stack)
        inventory = Inventory.create(
            self._folder, Schedule(SESSION_SECONDS, 1), os.urandom(16).hex().encode()
        )
        for router, name in enumerate(network.names):
            config = self._folder / "routers" / name / CONFIG_FILE
            enrol(inventory, name, address(router), BROKER_PORT, config.parent, request=None)
            links = "".join(
                f'[[link]]\npeer = "{network.names[peer]}"\nrate_mbps = {rate}\n'
                for peer, rate in network.rates[router].items()
            )
            config.write_text(f'state_dir = "state"\n[radio]\ninterfaces = []\n{links}')
            for words in (["broker"], []):
                with self.wires.inside(router):
                    program = [sys.executable, "-m", "meshkey.agent", "--config", config, *words]
                    process = subprocess.Popen(program, stdout=log, stderr=log)
                stack.callback(process.wait)
                stack.callback(process.kill)
            self._await(router)

    def apply(self, cores: list[str]) -> None:
        meshkey = Path(sys.executable).with_name("meshkey")
        words = ["--place", ",".join(cores), "--threshold", str(THRESHOLD), "--timeout", "30"]
        with self.wires.inside(0):
            command = [meshkey, "--dir", self._folder, "apply", *words, "--yes"]
            if subprocess.run(command, stdout=sys.stderr).returncode:
                raise click.ClickException("`meshkey apply` failed")

    def latencies(self, stretch: float) -> list[float]:
        """Each router's median, in ms, once TCP has had a session to learn the new delay."""
        self.wires.stretch = stretch
        time.sleep(1.5 * SESSION_SECONDS)
        readings = [self._scrape_all()]
        for _ in range(SESSIONS):
            time.sleep(SESSION_SECONDS)
            readings.append(self._scrape_all())
        medians = []
        for name, history in zip(self._names, zip(*readings, strict=True), strict=True):
            seconds = [
                (total - old_total) / (count - old_count)
                for (old_total, old_count), (total, count) in itertools.pairwise(history)
                if count > old_count
            ]
            if len(seconds) < SESSIONS / 2:
                raise click.ClickException(f"{name} got only {len(seconds)} of {SESSIONS} sessions")
            medians.append(1000 * statistics.median(seconds))
        return medians

    def _scrape_all(self) -> list[tuple[float, float]]:
        return [self._scrape(each) for each in range(len(self._names))]

    def _await(self, router: int) -> None:
        for _ in range(600):
            with contextlib.suppress(OSError):
                self._scrape(router)
                return
            time.sleep(0.1)
        raise click.ClickException(f"{self._names[router]} did not start")

    def _scrape(self, router: int) -> tuple[float, float]:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        url = f"http://127.0.0.1:{Metrics().port}/metrics"
        with self.wires.inside(router), direct.open(url, timeout=10) as page:
            families = text_string_to_metric_families(page.read().decode())
        values = {each.name: each.value for family in families for each in family.samples}
        return values[f"{HISTOGRAM}_sum"], values[f"{HISTOGRAM}_count"]


def measure(mesh: Mesh, cores: list[str], distances: list[float]) -> dict[str, object]:
    # The delay comes first, since routers would go on ranking the cores by times without it.
    mesh.wires.stretch = STRETCH
    mesh.apply(cores)
    measured, computing = mesh.latencies(STRETCH), statistics.fmean(mesh.latencies(0))
    predicted = [2 * STRETCH * each for each in distances]
    return {
        "cores": cores,
        "no_delay_mean_ms": computing,
        "predicted_mean_ms": statistics.fmean(predicted),
        "measured_mean_ms": statistics.fmean(measured),
        "predicted_max_ms": max(predicted),
        "measured_max_ms": max(measured),
        "correlation": statistics.correlation(predicted, measured),
    }


@click.command(help=__doc__)
@click.argument("out", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--routers", type=click.IntRange(9, 40), default=20, show_default=True)
def main(out: Path, routers: int) -> None:
    if os.geteuid() or not all(map(shutil.which, ["ip", "mosquitto"])):
        raise click.UsageError("run this as root, with ip and mosquitto on PATH")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    network = Network(graph := grid_mesh(routers))
    placements = {
        "optimal": place(graph, CORES, THRESHOLD).cores,
        "corners": corners(network, CORES, seed=1),
    }
    results: dict[str, object] = {}
    out.parent.mkdir(parents=True, exist_ok=True)
    with out.with_suffix(".log").open("wb") as log, contextlib.ExitStack() as stack:
        mesh = Mesh(network, log, stack)
        for name, cores in placements.items():
            distances = evaluate(graph, cores, THRESHOLD).delays
            results[name] = measure(mesh, cores, [distances[each] for each in network.names])
    results["commonest_ip_packet_bytes"] = dict(mesh.wires.packet_sizes.most_common(8))
    out.write_text(text := json.dumps(results, indent=2) + "\n")
    click.echo(text, nl=False)


if __name__ == "__main__":
    main()
