"""What both programs promise of their exit: a code and one message, never a traceback."""

import os
import sys

import click

from .errors import OperationError

INTERRUPTED = 130


def run(command: click.Command, name: str) -> None:
    """Run `command` as the program `name`, and exit."""
    try:
        code = command.main(prog_name=name, standalone_mode=False)
        sys.stdout.flush()
    except click.ClickException as error:
        error.show()
        code = error.exit_code
    except click.Abort:
        click.echo("Interrupted.", err=True)
        code = INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = OperationError.exit_code
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        OperationError(f"{where}{error.strerror or error}").show()
        code = OperationError.exit_code
    sys.exit(code or 0)
