"""`meshkey targets`."""

from pathlib import Path

import click

from ...host.bundle import METRICS_PORT
from ...host.files import write_public
from ..mesh.inventory import Inventory
from ..mesh.targets import list_targets
from ..views.output import json_text


@click.command()
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    default=METRICS_PORT,
    show_default=True,
    help="Where the routers serve their metrics.",
)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Replace this file atomically.  [default: print]",
)
@click.option("--json", is_flag=True, expose_value=False, help="The output is JSON in any case.")
@click.pass_obj
def targets(directory: Path, port: int, out: Path | None) -> None:
    """List the routers for Prometheus to scrape."""
    document = json_text(list_targets(Inventory(directory), port)) + "\n"
    if out is None:
        click.echo(document, nl=False)
    else:
        write_public(out, document.encode())
