"""What the commands that sign a manifest share: each shows its change, asks, and makes it."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import wraps
from pathlib import Path
from typing import Any

import click

from ....host.errors import InputError
from ....protocol.wire.manifest import check_size
from ...mesh.calls import over_mqtt
from ...mesh.changes import Change, ChangeRequest
from ...mesh.inventory import Inventory, InventoryCopy
from ...mesh.operation import ChangeResult, change_mesh, check_result, preview_change
from ...views.change import print_change, print_result
from ...views.output import confirm, warn
from . import dry_run_option, grace_option, json_option, service_size, timeout_option, yes_option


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


def run_change(directory: Path, request: ChangeRequest, how: ChangeOptions) -> None:
    request = replace(request, anyway=how.anyway)
    result = (_preview if how.dry_run else _make)(directory, request, how)
    print_result(result, with_names=bool(request.revoke), as_json=how.as_json)
    check_result(request, result)


def _preview(directory: Path, request: ChangeRequest, how: ChangeOptions) -> ChangeResult:
    with InventoryCopy.changing(directory) as copy:
        result = preview_change(copy, request, call=over_mqtt(copy, how.timeout), warn=warn)
    print_change(result.change, _grace(copy, how), as_json=how.as_json)
    return result


def _make(directory: Path, request: ChangeRequest, how: ChangeOptions) -> ChangeResult:
    with Inventory.changing(directory) as inventory:
        grace, call = _grace(inventory, how), over_mqtt(inventory, how.timeout)

        def approve(change: Change) -> None:
            print_change(change, grace, as_json=how.as_json)
            if change.needed and not how.yes:
                confirm()

        return change_mesh(inventory, request, grace=grace, call=call, approve=approve, warn=warn)


def _grace(inventory: Inventory, how: ChangeOptions) -> float:
    return inventory.default_grace if how.grace is None else how.grace
