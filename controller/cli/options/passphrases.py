"""Getting passphrases from the user: from a file, a descriptor or the terminal, never a flag."""

import sys
import unicodedata
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import click

from ....host.errors import InputError
from ....host.files import read_text
from ....host.text import decode
from . import FILE

TRIES = 3
MAX_PASSPHRASE_BYTES = 1000


def passphrase_from(file: Path | None, descriptor: int | None) -> bytes | None:
    """Its first line. None if neither is given."""
    if file and descriptor is not None:
        raise click.UsageError("give a passphrase by a file or by a descriptor, not by both")
    if descriptor is not None:
        try:
            with open(descriptor, "rb", buffering=0, closefd=False) as stream:
                data = stream.readline(MAX_PASSPHRASE_BYTES + 2)
        except OSError as error:
            raise InputError(f"cannot read descriptor {descriptor}: {error.strerror}") from None
        return _checked(decode(data, f"descriptor {descriptor}"))
    return _checked(read_text(file)) if file else None


def ask_with(file: Path | None, descriptor: int | None) -> Callable[[Path], Iterator[bytes]]:
    """Nothing is read until the key is needed, and a descriptor only once."""
    given = cache(partial(passphrase_from, file, descriptor))

    def ask(key: Path) -> Iterator[bytes]:
        if passphrase := given():
            yield passphrase
        elif sys.stdin.isatty():
            for wrong in range(TRIES):
                asked = "That was wrong. Try again" if wrong else f"The passphrase of {key}"
                yield _checked(click.prompt(asked, hide_input=True, err=True))
        else:
            raise InputError(
                f"{key} has a passphrase: give it before the command, with --passphrase-file or "
                "--passphrase-fd"
            )

    return ask


def ask_for_new(*, or_none: bool) -> bytes | None:
    """On a terminal. With `or_none`, the user may type nothing."""
    typed = click.prompt(
        "A passphrase for the root key" + ", or nothing for none" * or_none,
        default="" if or_none else None,
        show_default=False,
        hide_input=True,
        confirmation_prompt=True,
        err=True,
    )
    return _checked(typed) if typed else None


def new_passphrase_options(command: Callable[..., None]) -> Callable[..., None]:
    fd = click.option(
        "--new-passphrase-fd", type=click.IntRange(0, 1 << 20), help="The same, from a descriptor."
    )
    return click.option("--new-passphrase-file", type=FILE, help="[default: ask]")(fd(command))


def _checked(text: str) -> bytes:
    """Keyboards and editors spell an accented letter in two ways, which must be one passphrase."""
    passphrase = unicodedata.normalize("NFC", text.strip("\n").partition("\n")[0]).encode(
        errors="replace"
    )
    if not 0 < len(passphrase) <= MAX_PASSPHRASE_BYTES:
        raise InputError(f"a passphrase is one line of 1 to {MAX_PASSPHRASE_BYTES} bytes")
    return passphrase
