"""`meshkey watch`."""

import contextlib
import signal
import time
from pathlib import Path

import click
from prometheus_client import CollectorRegistry, Counter, Gauge, start_http_server

from ...agent.errors import OperationError
from ..display import warn
from ..mesh.calls import Caller, with_caller
from ..mesh.ceremonies import CeremonyStopped
from ..mesh.office import Office
from ..mesh.stock import catch_up, introduce, learn
from ..mesh.survey import Survey
from ..mesh.watching import Policy, Watcher
from .operations import change_mesh
from .options import Seconds, confirm, dry_run_option, grace_option, timeout_option, yes_option

_LONG = Seconds(0, 366 * 86400)
_CHANGES = ("dead_core", "lost_share", "unfinished", "gain")
_SAYINGS = {
    "steady": "All is steady.",
    "waiting": "A core is silent or failing, or a better placement is in sight. Waiting to see.",
    "no_service": "There is no service yet: run `meshkey apply`.",
    "no_quorum": "No quorum answers. Nothing is changed without one: see `meshkey status`.",
    "forked": "Routers hold manifests from two controllers: see `meshkey status`.",
    "dead_core": "A core stays dead, or does not sign.",
    "lost_share": "A core has lost its share.",
    "unfinished": "An earlier command has left something to do.",
    "gain": "Another placement is better, and has stayed so.",
}


class _Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        named = {"namespace": "meshkey_watch", "registry": registry}
        self.rounds = Counter("rounds", "Surveys, by what came of them.", ["outcome"], **named)  # type: ignore[arg-type]
        self.changes = Counter("changes", "Changes made.", ["reason"], **named)  # type: ignore[arg-type]
        self.spare = Gauge("spare_cores", "How many more cores can be lost.", **named)  # type: ignore[arg-type]
        self.silent = Gauge("silent_routers", "Routers that did not answer.", **named)  # type: ignore[arg-type]
        self.gain = Gauge("gain_ratio", "What moving cores would save.", **named)  # type: ignore[arg-type]
        self.rounds.labels("failed")
        for reason in _CHANGES:
            self.changes.labels(reason)


@click.command()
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
    Office(directory)
    click.echo(
        f"Surveying every {interval:g} s. A core is replaced after {dead_seconds:g} s of silence, "
        f"and cores move for a gain of over {gain}% that lasts {gain_seconds:g} s."
    )
    if not (yes or dry_run):
        confirm()
    watcher, metrics = Watcher(Policy(dead_seconds, gain / 100, gain_seconds)), _Metrics()
    if metrics_port:
        try:
            start_http_server(metrics_port, metrics_host, metrics.registry)
        except (OSError, UnicodeError) as error:
            raise OperationError(f"no metrics on {metrics_host}:{metrics_port}: {error}") from None
    introduced: dict[str, set[str]] = {}

    async def look(caller: Caller) -> Survey:
        survey = await learn(caller)
        if dry_run:
            return survey
        near = {name: set(survey.neighbours[name]) for name in survey.reports}
        if near != introduced:
            await introduce(caller, survey)
            introduced.clear()
            introduced.update(near)
        return await catch_up(caller, survey)

    def one_round(last: str) -> str:
        office = Office(directory, dry_run=True)
        survey = with_caller(office, look, timeout)
        verdict = watcher.judge(office, survey, time.monotonic())
        metrics.spare.set(verdict.spare_cores)
        metrics.silent.set(len(survey.silent))
        metrics.gain.set(verdict.gain)
        if verdict.reason != last:
            click.echo(_SAYINGS[verdict.reason])
        if verdict.wish and not (dry_run and verdict.reason == last):
            change_mesh(
                directory,
                verdict.wish,
                grace=grace,
                yes=True,
                dry_run=dry_run,
                timeout=timeout,
                as_json=False,
            )
            metrics.changes.labels(verdict.reason).inc(not dry_run)
        return verdict.reason

    # A change may be cut short anywhere, so there is nothing to wait for.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    outcome = ""
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            try:
                outcome = one_round(outcome)
            except (click.ClickException, OSError) as error:
                if isinstance(error, CeremonyStopped) and not error.blame.accuser:
                    watcher.note_failure(error.blame.culprit, time.monotonic())
                outcome = "failed"
                warn([str(error)])
            metrics.rounds.labels(outcome).inc()
            time.sleep(interval)
