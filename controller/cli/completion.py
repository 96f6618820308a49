"""`meshkey completion`."""

import click
from click.shell_completion import get_completion_class


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(ctx: click.Context, shell: str) -> None:
    """Print the script with which a shell completes commands, options and routers' names.

    For bash, put `eval "$(meshkey completion bash)"` in ~/.bashrc.
    """
    script = get_completion_class(shell)
    assert script is not None
    click.echo(script(ctx.find_root().command, {}, "meshkey", "_MESHKEY_COMPLETE").source())
