"""`meshkey cutover`."""

from pathlib import Path

import click

from ...agent.errors import OperationError
from ...protocol.stages import Stage
from ..display import print_json, warn
from ..mesh.attempt import MAX_REVERT_SECONDS, Attempt, Confirmed, finish_earlier
from ..mesh.calls import with_caller
from ..mesh.cutover import Cutover, check_cutover, plan_cutover
from ..mesh.office import Office
from ..names import name_some
from .options import (
    Duration,
    confirm,
    dry_run_option,
    json_option,
    leave_out_option,
    timeout_option,
    yes_option,
)


@click.command()
@click.option(
    "--revert-after",
    type=Duration(20, MAX_REVERT_SECONDS),
    default="3m",
    show_default=True,
    help="From the move until a router goes back, unless it is confirmed.",
)
@click.option("--undo", is_flag=True, help="Give the routers their earlier set-up back.")
@leave_out_option
@yes_option
@dry_run_option
@timeout_option
@json_option
@click.pass_obj
def cutover(
    directory: Path,
    revert_after: float,
    undo: bool,
    leave_out: bool,
    yes: bool,
    dry_run: bool,
    timeout: float,
    as_json: bool,
) -> None:
    """Move the staged routers' links onto the key, all together and with a way back."""

    def say(text: str) -> None:
        click.echo(text, err=as_json)

    done = None
    with Office.changing(directory, dry_run=dry_run) as office:
        survey, reports = with_caller(office, lambda caller: finish_earlier(caller, say), timeout)
        plan = plan_cutover(office, survey, reports, Stage.OLD if undo else Stage.KEYED)
        check_cutover(plan, leave_out=leave_out)
        say(_describe(plan, revert_after))
        if plan.routers and dry_run:
            say("A dry run: nothing was changed.")
        elif plan.routers:
            if not yes:
                confirm()
            done = with_caller(
                office, lambda caller: Attempt(caller, plan, revert_after, say).carry_out(), timeout
            )
    if done:
        say(_describe_end(plan, done))
        warn(f"the link between {one} and {other} is not back" for one, other in done.lost_links)
    if as_json:
        print_json(
            {
                "goal": "staged" if undo else "keyed",
                "routers": list(plan.routers),
                "left_out": plan.stragglers.names,
                "changed": done is not None,
                "unconfirmed": done.unconfirmed if done else [],
                "with_bootstrap_key": done.with_bootstrap_key if done else [],
            }
        )
    if done and done.unconfirmed:
        raise OperationError(
            f"no confirmation from {name_some(done.unconfirmed)}. If any router has the verdict, "
            "they follow it; if none has, all go back. Run this again to see which"
        )


def _describe(plan: Cutover, revert_after: float) -> str:
    where = "onto the key" if plan.goal == Stage.KEYED else "back to their earlier set-up"
    lines = [f"No router's links are left to move {where}."]
    if not any(each.settled for each in plan.others.values()):
        lines = ["No router is staged for a cutover. `meshkey adopt` stages them."]
    if plan.routers:
        lines = [
            f"The links of {len(plan.routers)} routers move {where} "
            f"({' and '.join(plan.backends)}): {name_some(list(plan.routers))}.",
            f"Each goes back by itself after {revert_after:g} s, unless all answer over them.",
        ]
    if plan.stragglers.why:
        lines += ["Left out, and so cut off:", plan.stragglers.describe()]
    return "\n".join(lines)


def _describe_end(plan: Cutover, done: Confirmed) -> str:
    count = f"{len(plan.routers) - len(done.unconfirmed)} of {len(plan.routers)} routers confirm"
    if done.unconfirmed:
        return f"Only {count}."
    if plan.goal == Stage.OLD:
        return f"{count} their earlier set-up. They stay staged, for another `meshkey cutover`."
    if plan.survey.manifest is None:
        bootstrap = "They run on the bootstrap key until `meshkey apply`, and then delete it."
    elif done.with_bootstrap_key:
        bootstrap = "They delete the bootstrap key when the first rotating key takes over."
    else:
        bootstrap = "They have deleted the bootstrap key."
    return f"{count} that their links are on the key. {bootstrap} `--undo` does not need it."
