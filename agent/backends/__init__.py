"""Back ends: where a router's key goes. Each is a table of the config, with `run` and `relay`."""

from .macsec import MacsecBackend
from .outlets import CommandBackend, FileBackend
from .sae import SaeBackend

__all__ = ["Backend", "CommandBackend", "FileBackend", "MacsecBackend", "SaeBackend"]

Backend = FileBackend | CommandBackend | SaeBackend | MacsecBackend
