"""`meshkey survey`."""

from pathlib import Path

import click

from ..mesh.calls import over_mqtt
from ..mesh.live_map import take_map
from ..views.output import json_text, print_json, warn
from .options import FILE, json_option, timeout_option
from .options.folder import looking


@click.command()
@click.option("--out", type=FILE, help="[default: stdout]")
@timeout_option
@json_option
@click.pass_obj
def survey(directory: Path, out: Path | None, timeout: float, as_json: bool) -> None:
    """Gather every router's link rates, as NetJSON."""
    with looking(directory) as inventory:
        document = take_map(inventory, over_mqtt(inventory, timeout), warn)
    if out:
        out.write_text(json_text(document) + "\n")
    if as_json or not out:
        print_json(document)
