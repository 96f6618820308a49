"""`meshkey apply`."""

from pathlib import Path

import click

from ...host.errors import InputError
from ...host.names import split_list
from ..mesh.changes import ChangeRequest
from .options import cores_option, leave_out_option, threshold_option
from .options.change import ChangeOptions, change_options, checked_size, run_change


@click.command()
@change_options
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
    leave_out: bool,
    how: ChangeOptions,
) -> None:
    """Survey, place the cores, give them shares, and push the roles.

    A running service keeps its size and its cores, as far as they answer.
    """
    if (max_moves is not None) + replan + (place is not None) > 1:
        raise InputError("give only one of --max-moves, --replan and --place")
    chosen = tuple(sorted(set(split_list(place or ""))))
    if place is not None and (not chosen or cores not in (None, len(chosen))):
        raise InputError(f"--place names {len(chosen)} routers, for {cores or 'at least 1'} cores")
    size = checked_size(len(chosen) or cores, threshold)
    run_change(directory, ChangeRequest(size, max_moves, replan, chosen, leave_out=leave_out), how)
