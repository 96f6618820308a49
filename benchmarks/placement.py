"""The planner against its targets. Every solver is HiGHS, and every time is CPU time."""

import csv
import json
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # before NumPy loads, as `meshkey plan` sets it

import click
import networkx as nx
import pulp

from meshkey.controller.placement import place
from meshkey.controller.topology.formats import read_topology
from meshkey.controller.topology.generate import random_mesh

MESHKEY = Path(sys.executable).with_name("meshkey")
SIZES, SEEDS = [(3, 2), (5, 3), (7, 4)], range(1, 11)
Result = dict[str, Any]


def timed(call: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    started = time.process_time()
    return call(*args, **options), time.process_time() - started


def run_once(program: Path, path: Path, n: int, t: int) -> Result:
    words = [program, "plan", path, f"--cores={n}", f"--threshold={t}", "--json"]
    started = time.perf_counter()
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        assert process.stdout
        plan = json.load(process.stdout)
        _, _, usage = os.wait4(process.pid, 0)
    return {
        "seconds": usage.ru_utime + usage.ru_stime,
        "wall_seconds": time.perf_counter() - started,
        "megabytes": usage.ru_maxrss * 1024 / 1e6,
    } | {key: plan[key] for key in ("max_cost", "mean_cost", "optimal")}


def whole_command(path: Path, n: int, t: int) -> Result:
    """The median of three runs of `meshkey plan`, taking turns with the last release."""
    release = Path(os.environ["MESHKEY_RELEASE"]) / "bin/meshkey"
    turns = [[run_once(each, path, n, t) for each in (MESHKEY, release)] for _ in range(3)]
    ours, theirs = (
        sorted(runs, key=lambda run: run["seconds"])[1] for runs in zip(*turns, strict=True)
    )
    return ours | {
        "release": theirs,
        "over_release": ours["seconds"] / theirs["seconds"],
        "as_good": same(ours["max_cost"], theirs["max_cost"])
        and ours["mean_cost"] <= 1.01 * theirs["mean_cost"],
    }


def no_worse(runs: list[Result]) -> bool:
    return all(run["optimal"] and run["as_good"] and run["over_release"] <= 1 for run in runs)


def generated(routers: int, n: int, t: int) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "links.csv"
        subprocess.run([MESHKEY, "generate", f"--routers={routers}", "--out", path], check=True)
        return {"routers": routers} | whole_command(path, n, t)


def told(run: Result) -> str:
    return (
        f"{run['seconds']:.2f} s, {run['megabytes']:.0f} MB, {run['over_release']:.2f} of release"
    )


def known_optima(prefix: str | tuple[str, ...]) -> Iterator[tuple[Path, int, int, float]]:
    folder = Path(os.environ.get("MESHKEY_DATA", ""))
    if not (folder / "expected.csv").exists():
        raise click.ClickException("this case needs the public maps, in the folder MESHKEY_DATA")
    for row in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        if row["file"].startswith(prefix):
            n, t = int(row["cores"]), int(row["threshold"])
            yield folder / row["file"], n, t, float(row["max_cost"])


def same(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-6)


def ratio(runs: list[Result], rival: str) -> float:
    return float(sum(run[rival] for run in runs) / sum(run["seconds"] for run in runs))


def large() -> Result:
    """10,000 routers, (7,4): optimal in 10 s and 500 MB, and in 20 times the time of 1,000."""
    runs = small, big = [generated(routers, 7, 4) for routers in (1000, 10_000)]
    growth = big["seconds"] / small["seconds"]
    return {
        "met": no_worse(runs) and big["seconds"] < 10 and big["megabytes"] < 500 and growth <= 20,
        "summary": f"{told(big)}, {growth:.1f} times 1,000",
        "runs": runs,
    }


def huge() -> Result:
    """100,000 routers, (7,4): optimal in 0.6 of the release's time, and in 500 MB."""
    run = generated(100_000, 7, 4)
    return {
        "met": no_worse([run]) and run["over_release"] <= 0.6 and run["megabytes"] <= 500,
        "summary": f"{told(run)}, which takes {run['release']['megabytes']:.0f} MB",
        "runs": [run],
    }


def aachen() -> Result:
    """Freifunk Aachen, (7,4): the whole command in 2 s."""
    path, n, t, optimum = next(each for each in known_optima("freifunk-aachen") if each[1] == 7)
    run = whole_command(path, n, t)
    return {
        "met": no_worse([run]) and same(run["max_cost"], optimum) and run["seconds"] < 2,
        "summary": told(run),
        "runs": [run],
    }


def pmed() -> Result:
    """Each pmed file: proven optimal in 10 s."""
    runs = [
        {"file": path.name, "published": optimum} | whole_command(path, n, t)
        for path, n, t, optimum in known_optima("pmed")
    ]
    slowest = max(runs, key=lambda run: run["seconds"])
    right = all(same(run["max_cost"], run["published"]) for run in runs)
    most = max(run["over_release"] for run in runs)
    return {
        "met": right and no_worse(runs) and slowest["seconds"] < 10,
        "summary": f"at most {slowest['seconds']:.1f} s, and {most:.2f} of the release",
        "runs": runs,
    }


def paper() -> Result:
    """40 routers, three sizes, ten seeds: 100 times faster than the paper's model."""
    runs = []
    for n, t in SIZES:
        for seed in SEEDS:
            graph = random_mesh(40, seed)
            ours, seconds = timed(place, graph, n, t)
            theirs, their_seconds = timed(place, graph, n, t, model="paper")
            agree = ours.optimal and theirs.optimal and same(ours.max_cost, theirs.max_cost)
            times = {"seconds": seconds, "paper_seconds": their_seconds}
            runs.append({"cores": n, "seed": seed, "same_optimum": agree} | times)
            click.echo(f"  {runs[-1]}", err=True)
    by_size = [
        f"({n},{t}) {ratio([run for run in runs if run['cores'] == n], 'paper_seconds'):.0f}"
        for n, t in SIZES
    ]
    return {
        "met": all(run["same_optimum"] for run in runs) and ratio(runs, "paper_seconds") >= 100,
        "summary": f"{ratio(runs, 'paper_seconds'):.0f} times faster; {', '.join(by_size)}",
        "runs": runs,
    }


def spopt() -> Result:
    """pmed1 to pmed5: 50 times faster than spopt's PCenter, which is handed the distances."""
    from spopt.locate import PCenter

    def solve(distances: Any, n: int) -> float:
        model = PCenter.from_cost_matrix(distances, n)
        model.solve(pulp.HiGHS(msg=False), results=False)
        return float(model.problem.objective.value())

    runs = []
    for path, n, t, _ in known_optima(tuple(f"pmed/pmed{each}.csv" for each in range(1, 6))):
        graph = read_topology(path)
        ours, seconds = timed(place, graph, n, t)
        theirs, their_seconds = timed(solve, nx.floyd_warshall_numpy(graph, weight="cost"), n)
        agree = ours.optimal and same(ours.max_cost, theirs)
        times = {"seconds": seconds, "spopt_seconds": their_seconds}
        runs.append({"file": path.name, "same_optimum": agree} | times)
        click.echo(f"  {runs[-1]}", err=True)
    least = min(ratio([run], "spopt_seconds") for run in runs)
    return {
        "met": all(run["same_optimum"] for run in runs) and ratio(runs, "spopt_seconds") >= 50,
        "summary": f"{ratio(runs, 'spopt_seconds'):.0f} times faster; at least {least:.0f} on each",
        "spopt": version("spopt"),
        "runs": runs,
    }


# Commands come first: the peak memory of a child counts that of its parent.
CASES = {case.__name__: case for case in (large, aachen, pmed, huge, paper, spopt)}


@click.command(help=__doc__)
@click.argument("cases", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--out", type=click.Path(path_type=Path), required=True)
def main(cases: tuple[str, ...], out: Path) -> None:
    machine = {"python": platform.python_version(), "cpus": os.cpu_count(), "load": os.getloadavg()}
    results: dict[str, Result] = {}
    out.parent.mkdir(parents=True, exist_ok=True)
    for name, case in CASES.items():
        if name in cases or not cases:
            result = results[name] = {"target": case.__doc__} | case()
            verdict = "met" if result["met"] else "MISSED"
            click.echo(f"{result['target']}\n  {verdict}: {result['summary']}")
            versions = {each: version(each) for each in ("highspy", "pulp")}
            out.write_text(json.dumps(machine | versions | {"cases": results}, indent=2) + "\n")
    sys.exit(not all(result["met"] for result in results.values()))


if __name__ == "__main__":
    main()
