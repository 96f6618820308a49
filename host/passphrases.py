"""Where this process gets the passphrase of a key, once it turns out to need one."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path


@dataclass
class _Source:
    ask: Callable[[Path], Iterable[bytes]] = lambda _: ()
    """Gives the passphrases to try for the key at a path. The command line sets it."""


PASSPHRASES = _Source()
