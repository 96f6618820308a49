"""The `meshkey` command line. A command's module loads only when it runs, so each starts fast."""

import atexit
import gc
import os
from importlib import import_module
from pathlib import Path

import click

from ...agent.command import run

# Command -> the module that defines it, in the order that `--help` shows.
COMMANDS = {
    "demo": "demo",
    "init": "setup",
    "adopt": "adopt",
    "enroll": "setup",
    "survey": "live",
    "plan": "plan",
    "apply": "operations",
    "cutover": "cutover",
    "status": "live",
    "revoke": "operations",
    "refresh": "operations",
    "rekey": "operations",
    "watch": "watch",
    "mark": "marks",
    "limits": "marks",
    "backup": "keeping",
    "restore": "keeping",
    "targets": "targets",
    "generate": "generate",
    "simulate": "simulate",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(
            import_module(f".{COMMANDS[cmd_name]}", __name__), cmd_name
        )
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.option(
    "--dir",
    "directory",
    type=click.Path(file_okay=False, path_type=Path),
    envvar="MESHKEY_DIR",
    default=lambda: Path(click.get_app_dir("meshkey")),
    show_default="~/.config/meshkey",
    show_envvar=True,
    help="The controller's state.",
)
@click.version_option(package_name="meshkey")
@click.pass_context
def meshkey(ctx: click.Context, directory: Path) -> None:
    """Place, start and look after the key service of a wireless mesh."""
    ctx.obj = directory


def main() -> None:
    # Threads gain nothing on the planner's matrices, and on a busy machine they spin for seconds.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Libraries and maps are many objects and no garbage; looking for some takes a sixth of a run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    run(meshkey, "meshkey")
