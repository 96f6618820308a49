"""The bounds of a schedule, as types of options."""

import click

from ....protocol.wire.fields import MAX_KEY_SECONDS, MAX_KEYS_PER_SESSION
from . import Duration

KEY_SECONDS = Duration(0.1, MAX_KEY_SECONDS)
KEYS_PER_SESSION = click.IntRange(1, MAX_KEYS_PER_SESSION)
