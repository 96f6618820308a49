"""`meshkey delegate`."""

from pathlib import Path

import click

from ...crypto.identity import Power
from ..mesh.delegating import add_delegate, request_as
from ..mesh.inventory import Inventory
from ..views.delegates import describe_delegation, print_delegates
from .options import FILE
from .options.change import ChangeOptions, change_options, changing


@click.command()
@change_options
@click.argument("name", required=False)
@click.option("--can", "power", type=click.Choice(["look", "tend"]))
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), help="[default: ./NAME]")
@click.option("--request", type=FILE, help="From --make-request; else a key is made here.")
@click.option(
    "--make-request",
    "asks",
    is_flag=True,
    help="On the box: make a key in --dir, and print a request.",
)
def delegate(
    directory: Path,
    name: str | None,
    power: Power | None,
    out: Path | None,
    request: Path | None,
    asks: bool,
    how: ChangeOptions,
) -> None:
    """Make a folder whose key can only look, or tend the cores. With no NAME, list the delegates.

    The folder then serves as --dir, and `meshkey revoke NAME` ends it.
    """
    if name is None and not (power or out or request or asks):
        print_delegates(Inventory(directory), as_json=how.as_json)
    elif name and asks and not (power or out or request or how.dry_run or how.as_json):
        click.echo(request_as(name, directory), nl=False)
    elif name and power and not asks:
        _delegate(directory, name, power, out or Path(name), request, how)
    else:
        raise click.UsageError(
            "give NAME with --can look or --can tend, or with --make-request alone"
        )


def _delegate(
    directory: Path, name: str, power: Power, out: Path, request: Path | None, how: ChangeOptions
) -> None:
    with changing(directory, how) as at_hand:
        at_hand.say(describe_delegation(name, power))
        result = add_delegate(
            at_hand.inventory,
            name,
            power,
            out=out,
            request=request,
            run=at_hand.run,
            conduct=at_hand.conduct,
            writes=not how.dry_run,
        )
        if not how.dry_run:
            where = (
                "Copy its files into the folder that made the request"
                if request
                else "Move it to its machine"
            )
            at_hand.say(f"Wrote {out}. {where}, and give that as --dir there.")
        at_hand.finish(result, name=name, can=power, dir=out)
