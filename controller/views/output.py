"""What all views share."""

import json
from dataclasses import fields, is_dataclass
from pathlib import Path

import click

from ...host.errors import Declined

DRY_RUN = "A dry run: nothing was changed."


def json_text(result: object) -> str:
    """A dataclass becomes an object with its fields."""

    def plain(value: object) -> object:
        if is_dataclass(value) and not isinstance(value, type):
            return {each.name: getattr(value, each.name) for each in fields(value)}
        if isinstance(value, Path):
            return str(value)
        raise TypeError(f"{type(value).__name__} has no form in JSON")

    return json.dumps(result, indent=2, default=plain)


def print_json(result: object) -> None:
    click.echo(json_text(result))


def warn(*warnings: str) -> None:
    for each in warnings:
        click.echo(f"Warning: {each}", err=True)


def tell_progress(text: str) -> None:
    click.echo(text, err=True)


def confirm(question: str = "Go ahead?", *, is_midway: bool = False) -> None:
    try:
        agreed = click.confirm(question, err=True)
    except click.Abort:
        agreed = False
    if not agreed and is_midway:
        raise Declined("not confirmed, so this step was not taken; run this again to finish")
    if not agreed:
        raise Declined("not confirmed, so nothing changed; --yes skips the question")
