"""The `meshkey` command line. Each command is a function in a file of its name.

A command parses its options, calls an operation, and hands the result to a view. Its file loads
only when it runs, so that each starts fast. A new one is added to `COMMANDS`.
"""

import atexit
import gc
import os
from importlib import import_module
from pathlib import Path

import click

from ...host.command import run
from ...host.passphrases import PASSPHRASES
from .options import WORDS
from .options.passphrases import ask_with

# In the order that `--help` shows.
COMMANDS = (
    "demo",
    "init",
    "adopt",
    "enroll",
    "routers",
    "survey",
    "plan",
    "apply",
    "cutover",
    "status",
    "revoke",
    "refresh",
    "rekey",
    "schedule",
    "watch",
    "log",
    "mark",
    "limits",
    "delegate",
    "passphrase",
    "backup",
    "restore",
    "targets",
    "generate",
    "simulate",
    "completion",
)


class _LazyGroup(click.Group):
    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        ctx.meta[WORDS] = list(args)
        return super().resolve_command(ctx, args)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = getattr(import_module(f".{cmd_name}", __name__), cmd_name)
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
@click.option(
    "--passphrase-file",
    type=click.Path(dir_okay=False, path_type=Path),
    envvar="MESHKEY_PASSPHRASE_FILE",
    show_envvar=True,
    help="Holds the root key's passphrase.  [default: ask]",
)
@click.option(
    "--passphrase-fd", type=click.IntRange(0, 1 << 20), help="The same, from a descriptor."
)
@click.version_option(package_name="meshkey")
@click.pass_context
def meshkey(
    ctx: click.Context, directory: Path, passphrase_file: Path | None, passphrase_fd: int | None
) -> None:
    """Place, start and look after the key service of a wireless mesh."""
    ctx.obj = directory
    PASSPHRASES.ask = ask_with(passphrase_file, passphrase_fd)


def main() -> None:
    # Threads gain nothing on the planner's matrices, and on a busy machine they spin for seconds.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Libraries and maps are many objects and no garbage; looking for some takes a sixth of a run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    run(meshkey, "meshkey")
