"""`meshkey cutover`."""

from functools import partial
from pathlib import Path

import click

from ...protocol.wire.cutover import Stage
from ..mesh.attempt import MAX_REVERT_SECONDS, check_confirmed, cut_over, preview_cutover
from ..mesh.calls import over_mqtt
from ..mesh.cutover import Cutover
from ..views.cutover import describe_cutover, print_end
from ..views.output import DRY_RUN, confirm
from .options import (
    Duration,
    dry_run_option,
    json_option,
    leave_out_option,
    timeout_option,
    yes_option,
)
from .options.folder import holding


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

    goal, say = Stage.OLD if undo else Stage.KEYED, partial(click.echo, err=as_json)

    def approve(plan: Cutover) -> None:
        say(describe_cutover(plan, revert_after))
        if plan.routers and not yes:
            confirm()

    if dry_run:
        with holding(directory, dry_run=True) as copy:
            plan = preview_cutover(copy, goal, leave_out=leave_out, call=over_mqtt(copy, timeout))
        say(describe_cutover(plan, revert_after) + f"\n{DRY_RUN}" * bool(plan.routers))
        print_end(plan, None, as_json=as_json)
    else:
        with holding(directory) as inventory:
            plan, done = cut_over(
                inventory,
                goal,
                revert_after=revert_after,
                leave_out=leave_out,
                call=over_mqtt(inventory, timeout),
                approve=approve,
                say=say,
            )
            print_end(plan, done, as_json=as_json)
            check_confirmed(done)
