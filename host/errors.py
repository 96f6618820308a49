"""The two ways a command ends badly. Each message names the cause and, where it can, the cure."""

import click


class InputError(click.ClickException, ValueError):
    """The usage, a file or a value is wrong. Nothing was changed."""

    exit_code = 2


class OperationError(click.ClickException):
    """The input was fine, but the operation failed."""

    exit_code = 1


class Declined(OperationError):
    """The user was asked, and did not say yes."""
