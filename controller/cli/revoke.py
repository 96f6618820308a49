"""`meshkey revoke`."""

from dataclasses import replace
from pathlib import Path

import click

from ..mesh.changes import Change, ChangeRequest
from ..mesh.delegating import is_delegate, learn_delegates, revoke_delegates
from ..mesh.inventory import Inventory
from ..mesh.operation import check_result
from ..mesh.revocations import check_revocable
from ..views.change import print_change, print_result
from ..views.delegates import describe_ended, describe_ending, describe_undoing
from .options import cores_option, threshold_option
from .options.change import ChangeOptions, change_options, changing, checked_size, run_change
from .options.folder import complete_router_or_delegate


@click.command()
@change_options
@click.argument(
    "names", metavar="NAME...", nargs=-1, required=True, shell_complete=complete_router_or_delegate
)
@click.option("--unlisted", is_flag=True, help="Allow a name that this folder never enrolled.")
@cores_option
@threshold_option
def revoke(
    directory: Path,
    names: tuple[str, ...],
    unlisted: bool,
    cores: int | None,
    threshold: int | None,
    how: ChangeOptions,
) -> None:
    """Shut routers out for good, or end delegates and undo what they did."""
    inventory, size = Inventory(directory), checked_size(cores, threshold)
    inventory.keys.check_root()
    if inventory.state.restored:
        with changing(directory, how) as at_hand:
            learn_delegates(inventory := at_hand.inventory, at_hand.conduct)
    delegates = [name for name in names if is_delegate(inventory, name)]
    routers = tuple(name for name in names if name not in delegates)
    check_revocable(inventory, routers, unlisted=unlisted)
    request = ChangeRequest(size, revoke=routers)
    if delegates:
        _end_delegates(directory, delegates, request, how)
    else:
        run_change(directory, request, how)


def _end_delegates(
    directory: Path, names: list[str], request: ChangeRequest, how: ChangeOptions
) -> None:
    with changing(directory, how) as at_hand:
        inventory, conduct = at_hand.inventory, at_hand.conduct
        undo: list[str] = []
        at_hand.say(describe_ending(names, request.revoke))

        def approve_ending(change: Change) -> None:
            """The cores that this step keeps are not those that the command ends with."""
            undo[:] = inventory.undo
            if not undo:
                conduct.approve(change)
                return
            at_hand.say(describe_undoing(inventory.undo))
            if change.needed:
                at_hand.ask()

        result = revoke_delegates(
            inventory, names, request.revoke, at_hand.run, replace(conduct, approve=approve_ending)
        )
        first = result.change

        def approve_rest(change: Change) -> None:
            """It asks about what the first question has not announced, if there was one."""
            announced = request.size or (len(first.cores), first.threshold)
            is_resized = (len(change.cores), change.threshold) != announced
            if is_resized or change.unheard_quorum or not first.needed:
                conduct.approve(change)
            else:
                print_change(change, conduct.grace, as_json=how.as_json)

        if how.dry_run:
            signed = inventory.manifest
            due = tuple(name for name in request.revoke if not (signed and signed.revokes(name)))
            result = replace(result, change=replace(first, revoke=due))
        elif inventory.undo or request.revoke or request.size:
            at_hand.say(describe_ended(names, result))
            result = at_hand.run(inventory, request, replace(conduct, approve=approve_rest))
        changed = not how.dry_run and (first.needed or result.change.needed)
        fields = {"delegates": names, "undo": undo, "changed": changed}
        print_result(result, fields, with_names=True, as_json=how.as_json)
        check_result(request, result)
