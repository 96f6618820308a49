"""`meshkey plan`."""

import threading
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from ...host.errors import InputError
from ..views.output import print_json, warn
from ..views.progress import progress_of
from .options import (
    Seconds,
    cores_option,
    json_option,
    service_size,
    threshold_option,
    timeout_option,
)
from .options.interrupts import stoppable
from .options.maps import MapOptions, map_options

if TYPE_CHECKING:
    from ..placement import Plan
    from ..topology.meshmap import MeshMap

FILE = click.Path(dir_okay=False, allow_dash=True, path_type=Path)
Words = tuple[str, ...]


def _picture(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    if path and path.suffix.lower() not in (".png", ".svg"):
        raise click.BadParameter("the name must end in .png or .svg")
    return _output(ctx, param, path)


def _output(ctx: click.Context, param: click.Parameter, path: Path | None) -> Path | None:
    """Found out now, not after a long search."""
    if path and not path.parent.is_dir():
        raise click.BadParameter(f"there is no folder {path.parent}")
    return path


@click.command()
@click.argument("file", type=FILE, required=False)
@cores_option
@threshold_option
@click.option("--keep", multiple=True, metavar="A,B", help="Today's cores, which stay.")
@click.option("--max-moves", type=click.IntRange(0), metavar="K", help="But K of them may go.")
@click.option(
    "--survive", type=click.IntRange(0), default=0, metavar="F", help="Plan for F cores being down."
)
@click.option(
    "--tamper-resistant",
    multiple=True,
    metavar="A,B",
    help="At most t - 1 cores go on other routers.",
)
@click.option("--no-core", multiple=True, metavar="A,B", help="Routers that must not be cores.")
@click.option("--site", multiple=True, metavar="NAME=A,B", help="At most one of these is a core.")
@click.option("--marks", type=FILE, help="A CSV that lists routers with such marks, or positions.")
@click.option("--evaluate", "own", multiple=True, metavar="A,B,C", help="Score these cores.")
@click.option("--metric", type=click.Choice(["rate", "hop"]), default="rate", show_default=True)
@click.option("--component", metavar="ROUTER", help="Plan its part of the map, not the largest.")
@map_options
@click.option("--time-limit", type=Seconds(0), help="Then settle for the best so far.")
@click.option(
    "--model",
    type=click.Choice(["search", "paper"]),
    default="search",
    show_default=True,
    help="The paper's own integer program is far slower.",
)
@click.option("--write-lp", type=FILE, callback=_output, help="Write the paper's program.")
@click.option("--plot", type=FILE, callback=_picture, help="Draw the plan, as .png or .svg.")
@timeout_option
@json_option
@click.pass_obj
def plan(
    directory: Path,
    *,
    file: Path | None,
    cores: int | None,
    threshold: int | None,
    keep: Words,
    max_moves: int | None,
    survive: int,
    tamper_resistant: Words,
    no_core: Words,
    site: Words,
    marks: Path | None,
    own: Words,
    metric: str,
    component: str | None,
    reading: MapOptions,
    time_limit: float | None,
    model: Literal["search", "paper"],
    write_lp: Path | None,
    plot: Path | None,
    timeout: float,
    as_json: bool,
) -> None:
    """Find the best cores, (5,3) by default. Changes nothing.

    FILE, or - for stdin, is NetJSON, meshviewer.json, graph.json, OLSR's jsoninfo or txtinfo,
    batadv-vis, GraphML, node-link JSON, GeoJSON, or a CSV of links or positions. Without it, the
    live mesh is surveyed. Ctrl-C gives the best plan so far.
    """
    from ..placement import evaluate, place
    from ..placement.left_out import reasons_left_out
    from ..placement.naming import find_router, find_routers, mark_routers, mark_sites
    from ..placement.network import planned_part
    from ..topology.formats import add_router_list
    from ..views.plan import describe_plan, most_left_out

    if own and (keep or component or write_lp or model == "paper"):
        raise click.UsageError(
            "--evaluate goes with none of --keep, --component and the paper's model"
        )
    if max_moves is not None and not keep:
        raise click.UsageError("--max-moves needs today's cores, in --keep")
    mesh = _file_map(file, reading) if file else _live_map(directory, timeout, reading)
    if marks:
        add_router_list(mesh, marks, reading.encoding)
    mark_routers(mesh, tamper_resistant, "tamper_resistant", True)
    mark_routers(mesh, no_core, "no_core", True)
    mark_sites(mesh, site)
    chosen, kept = find_routers(mesh, own), find_routers(mesh, keep)
    if chosen and cores not in (None, len(chosen)):
        raise InputError(f"--evaluate names {len(chosen)} cores, but --cores is {cores}")
    around = None if component is None else find_router(mesh, component)
    planned = planned_part(mesh, next((each for each in chosen if each in mesh.routers), around))
    foremost = most_left_out(int(planned.sum()), reasons_left_out(mesh, planned))
    warn(*foremost, *mesh.warnings)

    hops = metric == "hop"
    common: dict[str, Any] = {"survive": survive, "hops": hops, "time_limit": time_limit}

    def search(stop: threading.Event) -> "Plan":
        with progress_of("Searching", "hops" if hops else mesh.unit) as progress:
            common.update(progress=progress, stop=stop)
            if own:
                return evaluate(mesh, chosen, threshold or len(chosen) // 2 + 1, **common)
            return place(
                mesh,
                *service_size(cores, threshold),
                keep=kept,
                max_moves=max_moves,
                component=around,
                model=model,
                lp_file=write_lp,
                **common,
            )

    found = stoppable(search)
    warn(*found.warnings)
    if as_json:
        print_json(replace(found, warnings=foremost + found.warnings))
    else:
        labels = {name: each.get("label") for name, each in mesh.routers.items()}
        click.echo(describe_plan(found, labels))
    if plot:
        from ..views.plot import draw_plan

        with progress_of("Drawing"):
            draw_plan(mesh, found, plot, hops=hops)


def _file_map(file: Path, reading: MapOptions) -> "MeshMap":
    if str(file) == "-":  # The wait may be for whoever types.
        return reading.read(file)
    with progress_of("Reading"):
        return reading.read(file)


def _live_map(directory: Path, timeout: float, reading: MapOptions) -> "MeshMap":
    """Planning a file loads nothing of the protocol."""
    from ..mesh.calls import over_mqtt
    from ..mesh.inventory import InventoryCopy
    from ..mesh.live_map import as_graph, take_map
    from ..topology.graphs import as_map

    reading.check_without_file()
    if reading.radio:
        raise click.UsageError("the radio model's options need a FILE")
    inventory = InventoryCopy(directory)
    graph = as_graph(take_map(inventory, over_mqtt(inventory, timeout), warn))
    return replace(as_map(graph), warnings=graph.graph["warnings"])
