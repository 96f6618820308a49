"""`meshkey simulate`."""

import math
from dataclasses import replace
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import click
from click.core import ParameterSource

from ...host.errors import InputError
from ...host.names import split_list
from ..placement import place
from ..placement.left_out import reasons_left_out
from ..placement.network import check_known, planned_part
from ..simulation.forecast import check_service, forecast
from ..simulation.network import MEDIAN_MBPS, SENSE_METRES, Network
from ..simulation.paper import Run, run, summarise, write_tables
from ..simulation.scenarios import scenarios
from ..topology.generate import RANDOM_RADIO, random_mesh
from ..topology.graphs import as_map, to_graph
from ..views.forecast import assumptions, print_forecast
from ..views.output import print_json, warn
from ..views.plan import most_left_out
from ..views.progress import progress_of, track_steps
from .options import cores_option, json_option, service_size, threshold_option
from .options.maps import MapOptions, map_options


class _Amount(click.FloatRange):
    name = "number"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        if math.isnan(amount := float(super().convert(value, param, ctx))):
            self.fail("nan is not a number", param, ctx)
        return amount


@click.command(context_settings={"show_default": True})
@click.argument("file", type=click.Path(allow_dash=True, path_type=Path), required=False)
@cores_option
@threshold_option
@click.option("--place", "chosen", metavar="A,B,C", help="These cores, not the planner's.")
@click.option("--metric", type=click.Choice(["rate", "hop"]), default="rate")
@click.option("--component", metavar="ROUTER", help="Its part of the map, not the largest.")
@map_options
@click.option(
    "--load", "load_mbps", type=_Amount(0, 100), default=0, help="Mbit/s of UDP in each flow."
)
@click.option("--ideal", is_flag=True, help="No contention or frame overhead: the planner's model.")
@click.option(
    "--ask-all",
    "asks_all",
    is_flag=True,
    help="As in the paper and release 0.1: whole messages, to all cores.",
)
@click.option("--sense", type=_Amount(0, 1e6), default=SENSE_METRES, help="Carrier sense, in m.")
@click.option(
    "--median-rate",
    type=_Amount(0.1, 1e5),
    default=MEDIAN_MBPS,
    help="Mbit/s of the median link, if the map has no rates.",
)
@click.option("--rounds", type=click.IntRange(1, 100), help="Exchanges for each router.")
@click.option("--sample", type=click.IntRange(1), help="Let only this many routers ask.")
@click.option("--seed", type=click.IntRange(0), default=1, help="The same seed repeats a run.")
@click.option("--paper", is_flag=True, help="Rerun the paper's section 5, in a few minutes.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="paper-results",
    help="With --paper: the folder for CSV and figures.",
)
@click.option("--seeds", type=click.IntRange(2, 1000), default=10, help="With --paper: how many.")
@click.option("--real", is_flag=True, help="With --paper: no replay. Slow, and the results match.")
@json_option
@click.pass_context
def simulate(
    ctx: click.Context,
    /,
    paper: bool,
    out: Path,
    seeds: int,
    real: bool,
    as_json: bool,
    **mesh: Any,
) -> None:
    """Forecast how long routers will wait for a session.

    FILE is any map that `plan` reads. Without it, the paper's random mesh of 40 routers is used.
    """
    for param in ctx.command.params:
        given = ctx.get_parameter_source(str(param.name)) is not ParameterSource.DEFAULT
        paper_only = param.name in ("out", "seeds", "real")
        if given and param.name not in ("paper", "as_json") and paper_only != paper:
            verb = "does not go with" if paper else "needs"
            what = "a FILE" if param.name == "file" else param.get_error_hint(ctx)
            raise InputError(f"{what} {verb} --paper")
    if paper:
        _rerun_paper(out, seeds, real, as_json)
    else:
        _forecast_mesh(**mesh, as_json=as_json)


def _rerun_paper(folder: Path, seeds: int, real: bool, as_json: bool) -> None:
    from ..views.figures import draw  # matplotlib is slow to load

    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"cannot write in {folder}: {error.strerror}") from None
    click.echo(f"Rerunning section 5 of the paper with {seeds} seeds.", err=True)
    first = list(scenarios(1))
    later = (each for seed in range(2, seeds + 1) for each in scenarios(seed))
    steps = track_steps(chain(first, later), seeds * len(first))
    runs: list[Run] = []
    our_runs: list[Run] = []
    for scenario in steps:
        runs += run(scenario, real=real, asks_all=True)
        our_runs += run(scenario, real=real, asks_all=False)
    papers, ours = summarise(runs), summarise(our_runs)
    files = [
        *write_tables(folder, runs, papers, ""),
        *draw(folder, papers, ours, first),
        *write_tables(folder, our_runs, ours, "-nearest"),
    ]
    if as_json:
        print_json({"seeds": seeds, "runs": len(runs), "files": [str(each) for each in files]})
    else:
        click.echo("\n".join([f"{len(runs)} runs over {seeds} seeds, in:", *map(str, files)]))


def _forecast_mesh(
    file: Path | None,
    cores: int | None,
    threshold: int | None,
    chosen: str | None,
    metric: str,
    component: str | None,
    reading: MapOptions,
    sense: float,
    median_rate: float,
    as_json: bool,
    **trial: Any,
) -> None:
    names, hops = split_list(chosen or ""), metric == "hop"
    if chosen is not None and (not names or cores not in (None, len(names))):
        raise InputError(f"--place names {len(names)} routers, not {cores or 'one or more'}")
    cores, threshold = service_size(len(names) or cores, threshold)
    check_service(cores, threshold)
    if file:
        graph = to_graph(reading.read(file))
    elif reading.encoding:
        raise InputError("--encoding needs a FILE")
    else:
        reading.check_without_file()
        graph = random_mesh(40, trial["seed"], radio=replace(RANDOM_RADIO, **reading.radio))
    for name in names:
        check_known(graph, name, "place a core on")
    if component is not None and component not in graph:
        raise InputError(f"{component!r} is not a router of this map")
    part = planned_part(mesh := as_map(graph), component or next(iter(names), None))
    warn(*most_left_out(int(part.sum()), reasons_left_out(mesh, part)), *graph.graph["warnings"])
    if not names:
        with progress_of("Searching", "hops" if hops else graph.graph["unit"]) as progress:
            plan = place(graph, cores, threshold, hops=hops, component=component, progress=progress)
        names = plan.cores
    network = Network(
        graph, around=component or names[0], hops=hops, sense_metres=sense, median_mbps=median_rate
    )
    if network.rates_known and median_rate != MEDIAN_MBPS:
        warn("--median-rate has no effect, since the map has rates")
    found = forecast(network, names, threshold, track=track_steps, **trial)

    left_out = sorted(each for each in graph if each not in network)
    notes = assumptions(network, left_out, median_rate, ideal=trial["ideal"], has_map=bool(file))
    print_forecast(found, left_out, notes, as_json=as_json)
