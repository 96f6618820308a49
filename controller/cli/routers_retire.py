"""`meshkey routers retire`."""

from pathlib import Path

import click

from ..mesh.changes import ChangeRequest
from ..mesh.retiring import finish_retirement, is_retired, plan_retirement, retire
from ..views.routers import AS_STOLEN, print_retirement
from .options import cores_option, threshold_option
from .options.change import ChangeOptions, change_options, changing, checked_size
from .options.folder import complete_router


@click.command("retire")
@change_options
@click.argument("name", shell_complete=complete_router)
@cores_option
@threshold_option
def command(
    directory: Path, name: str, cores: int | None, threshold: int | None, how: ChangeOptions
) -> None:
    """Take a router out of service. It erases its secrets, and its name can be used again."""
    size = checked_size(cores, threshold)
    with changing(directory, how) as at_hand:
        inventory, conduct = at_hand.inventory, at_hand.conduct
        if is_retired(inventory, name):
            at_hand.say(f"{name} is retired already.")
            done = finish_retirement(inventory, at_hand.run, conduct)
            at_hand.finish(done.result, changed=False, name=name, erased=True, behind=[])
            return
        plan = plan_retirement(inventory, name, ChangeRequest(size, anyway=how.anyway), conduct)
        print_retirement(plan, conduct.grace, as_json=how.as_json)
        at_hand.ask()
        if how.dry_run:
            at_hand.finish(None, name=name, erased=False, behind=plan.behind)
            return

        def ask_as_stolen(why: str) -> None:
            at_hand.say(f"{name} has not confirmed: {why}. {AS_STOLEN}")
            if not inventory.state.manifest:  # Otherwise a plan follows, with its own question.
                at_hand.ask()

        done = retire(inventory, plan, size, at_hand.run, conduct, ask_as_stolen=ask_as_stolen)
        at_hand.say(f"{name} is {'retired' if done.confirmed else 'revoked'}.")
        at_hand.finish(done.result, name=name, erased=done.confirmed, behind=plan.behind)
