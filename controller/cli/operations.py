"""`meshkey apply`, `revoke`, `refresh` and `rekey`: each shows its change, asks, and makes it."""

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import click

from ...agent.errors import InputError, OperationError
from ...crypto.identity import NAME_RULE, is_router_name
from ...protocol.manifest import check_size
from ..display import describe_change, print_json, warn
from ..mesh.calls import with_caller
from ..mesh.changes import Change, Wish
from ..mesh.cutover import link_reports
from ..mesh.office import Office
from ..mesh.operation import check_outcome, operate
from ..mesh.stock import lagging, take_stock
from ..mesh.stragglers import cut_by_first_key
from ..mesh.survey import Survey
from ..names import split_list
from .options import (
    confirm,
    cores_option,
    dry_run_option,
    grace_option,
    json_option,
    leave_out_option,
    service_size,
    threshold_option,
    timeout_option,
    yes_option,
)


def _operation(function: Callable[..., None]) -> click.Command:
    anyway = click.option(
        "--anyway", is_flag=True, help="After a restore: go on though most routers are silent."
    )
    for option in (json_option, timeout_option, anyway, dry_run_option, yes_option, grace_option):
        function = option(function)
    return click.command()(click.pass_obj(function))


def _size(cores: int | None, threshold: int | None) -> tuple[int, int] | None:
    if not (cores or threshold):
        return None
    try:
        check_size(*(size := service_size(cores, threshold)))
    except ValueError as error:
        raise InputError(str(error)) from None
    return size


@_operation
@cores_option
@threshold_option
@click.option("--max-moves", type=click.IntRange(0), help="Let this many working cores move.")
@click.option("--replan", is_flag=True, help="Place all cores anew.")
@click.option("--place", metavar="A,B,C", help="Take these cores.")
@leave_out_option
def apply(
    directory: Path,
    cores: int | None,
    threshold: int | None,
    max_moves: int | None,
    replan: bool,
    place: str | None,
    **options: Any,
) -> None:
    """Survey, place the cores, give them shares, and push the roles.

    A running service keeps its size and its cores, as far as they answer.
    """
    if (max_moves is not None) + replan + (place is not None) > 1:
        raise InputError("give only one of --max-moves, --replan and --place")
    chosen = tuple(sorted(set(split_list(place or ""))))
    if place is not None and (not chosen or cores not in (None, len(chosen))):
        raise InputError(f"--place names {len(chosen)} routers, for {cores or 'at least 1'} cores")
    size = _size(len(chosen) or cores, threshold)
    change_mesh(directory, Wish(size, max_moves, replan, chosen), **options)


@_operation
@click.argument("names", metavar="NAME...", nargs=-1, required=True)
@click.option("--unlisted", is_flag=True, help="Allow a name that this folder never enrolled.")
@cores_option
@threshold_option
def revoke(
    directory: Path,
    names: tuple[str, ...],
    unlisted: bool,
    cores: int | None,
    threshold: int | None,
    **options: Any,
) -> None:
    """Shut routers out for good: the others move to keys that these cannot get."""
    state = Office(directory).state
    for name in names:
        if not is_router_name(name):
            raise InputError(f"{name!r} cannot name a router: use {NAME_RULE}")
        if not (unlisted or name in state.routers or name in state.revoked):
            raise InputError(
                f"no router named {name!r} is enrolled. If it was enrolled after the backup that "
                "this folder comes from, add --unlisted"
            )
    change_mesh(directory, Wish(_size(cores, threshold), revoke=names), **options)


@_operation
def refresh(directory: Path, **options: Any) -> None:
    """Give the cores new shares of the same service key."""
    change_mesh(directory, Wish(refresh=True), **options)


@_operation
@cores_option
@threshold_option
def rekey(directory: Path, cores: int | None, threshold: int | None, **options: Any) -> None:
    """Make a fresh service key. This also recovers from a lost quorum."""
    change_mesh(directory, Wish(_size(cores, threshold), rekey=True), **options)


def _check_first_key(office: Office, survey: Survey, timeout: float, *, leave_out: bool) -> None:
    """It refuses only where a cut is certain, so that a script which works goes on working."""
    reports = with_caller(office, lambda caller: link_reports(caller, survey), timeout)
    cut = cut_by_first_key(office, survey, reports)
    if cut.why and not (leave_out or any(each.hands_on for each in reports.values())):
        raise OperationError(
            "nothing was changed, because the first key would cut routers off:\n"
            f"{cut.describe()}\nSet meshkeyd up there, or add --leave-out to go on without them."
        )
    if cut.why:
        warn([f"unless they are handed each key, these are cut off:\n{cut.describe()}"])
    elif survey.unknown_peers and reports.keys() != survey.reports.keys():
        warn(["if their peers use the sae back end, the first key cuts the unknown routers off"])


def change_mesh(
    directory: Path,
    wish: Wish,
    *,
    grace: float | None,
    yes: bool,
    dry_run: bool,
    timeout: float,
    as_json: bool,
    anyway: bool = False,
    leave_out: bool = False,
) -> None:
    with Office.changing(directory, dry_run=dry_run) as office:
        survey = with_caller(office, take_stock, timeout)
        warn(survey.warnings)
        if wish.revoke and survey.manifest is None:
            raise OperationError("this mesh has no service yet: run `meshkey apply`, then revoke")
        if survey.manifest is None:
            _check_first_key(office, survey, timeout, leave_out=leave_out)
        if dry_run and lagging(survey):
            warn(["a real run first pushes the newest manifest, and may then need to do less"])
        seconds = office.default_grace if grace is None else grace

        def approve(change: Change) -> bool:
            warn(change.plan.warnings if change.plan else ())
            click.echo(describe_change(change, seconds), err=as_json)
            if change.needed and not (yes or dry_run):
                confirm()
            return not dry_run

        done = operate(
            office,
            survey,
            replace(wish, anyway=anyway),
            grace=seconds,
            call=lambda work: with_caller(office, work, timeout),
            approve=approve,
            warn=lambda text: warn([text]),
        )
    change, confirmed = done.change, done.confirmed
    outcome = (asdict(change.plan) if change.plan else {}) | {
        "cores": change.cores,
        "threshold": change.threshold,
        "ceremony": change.ceremony,
        "revoked": change.revoke,
        "changed": change.needed and not dry_run,
    }
    if confirmed is None:
        print_json(outcome) if as_json else click.echo("A dry run: nothing was changed.")
        return
    assert office.manifest is not None
    manifest = office.manifest.body
    missing = sorted({peer.name for peer in office.peers} - set(confirmed))
    old_key = survey.manifest.body.commitments[0] if survey.manifest else None
    if change.ceremony == "reshare" and manifest.commitments[0] != old_key:
        outcome["ceremony"] = "fresh"
        warn(["a former core did not confirm erasing its share, so the key is a fresh one"])
    if as_json:
        versions = {"manifest_version": manifest.version, "generation": manifest.generation.number}
        print_json(outcome | versions | {"confirmed": sorted(confirmed), "unconfirmed": missing})
    else:
        count = f"{len(confirmed)} of {len(office.peers)} routers confirm"
        listed = f": {', '.join(sorted(confirmed))}" if wish.revoke else "."
        click.echo(f"Manifest {manifest.version}: {count}{listed}")
    warn(f"{name} has not confirmed; it catches up from its neighbours" for name in missing)
    warn(
        f"{name} could not erase an old share; see `meshkey status`"
        for name, report in sorted(confirmed.items())
        if report.status.stale_shares
    )
    check_outcome(office, wish, done)
