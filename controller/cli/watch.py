"""`meshkey watch`."""

import contextlib
import signal
import time
from pathlib import Path

import click

from ..mesh.calls import Caller, with_caller
from ..mesh.inventory import Inventory
from ..mesh.keys import MAY_BE_REVOKED
from ..mesh.overview import take_overview
from ..mesh.survey import Survey
from ..mesh.syncing import survey_and_examine
from ..mesh.watch_rounds import WatchRounds
from ..mesh.watching import Policy
from ..views.output import confirm, warn
from ..views.watch import ON_THE_ROOT_KEY, SAYINGS, WatchMetrics
from ..views.web.server import MapServer
from .options import Seconds, dry_run_option, grace_option, timeout_option, yes_option
from .options.change import ChangeOptions, run_change
from .options.folder import looking

_LONG = Seconds(0, 366 * 86400)


def _listener(
    ctx: click.Context, param: click.Parameter, text: str | None
) -> tuple[str, int] | None:
    if text is None:
        return None
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65535):
        raise click.BadParameter(f"write it like 8080 or 0.0.0.0:8080, not {text!r}")
    return host.removeprefix("[").removesuffix("]") or "127.0.0.1", int(port)


@click.command()
@click.option(
    "--web",
    metavar="[HOST:]PORT",
    callback=_listener,
    help="Serve the map, by default on loopback.",
)
@click.option("--interval", type=Seconds(0.1, 86400), default=60, show_default=True)
@click.option(
    "--dead-seconds", type=_LONG, default=900, show_default=True, help="Until a core is replaced."
)
@click.option(
    "--gain",
    type=click.IntRange(1, 100),
    default=20,
    show_default=True,
    help="The percentage of the worst distance that a move must save.",
)
@click.option(
    "--gain-seconds", type=_LONG, default=21600, show_default=True, help="For how long it must."
)
@click.option("--metrics-host", default="127.0.0.1", show_default=True)
@click.option(
    "--metrics-port", type=click.IntRange(0, 65535), default=9719, show_default=True, help="0: none"
)
@grace_option
@yes_option
@dry_run_option
@timeout_option
@click.pass_obj
def watch(
    directory: Path,
    web: tuple[str, int] | None,
    interval: float,
    dead_seconds: float,
    gain: int,
    gain_seconds: float,
    metrics_host: str,
    metrics_port: int,
    grace: float | None,
    yes: bool,
    dry_run: bool,
    timeout: float,
) -> None:
    """Keep surveying; replace cores that stay dead, and move cores for a lasting gain."""
    keys = Inventory(directory).keys
    if not (keys.may_tend or dry_run):
        click.echo("This delegate may only look, so nothing will be changed.")
        dry_run = True
    if keys.is_root and not (dry_run and keys.has_passphrase):
        keys.authority()  # Its passphrase is asked for now, while somebody is there.
        warn(ON_THE_ROOT_KEY)
    click.echo(
        f"Surveying every {interval:g} s. A core is replaced after {dead_seconds:g} s of silence, "
        f"and cores move for a gain of over {gain}% that lasts {gain_seconds:g} s."
    )
    if not (yes or dry_run):
        confirm()
    rounds, metrics = WatchRounds(Policy(dead_seconds, gain / 100, gain_seconds)), WatchMetrics()
    if metrics_port:
        metrics.serve(metrics_host, metrics_port)
    server = MapServer(*web, interval) if web else None
    if server:
        click.echo(f"The map is at {server.url}")
    how = ChangeOptions(grace=grace, yes=True, dry_run=dry_run, timeout=timeout)

    def one_round(last: str) -> str:
        look = survey_and_examine if dry_run else rounds.look_and_tell

        async def look_and_show(caller: Caller) -> Survey:
            survey = await look(caller)
            if server:
                server.show(caller.inventory, await take_overview(caller, survey))
            return survey

        with looking(directory) as inventory:
            survey = with_caller(inventory, look_and_show, timeout)
        decision = rounds.watcher.judge(inventory, survey, time.monotonic())
        metrics.show(survey, decision)
        if decision.reason != last:
            click.echo(SAYINGS[decision.reason])
            if not (survey.reports or inventory.speaks_as_root):
                click.echo(MAY_BE_REVOKED)
        if decision.request and not (dry_run and decision.reason == last):
            run_change(directory, decision.request, how)
            metrics.changes.labels(decision.reason).inc(not dry_run)
        return decision.reason

    # A change may be cut short anywhere, so there is nothing to wait for.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    outcome = ""
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            try:
                outcome = one_round(outcome)
            except (click.ClickException, OSError) as error:
                rounds.note_failure(error, time.monotonic())
                outcome = "failed"
                warn(str(error))
            metrics.rounds.labels(outcome).inc()
            time.sleep(interval)
