"""`meshkey routers`. Its subcommands are in the files beside this one."""

from importlib import import_module
from typing import Any, get_args

import click

from ..mesh.inventory import Inventory
from ..mesh.listing import Filter, RouterState, list_routers
from ..views.routers import print_listing
from .options import json_option


class _Routers(click.Group):
    """The list starts faster without the subcommands, whose operations are much to load."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return ["set", "replace", "retire"]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = import_module(f".routers_{cmd_name}", __package__).command
        return command


@click.group(cls=_Routers, invoke_without_command=True)
@click.option("--match", "patterns", metavar="PATTERN", multiple=True, help="As in 'roof*'.")
@click.option("--role", type=click.Choice(["core", "generic"]))
@click.option("--state", type=click.Choice(get_args(RouterState)))
@click.option("--site")
@click.option("--version", help="Of meshkeyd.")
@json_option
@click.pass_context
def routers(ctx: click.Context, /, as_json: bool, **only: Any) -> None:
    """List the routers, with no network. Or move, replace or retire one."""
    if ctx.invoked_subcommand is None:
        print_listing(list_routers(Inventory(ctx.obj), Filter(**only)), as_json=as_json)
    elif as_json or any(only.values()):
        raise click.UsageError(f"give the options after `{ctx.invoked_subcommand}`")
