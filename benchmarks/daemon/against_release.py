"""This tree over the last release, which `make` has built from git history. They take turns.

Each runs its own `exchange.py`, `storm.py` and simulator. Both run this tree's `day.py`.
"""

import csv
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from statistics import fmean, median

STORMS, SEEDS = 3, 5
BENCHMARKS = Path(__file__).parents[1]

Figures = dict[str, float]


def _in_turns(measure: Callable[[Path, Path], Figures], turns: int) -> tuple[Figures, Figures]:
    """The medians of this tree and of the release. `measure` gets a Python and its benchmarks."""
    release = Path(os.environ["MESHKEY_RELEASE"])
    with tempfile.TemporaryDirectory() as folder, tarfile.open(release / "source.tar.gz") as source:
        source.extractall(folder, filter="data")
        trees = (
            (Path(sys.executable), BENCHMARKS),
            (release / "bin/python", Path(folder, "meshkey/benchmarks")),
        )
        runs = [[measure(*tree) for tree in trees] for _ in range(turns)]
    ours, theirs = (
        {key: median(each[key] for each in tree) for key in tree[0]}
        | {key: sum(each[key] for each in tree) for key in tree[0] if key.endswith("failed")}
        for tree in zip(*runs, strict=True)
    )
    return ours, theirs


def _compared(ours: Figures, theirs: Figures, **ratios: str) -> Figures:
    found = {ratio: ours[key] / theirs[key] for ratio, key in ratios.items()}
    return found | ours | {f"release_{key}": theirs[key] for key in ratios.values()}


def _printed(command: list[str | Path], benchmarks: Path) -> Figures:
    environment = os.environ | {"PYTHONPATH": str(benchmarks)}
    return dict(json.loads(subprocess.check_output(command, env=environment, cwd="/")))


def _by_its_own(part: str) -> Callable[[Path, Path], Figures]:
    script = f"import json; from daemon import {part}; print(json.dumps({part}.measure()))"
    return lambda python, benchmarks: _printed([python, "-c", script], benchmarks)


def exchange() -> Figures:
    """Its ratios are to floors. The release's show how much of them is due to this machine."""
    ours, theirs = _in_turns(_by_its_own("exchange"), 1)
    shown = ("latency_ms", "latency_over_floor", "core_rate_over_floor")
    return ours | {f"release_{key}": theirs[key] for key in shown}


def storm() -> Figures:
    ours, theirs = _in_turns(_by_its_own("storm"), STORMS)
    found = _compared(ours, theirs, storm_ratio="storm_seconds", broker_rss_ratio="broker_rss_mb")
    return found | {"release_agent_rss_mb": theirs["agent_rss_mb"]}


def day() -> Figures:
    alone = ["unshare", "--map-root-user", "--net"]
    found = _in_turns(
        lambda python, _: _printed([*alone, python, "-m", "daemon.day"], BENCHMARKS), 1
    )
    return _compared(
        *found,
        exchange_bytes_ratio="exchange_ip_bytes",
        idle_bytes_ratio="idle_ip_bytes_per_second",
        day_bytes_ratio="day_ip_bytes",
        core_day_bytes_ratio="core_day_ip_bytes",
    )


def air() -> Figures:
    found = _in_turns(lambda python, _: _simulated(python.with_name("meshkey")), 1)
    return _compared(
        *found, air_delay_ratio="air_delay_ms", idle_air_delay_ratio="idle_air_delay_ms"
    )


def _simulated(meshkey: Path) -> Figures:
    """The optimal (5,3) service on the paper's grids and random meshes, at each of its loads."""
    with tempfile.TemporaryDirectory() as out:
        command = [meshkey, "simulate", "--paper", "--seeds", str(SEEDS), "--out", out]
        subprocess.run(command, check=True, capture_output=True)
        ours = Path(out, "runs-nearest.csv")
        text = (ours if ours.exists() else Path(out, "runs.csv")).read_text()
    rows = [
        row
        for row in csv.DictReader(text.splitlines())
        if (row["study"], row["cores"], row["placement"]) == ("load", "5", "optimal")
    ]
    idle = [row for row in rows if not float(row["load_mbps"])]
    return {
        "air_delay_ms": fmean(float(row["mean_ms"]) for row in rows),
        "idle_air_delay_ms": fmean(float(row["mean_ms"]) for row in idle),
    }
