"""A cutover: its plan, and how it ended."""

import click

from ...host.names import name_some
from ...protocol.wire.cutover import Stage
from ..mesh.attempt import Confirmed
from ..mesh.cutover import Cutover
from .output import print_json, warn


def describe_cutover(plan: Cutover, revert_after: float) -> str:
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


def print_end(plan: Cutover, done: Confirmed | None, *, as_json: bool) -> None:
    if done:
        click.echo(_describe_end(plan, done), err=as_json)
        warn(*(f"the link between {one} and {other} is not back" for one, other in done.lost_links))
    if as_json:
        print_json(
            {
                "goal": "keyed" if plan.goal == Stage.KEYED else "staged",
                "routers": list(plan.routers),
                "left_out": plan.stragglers.names,
                "changed": done is not None,
                "unconfirmed": done.unconfirmed if done else [],
                "with_bootstrap_key": done.with_bootstrap_key if done else [],
            }
        )
