"""`meshkey generate`."""

from dataclasses import replace
from pathlib import Path

import click

from ..views.output import warn
from .options.radio import RadioOptions, radio_options


@click.command()
@click.argument("scenario", type=click.Choice(["random", "grid"]), default="random")
@click.option("--routers", type=int, default=40, show_default=True)
@click.option("--seed", type=click.IntRange(0), default=1, show_default=True)
@click.option(
    "--side",
    type=float,
    metavar="METRES",
    help="Of the square.  [default: grid 2000; random 800 for 40 routers, and as dense for others]",
)
@radio_options
@click.option(
    "--format",
    "form",
    type=click.Choice(["netjson", "links", "positions"]),
    help="The last two are CSV.  [default: links if --out ends in .csv, else netjson]",
)
@click.option("--out", type=click.Path(dir_okay=False, path_type=Path), help="[default: stdout]")
def generate(
    scenario: str,
    routers: int,
    seed: int,
    side: float | None,
    radio: RadioOptions,
    form: str | None,
    out: Path | None,
) -> None:
    """Write one of the paper's scenarios as a map. The same seed gives the same map."""
    from ..placement import largest_component
    from ..topology.generate import GRID_RADIO, RANDOM_RADIO, grid_mesh, random_mesh
    from ..views.maps import write_map

    if scenario == "grid":
        graph = grid_mesh(routers, side=side, radio=replace(GRID_RADIO, **radio))
    else:
        graph = random_mesh(routers, seed, side=side, radio=replace(RANDOM_RADIO, **radio))
    if (connected := len(largest_component(graph))) < routers:
        warn(f"the radios do not reach far enough: only {connected} of {routers} routers connect")
    text = write_map(
        graph, form or ("links" if out and out.suffix.lower() == ".csv" else "netjson")
    )
    if out:
        out.write_text(text)
    else:
        click.echo(text, nl=False)
