"""The base of every table in the config."""

from typing import Annotated

import msgspec

InterfaceName = Annotated[str, msgspec.Meta(pattern=r"\A[A-Za-z0-9][A-Za-z0-9._-]{0,14}\Z")]


class Settings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Unknown keys are errors. `__post_init__` may raise ValueError."""
