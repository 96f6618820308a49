"""Running the paper's scenarios, and summing them up over seeds."""

import csv
import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from scipy.special import stdtrit

from .exchanges import PATIENCE_SECONDS, delays, loaded_channel
from .forecast import model_ms
from .scenarios import Scenario
from .service import RealService, Replay


class Case(NamedTuple):
    """What runs must share to be summed up over their seeds."""

    study: str
    mesh: str
    routers: int
    exponent: float
    load_mbps: float
    cores: int
    threshold: int
    placement: str


class Run(NamedTuple):
    """One exchange by each generic router. One that fails counts for as long as it waited."""

    case: Case
    seed: int
    mean_ms: float
    max_ms: float
    model_mean_ms: float
    model_max_ms: float
    failed: int
    load_carried: float


class Estimate(NamedTuple):
    """A mean over seeds, with its uncertainty."""

    mean: float
    margin: float
    """Half the width of the 95% interval."""


class Summary(NamedTuple):
    """A case over all seeds. Ratios are to the first placement of its size, seed by seed."""

    mean_ms: Estimate
    max_ms: Estimate
    model_mean_ms: Estimate
    model_max_ms: Estimate
    failed: Estimate
    load_carried: Estimate
    mean_ratio: Estimate
    max_ratio: Estimate
    model_mean_ratio: Estimate
    model_max_ratio: Estimate


def run(scenario: Scenario, *, real: bool, asks_all: bool) -> Iterator[Run]:
    network, seed = scenario.network, scenario.seed
    setting = (scenario.study, scenario.mesh, len(network.names), scenario.exponent)
    for load in scenario.loads:
        channel = loaded_channel(network, load, seed)
        for placement in scenario.placements:
            cores, t = [network.numbers[name] for name in placement.cores], placement.threshold
            generic = [each for each in range(len(network.names)) if each not in cores]
            service = (RealService if real else Replay)(network, cores, t, asks_all=asks_all)
            results = list(delays(network, channel, service, generic))
            waits = [PATIENCE_SECONDS * 1000 if each is None else each for each in results]
            model = [model_ms(network, each, cores, t, asks_all) for each in generic]
            yield Run(
                Case(*setting, load, len(cores), t, placement.name),
                seed,
                mean_ms=statistics.fmean(waits),
                max_ms=max(waits),
                model_mean_ms=statistics.fmean(model),
                model_max_ms=max(model),
                failed=results.count(None),
                load_carried=1.0 if channel.share_carried is None else channel.share_carried,
            )


def estimate(values: Sequence[float]) -> Estimate:
    """Student's interval, of two values or more."""
    error = statistics.stdev(values) / math.sqrt(len(values))
    return Estimate(statistics.fmean(values), float(stdtrit(len(values) - 1, 0.975)) * error)


def summarise(runs: Iterable[Run]) -> dict[Case, Summary]:
    baselines: dict[tuple[Case, int], Run] = {}
    rows: dict[Case, list[tuple[float, ...]]] = {}
    for each in runs:
        base = baselines.setdefault((each.case._replace(placement=""), each.seed), each)
        ratios = (
            each.mean_ms / base.mean_ms,
            each.max_ms / base.max_ms,
            each.model_mean_ms / base.model_mean_ms,
            each.model_max_ms / base.model_max_ms,
        )
        rows.setdefault(each.case, []).append((*each[2:], *ratios))
    return {case: Summary(*map(estimate, zip(*each, strict=True))) for case, each in rows.items()}


def write_tables(
    folder: Path, runs: Sequence[Run], summaries: dict[Case, Summary], ending: str
) -> list[Path]:
    estimates = [name + suffix for name in Summary._fields for suffix in ("", "_ci95")]
    return [
        _write(folder / f"runs{ending}.csv", Run._fields[1:], ((*r.case, *r[1:]) for r in runs)),
        _write(
            folder / f"summary{ending}.csv",
            estimates,
            ((*case, *(n for pair in each for n in pair)) for case, each in summaries.items()),
        ),
    ]


def _write(path: Path, columns: Sequence[str], rows: Iterable[Iterable[object]]) -> Path:
    with path.open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow([*Case._fields, *columns])
        table.writerows([f"{v:.5g}" if isinstance(v, float) else v for v in row] for row in rows)
    return path
