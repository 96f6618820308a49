"""`meshkey demo`."""

import contextlib
import signal
import tempfile
from pathlib import Path

import click

from ...protocol.wire.manifest import Schedule
from ..demo.loopback import MAX_ROUTERS, LoopbackMesh, demo_rates
from ..demo.tour import CORES, bring_up, stay_up, tour
from .options.schedule import KEY_SECONDS, KEYS_PER_SESSION


@click.command()
@click.option("--routers", type=click.IntRange(CORES, MAX_ROUTERS), default=12, show_default=True)
@click.option("--topology", type=click.Path(path_type=Path), help="Take the links from this map.")
@click.option(
    "--dir",
    "directory",
    type=click.Path(file_okay=False, path_type=Path),
    help="A new folder for the controller and the routers.  [default: a temporary one]",
)
@click.option("--stay", is_flag=True, help="Skip the tour; write DIR/demo.json and keep running.")
@click.option("--key-seconds", type=KEY_SECONDS, default=2, show_default=True)
@click.option("--keys-per-session", type=KEYS_PER_SESSION, default=2, show_default=True)
@click.pass_context
def demo(
    ctx: click.Context,
    routers: int,
    topology: Path | None,
    directory: Path | None,
    stay: bool,
    key_seconds: float,
    keys_per_session: int,
) -> None:
    """Run a real mesh on loopback, break it, and see it recover."""
    rates = demo_rates(routers, topology, CORES)
    if ctx.find_root().get_parameter_source("directory") is click.core.ParameterSource.COMMANDLINE:
        directory = directory or ctx.obj
    for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, signal.default_int_handler)
    with contextlib.ExitStack() as stack:
        folder = directory or Path(stack.enter_context(tempfile.TemporaryDirectory("", "meshkey-")))
        mesh = LoopbackMesh(folder.absolute(), rates, Schedule(key_seconds, keys_per_session))
        stack.callback(mesh.close)
        cores = bring_up(mesh)
        if stay:
            stay_up(mesh)
        else:
            tour(mesh, cores)
