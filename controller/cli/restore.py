"""`meshkey restore`."""

import os
import select
import signal
import sys
import termios
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click

from ...host.errors import InputError
from ...host.locks import locked
from ..mesh import backup as backups
from ..mesh.backup_parts import NoPart, Part, find_parts, has_mistyped_part, looks_like_a_part
from ..views.backup import print_restore
from ..views.output import tell_progress, warn
from .options import FILE, dry_run_option, json_option
from .options.folder import log_done

# Lines that follow each other sooner than this were pasted together.
PASTE_SECONDS = 0.3


@click.command()
@click.argument("file", type=FILE)
@click.argument("parts", metavar="[PART]...", type=FILE, nargs=-1)
@dry_run_option
@json_option
@click.pass_obj
def restore(
    directory: Path, file: Path, parts: tuple[Path, ...], dry_run: bool, as_json: bool
) -> None:
    """Make the controller's folder again, from a backup and enough parts of its key.

    Each PART is a file. On a terminal, those that are missing are asked for.
    """
    strays = [each for each in (file, *parts) if not os.path.lexists(each)]
    if looks_like_a_part([str(each) for each in strays]):
        raise InputError(
            "an argument names no file, and looks like a part. A part is a secret: give its file, "
            "or give none and type it when asked"
        )
    opening = backups.Opening(file)
    opening.add_files(parts)
    files = opening.try_to_open()
    if files is None and sys.stdin.isatty():
        files = _ask_until_open(opening)
    if files is None:
        raise opening.failure()
    warn(*(f"{each}; the other parts were used" for each in opening.faults))
    if dry_run:
        new = backups.is_restorable(files, directory)
    else:
        with locked(directory, "meshkey command"):
            if new := backups.restore(files, directory):
                log_done(directory, "Restored this folder from a backup.", hidden=strays)
    print_restore(file, directory, new=new, written=not dry_run, as_json=as_json)


def _ask_until_open(opening: backups.Opening) -> dict[str, bytes] | None:
    """None if the user gives up."""
    warn(*opening.faults)
    opening.faults.clear()
    with _unechoed():
        tell_progress("Type or paste each part, which is not shown. Ctrl-D gives up.")
        while (files := opening.try_to_open()) is None:
            if not (missing := opening.missing):
                warn("these parts do not open the backup: one is wrong, or the file is damaged")
            click.echo(f"A part ({missing or 1} more needed): ", nl=False, err=True)
            try:
                typed = _typed_parts(opening.backup.id)
            except NoPart as error:
                tell_progress(error.message)
                continue
            if not typed:
                tell_progress("")
                return None
            is_new = opening.add(typed, "what was typed")
            tell_progress(f"part {typed[0].number} is {'taken' if is_new else 'there already'}")
    return files


def _typed_parts(backup_id: str) -> list[Part]:
    """A part may come in several lines. Nothing, at the end of the input."""
    text = ""
    while line := os.read(sys.stdin.fileno(), 1 << 16).decode(errors="ignore"):
        text = text[-1000:] + line
        try:
            parts = find_parts(text, backup_id, "that")
        except NoPart as error:
            if text.isspace() or _is_pasting():
                continue
            if not error.is_partial or line.isspace():
                raise
            advice = "go on, or press Enter to start it again: "
            click.echo(f"so far {error.message}; {advice}", nl=False, err=True)
        else:
            if has_mistyped_part(text, parts):
                warn(f"what came before part {parts[0].number} is a part with a wrong digit in it")
            return parts
    return []


@contextmanager
def _unechoed() -> Iterator[None]:
    """Enough parts in a terminal's history are the root key. getpass would lose pasted lines."""
    before = termios.tcgetattr(sys.stdin)
    quiet = [*before[:3], before[3] & ~termios.ECHO, *before[4:]]

    def silence(*_: object) -> None:
        with suppress(termios.error):  # In the background. It is called again after `fg`.
            termios.tcsetattr(sys.stdin, termios.TCSANOW, quiet)

    on_term = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    on_cont = signal.signal(signal.SIGCONT, silence)  # After Ctrl-Z the shell has set the echo.
    try:
        silence()
        yield
    finally:
        # Whatever else is being pasted must not reach the shell.
        with suppress(KeyboardInterrupt):
            while _is_pasting() and os.read(sys.stdin.fileno(), 1 << 16):
                pass
        signal.signal(signal.SIGCONT, on_cont)
        termios.tcsetattr(sys.stdin, termios.TCSAFLUSH, before)
        signal.signal(signal.SIGTERM, on_term)


def _is_pasting() -> bool:
    return bool(select.select([sys.stdin], [], [], PASTE_SECONDS)[0])
