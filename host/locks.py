"""A lock on a folder, which the kernel lifts when its holder dies."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from .errors import OperationError


@contextlib.contextmanager
def locked(folder: Path, holder: str) -> Iterator[None]:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise OperationError(f"another {holder} is using {folder}") from None
        yield
    finally:
        os.close(descriptor)
