"""Back ends: where a router's key goes. `handoff.py` has the two simplest, so start there.

A back end is a table of the config with a `tag`, an `async run(context)` that follows the keys in
its `BackendContext`, and the `relay` interfaces that it needs. A new one joins `Backend` below.
"""

from .handoff import CommandBackend, FileBackend
from .macsec import MacsecBackend
from .sae import SaeBackend

__all__ = ["Backend", "CommandBackend", "FileBackend", "MacsecBackend", "SaeBackend"]

Backend = FileBackend | CommandBackend | SaeBackend | MacsecBackend
