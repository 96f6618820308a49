"""`meshkey plan`."""

import signal
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from ...host.errors import InputError
from ...host.names import split_list
from ..views.output import print_json, warn
from ..views.progress import search_progress
from .options import (
    Seconds,
    cores_option,
    json_option,
    service_size,
    threshold_option,
    timeout_option,
)
from .options.radio import RadioOptions, radio_options

if TYPE_CHECKING:
    import networkx as nx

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
@click.option("--without", multiple=True, metavar="TYPE", help="Leave out links such as vpn.")
@click.option("--component", metavar="ROUTER", help="Plan its part of the map, not the largest.")
@click.option("--encoding", metavar="NAME", help="Of a file that is not Unicode, such as cp1250.")
@radio_options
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
    without: Words,
    component: str | None,
    encoding: str | None,
    radio: RadioOptions,
    time_limit: float | None,
    model: Literal["search", "paper"],
    write_lp: Path | None,
    plot: Path | None,
    timeout: float,
    as_json: bool,
) -> None:
    """Find the best cores, (5,3) by default. Changes nothing.

    FILE, or - for stdin, is NetJSON, meshviewer JSON, OLSR jsoninfo, batadv-vis, GraphML, a CSV of
    links, or positions as CSV or GeoJSON. Without it, the live mesh is surveyed.
    """
    # Python would hear of Ctrl-C only when the solver returns, and there is nothing to tidy up.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from ..placement import evaluate, place
    from ..placement.naming import find_router, find_routers, mark_routers, mark_sites
    from ..topology.formats import add_router_list, read_topology
    from ..topology.radio import RadioModel
    from ..views.plan import describe_plan

    if own and (keep or component or write_lp or model == "paper"):
        raise click.UsageError(
            "--evaluate goes with none of --keep, --component and the paper's model"
        )
    if max_moves is not None and not keep:
        raise click.UsageError("--max-moves needs today's cores, in --keep")
    if file is not None:
        radio_model = RadioModel(**radio) if radio else None
        graph = read_topology(
            file, without=split_list(",".join(without)), radio=radio_model, encoding=encoding
        )
    elif without or radio:
        raise click.UsageError("--without and the radio model's options need a FILE")
    else:
        graph = _live_graph(directory, timeout)
    if marks:
        add_router_list(graph, marks, encoding)
    mark_routers(graph, tamper_resistant, "tamper_resistant", True)
    mark_routers(graph, no_core, "no_core", True)
    mark_sites(graph, site)
    warn(*graph.graph["warnings"])

    hops = metric == "hop"
    with search_progress("hops" if hops else graph.graph["unit"]) as progress:
        common: dict[str, Any] = {
            "survive": survive,
            "hops": hops,
            "time_limit": time_limit,
            "progress": progress,
        }
        if own:
            chosen = find_routers(graph, own)
            if cores not in (None, len(chosen)):
                raise InputError(f"--evaluate names {len(chosen)} cores, but --cores is {cores}")
            found = evaluate(graph, chosen, threshold or len(chosen) // 2 + 1, **common)
        else:
            found = place(
                graph,
                *service_size(cores, threshold),
                keep=find_routers(graph, keep),
                max_moves=max_moves,
                component=None if component is None else find_router(graph, component),
                model=model,
                lp_file=write_lp,
                **common,
            )
    warn(*found.warnings)
    if as_json:
        print_json(found)
    else:
        click.echo(describe_plan(found, dict(graph.nodes(data="label"))))
    if plot:
        from ..views.plot import draw_plan

        draw_plan(graph, found, plot, hops=hops)


def _live_graph(directory: Path, timeout: float) -> "nx.DiGraph":
    """Planning a file loads nothing of the protocol."""
    from ..mesh.calls import over_mqtt
    from ..mesh.inventory import InventoryCopy
    from ..mesh.live_map import as_graph, take_map

    inventory = InventoryCopy(directory)
    return as_graph(take_map(inventory, over_mqtt(inventory, timeout), warn))
