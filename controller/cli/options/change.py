"""What the commands that sign a manifest share: each shows its change, asks, and makes it."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import wraps
from pathlib import Path
from typing import Any

import click

from ....host.errors import InputError
from ....protocol.wire.manifest import check_size
from ...mesh.calls import over_mqtt
from ...mesh.changes import Change, ChangeRequest
from ...mesh.inventory import Inventory
from ...mesh.operation import (
    ChangeResult,
    Conduct,
    RunChange,
    change_mesh,
    check_result,
    preview_change,
)
from ...views.change import print_change, print_result
from ...views.output import DRY_RUN, confirm, print_json, warn
from . import dry_run_option, grace_option, json_option, service_size, timeout_option, yes_option
from .folder import holding


def checked_size(cores: int | None, threshold: int | None) -> tuple[int, int] | None:
    if not (cores or threshold):
        return None
    try:
        check_size(*(size := service_size(cores, threshold)))
    except ValueError as error:
        raise InputError(str(error)) from None
    return size


@dataclass(frozen=True)
class ChangeOptions:
    """How a change is to be made, whatever it is."""

    grace: float | None
    yes: bool
    dry_run: bool
    timeout: float
    as_json: bool = False
    anyway: bool = False


def change_options(command: Callable[..., None]) -> Callable[..., None]:
    """The command gets the folder as its first argument, and these options as `how`."""

    @wraps(command)
    def gathered(*args: Any, **options: Any) -> None:
        how = ChangeOptions(**{each.name: options.pop(each.name) for each in fields(ChangeOptions)})
        command(*args, how=how, **options)

    anyway = click.option(
        "--anyway", is_flag=True, help="After a restore: go on though most routers are silent."
    )
    for option in (json_option, timeout_option, anyway, dry_run_option, yes_option, grace_option):
        option(gathered)
    return click.pass_obj(gathered)


@dataclass
class Changing:
    """What a command has at hand while it holds the folder."""

    inventory: Inventory
    conduct: Conduct
    run: RunChange
    how: ChangeOptions
    _has_agreed: bool = False

    def say(self, text: str) -> None:
        click.echo(text, err=self.how.as_json)

    def ask(self, question: str = "Go ahead?") -> None:
        if not (self.how.yes or self.how.dry_run):
            confirm(question, is_midway=self._has_agreed)
            self._has_agreed = True

    def finish(
        self, result: ChangeResult | None, *, changed: bool = True, **fields: object
    ) -> None:
        """Show the result, and raise if the cores have not confirmed it.

        With no `result`, only the inventory was to change. `changed` says whether it has.
        """
        how, stored = self.how, changed and not self.how.dry_run
        if result is not None:
            fields = {"changed": stored} | fields if not result.change.needed else fields
            print_result(result, fields, as_json=how.as_json)
            check_result(ChangeRequest(revoke=result.change.revoke, keep_cores=True), result)
        elif how.as_json:
            print_json({"changed": stored} | fields)
        elif how.dry_run:
            click.echo(DRY_RUN)


@contextlib.contextmanager
def changing(directory: Path, how: ChangeOptions, *, tends: bool = False) -> Iterator[Changing]:
    """A dry run gets a copy of the inventory, and an operation that only asks."""
    with holding(directory, dry_run=how.dry_run, tends=tends) as inventory:
        grace = inventory.default_grace if how.grace is None else how.grace

        def approve(change: Change) -> None:
            print_change(change, grace, as_json=how.as_json)
            if change.needed:
                at_hand.ask()

        def run(inventory: Inventory, request: ChangeRequest, conduct: Conduct) -> ChangeResult:
            operation = preview_change if how.dry_run else change_mesh
            return operation(inventory, replace(request, anyway=how.anyway), conduct)

        conduct = Conduct(over_mqtt(inventory, how.timeout), warn, approve, grace)
        yield (at_hand := Changing(inventory, conduct, run, how))


def run_change(directory: Path, request: ChangeRequest, how: ChangeOptions) -> None:
    with changing(directory, how, tends=not request.revoke) as at_hand:
        result = at_hand.run(at_hand.inventory, request, at_hand.conduct)
        print_result(result, with_names=bool(request.revoke), as_json=how.as_json)
        check_result(request, result)
