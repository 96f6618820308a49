"""Running the installed programs, and watching them."""

import contextlib
import json
import os
import pty
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

BIN = Path(sys.executable).parent

both_brokers = pytest.mark.parametrize("broker", ["mosquitto", "embedded"], indirect=True)


def run(program, *words, code=0):
    command = [BIN / program, *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def on_a_terminal(words, *dialogue):
    """Types each answer to `meshkey` at a prompt after its cue. Gives the code and the screen."""
    ours, theirs = pty.openpty()
    command = ["setsid", "--ctty", BIN / "meshkey", *words]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        os.close(theirs)
        shown = ""
        with contextlib.suppress(OSError):
            for cue, answer in dialogue:
                since = len(shown)
                while not (cue in shown[since:] and shown.endswith(": ")):
                    shown += os.read(ours, 1000).decode()
                os.write(ours, answer.encode())
            while True:
                shown += os.read(ours, 1000).decode()
    os.close(ours)
    return process.returncode, shown


def meshkey_json(*words):
    return json.loads(run("meshkey", *words, "--json").stdout)


def operate(mesh, *words):
    return meshkey_json("--dir", mesh.inventory.folder, *words, "--yes")


def apply(mesh, *words):
    return operate(mesh, "apply", *words)


def status(mesh):
    return meshkey_json("--dir", mesh.inventory.folder, "status", "--fail-on", "never")


def stored(mesh, name, record):
    path = mesh.config(name).parent / "state" / f"{record}.json"
    return json.loads(path.read_text())[record] if path.exists() else []


def eventually(check, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := check()):
        assert time.monotonic() < deadline, "it never came true"
        time.sleep(0.1)
    return result


def metric(url, name, **labels):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        families = text_string_to_metric_families(response.read().decode())
    samples = [sample for family in families for sample in family.samples]
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())
