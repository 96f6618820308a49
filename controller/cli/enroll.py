"""`meshkey enroll`."""

from pathlib import Path

import click

from ...host.bundle import BROKER_PORT
from ..mesh.enrolment import enrol
from ..views.output import print_json
from .options import FILE, json_option
from .options.folder import holding


@click.command()
@click.argument("name")
@click.option("--host", help="Where others reach its broker.  [default: NAME]")
@click.option("--port", type=click.IntRange(1, 65535), default=BROKER_PORT, show_default=True)
@click.option("--request", type=FILE, help="From `meshkeyd request`; else a key is made here.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="[default: ./NAME]")
@json_option
@click.pass_obj
def enroll(
    directory: Path,
    name: str,
    host: str | None,
    port: int,
    request: Path | None,
    out: Path | None,
    as_json: bool,
) -> None:
    """Admit a router, and write the files that go onto it."""
    out = out or Path(name)
    with holding(directory) as inventory:
        enrol(inventory, name, host or name, port, out, request)
    if as_json:
        print_json({"name": name, "bundle": str(out)})
    else:
        click.echo(f"Enrolled {name}. Copy the files in {out} to its /etc/meshkey.")
