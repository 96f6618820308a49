"""The Prometheus files and the dashboard, against a real Prometheus that scrapes the demo."""

import contextlib
import json
import math
import os
import re
import shutil
import signal
import socket
import subprocess
import urllib.parse
import urllib.request
from pathlib import Path

import pytest

from support.programs import BIN, eventually, meshkey_json, run

HERE = Path(__file__).parent
PROMETHEUS = HERE.parents[1] / "deploy/prometheus"
DASHBOARD = json.loads((HERE.parents[1] / "deploy/grafana/meshkey.json").read_text())
RULES = (PROMETHEUS / "meshkey-rules.yml").read_text()
QUERIES = {
    f"{panel['title']} {target['refId']}": target["expr"]
    for panel in DASHBOARD["panels"]
    for target in panel.get("targets", ())
}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def background(*command):
    with subprocess.Popen([*map(str, command)], stdin=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()


class Prometheus:
    def __init__(self, port, controller_dir):
        self.url, self.controller_dir = f"http://127.0.0.1:{port}/api/v1", controller_dir
        self.network = meshkey_json("--dir", controller_dir, "targets")[0]["labels"]["network"]

    def get(self, path, **parameters):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{self.url}/{path}?{urllib.parse.urlencode(parameters)}") as response:
            return json.load(response)["data"]

    def ready(self):
        with contextlib.suppress(OSError):
            return self.get("targets")

    def query(self, expression):
        """With Grafana's variables filled in. NaN is a gap in a graph, so it is left out."""
        for name, value in {
            "network": self.network,
            "router": ".*",
            "__rate_interval": "1m",
        }.items():
            expression = expression.replace(f"${name}", value)
        found = self.get("query", query=expression)["result"]
        return [each for each in found if math.isfinite(float(each["value"][1]))]

    def values(self, expression):
        return [float(each["value"][1]) for each in self.query(expression)]


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    folder = shutil.copytree(PROMETHEUS, tmp_path_factory.mktemp("monitoring") / "prometheus")
    controller_dir, config = folder.with_name("demo"), folder / "prometheus.yml"
    with contextlib.ExitStack() as stack:
        demo = [BIN / "meshkey", "demo", "--stay", "--routers", 6, "--key-seconds", 4]
        stack.enter_context(background(*demo, "--dir", controller_dir))
        eventually((controller_dir / "demo.json").exists, 180)
        run("meshkey", "--dir", controller_dir, "targets", "--out", folder / "meshkey-targets.json")

        watch = [BIN / "meshkey", "--dir", controller_dir, "watch", "--yes", "--interval", 3]
        stack.enter_context(background(*watch, "--metrics-port", watch_port := free_port()))
        config.write_text(config.read_text().replace("30s", "2s").replace("9719", str(watch_port)))
        options = {
            "config.file": config,
            "storage.tsdb.path": folder / "data",
            "web.listen-address": f"127.0.0.1:{(port := free_port())}",
            "log.level": "warn",
        }
        stack.enter_context(background("prometheus", *(f"--{k}={v}" for k, v in options.items())))
        server = Prometheus(port, controller_dir)
        eventually(server.ready, 120)
        eventually(lambda: server.values("sum(up)") == [7], 120)
        yield server


def test_the_rules_pass_their_promtool_tests():
    subprocess.run(["promtool", "check", "config", PROMETHEUS / "prometheus.yml"], check=True)
    subprocess.run(["promtool", "test", "rules", HERE / "alerts.yml"], check=True)


def test_each_alert_is_tested_and_explained():
    alerts = set(re.findall(r"alert: (\w+)", RULES))
    assert alerts == set(re.findall(r"- alertname: (\w+)", (HERE / "alerts.yml").read_text()))
    manual = (HERE.parents[1] / "docs/reference/metrics.md").read_text()
    assert alerts == set(re.findall(r"^\| `(Meshkey\w+)`", manual, re.MULTILINE))


@pytest.mark.parametrize("panel", QUERIES)
def test_each_dashboard_query_returns_data(prometheus, panel):
    eventually(lambda: prometheus.query(QUERIES[panel]))


def test_each_dashboard_variable_has_values(prometheus):
    variables = [each for each in DASHBOARD["templating"]["list"] if each["type"] == "query"]
    counts = {}
    for variable in variables:
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        counts[variable["name"]] = len({each["metric"][label] for each in prometheus.query(series)})
    assert counts == {"network": 1, "router": 6}


def test_routers_export_every_metric_that_is_read(prometheus):
    read = set(re.findall(r"(?<![:\w])meshkey_\w+", RULES + " ".join(QUERIES.values())))
    read.remove("meshkey_macsec_switches_total")  # The demo has no MACsec.
    read.remove("meshkey_sae_revoked_station")  # Nor has it sae.
    # These have no series without a radio or a fault, but they are declared.
    rare = ("bad_partials_total", "partials_missing", "twin", "radio", "link_mute", "link_unproven")
    for name in rare:
        read.remove(f"meshkey_{name}")
        assert f"meshkey_{name}".removesuffix("_total") in prometheus.get("metadata")
    eventually(lambda: read <= set(prometheus.get("label/__name__/values")))


def test_losing_two_of_five_cores_raises_the_alerts(prometheus):
    """It comes last, since it leaves the demo damaged."""

    def raised(alert):
        return prometheus.query(f'ALERTS{{alertname="Meshkey{alert}"}}')

    eventually(lambda: prometheus.values(QUERIES["Spare cores A"]) == [2])
    eventually(lambda: not prometheus.query("ALERTS"))
    cores = prometheus.query('meshkey_role{role="core"} == 1')
    victims = {each["metric"]["router"] for each in cores[:2]}
    for router in json.loads((prometheus.controller_dir / "demo.json").read_text())["routers"]:
        if router["name"] in victims:
            os.kill(router["pid"], signal.SIGKILL)
    eventually(lambda: raised("QuorumAtRisk"))
    eventually(lambda: {each["metric"]["router"] for each in raised("RouterDown")} == victims)
