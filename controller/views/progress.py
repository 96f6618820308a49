"""Signs of life on stderr, once some work has gone on long enough to need them."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import click

QUIET_SECONDS = 2.0
# A terminal's line is rewritten; a log gains a line each time.
TERMINAL_SECONDS, LOG_SECONDS = 0.5, 10.0
CLEAR_LINE = "\r\x1b[K"


@contextmanager
def progress_of(doing: str, unit: str = "") -> Iterator[Callable[[float], None]]:
    """What it yields is told of each better cost, in `unit`."""
    started, done, terminal = time.monotonic(), threading.Event(), sys.stderr.isatty()
    costs: list[float] = []

    def show() -> None:
        if done.wait(QUIET_SECONDS):
            return
        while not done.is_set():
            best = f", best so far {costs[-1]:.5g} {unit}" if costs else ""
            line = f"{doing} for {time.monotonic() - started:.0f} s{best}"
            click.echo(CLEAR_LINE * terminal + line, err=True, nl=not terminal)
            done.wait(TERMINAL_SECONDS if terminal else LOG_SECONDS)
        click.echo(CLEAR_LINE * terminal, err=True, nl=False)

    ticker = threading.Thread(target=show, daemon=True)
    ticker.start()
    try:
        yield costs.append
    finally:
        done.set()
        ticker.join()


T = TypeVar("T")


def track_steps(steps: Iterator[T], total: int) -> Iterator[T]:
    """A bar on a terminal. A log gets a line now and then, so a short run leaves it empty."""
    from rich.console import Console  # `plan` has no use for it, and starts faster without
    from rich.progress import track

    if (console := Console(stderr=True)).is_terminal:
        yield from track(steps, "Simulating", total, console=console, transient=True)
        return
    said_at = time.monotonic()
    for done, step in enumerate(steps):
        if time.monotonic() - said_at > LOG_SECONDS:
            said_at = time.monotonic()
            click.echo(f"Simulating: {done / total:.0%}", err=True)
        yield step
