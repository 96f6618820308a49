"""A lock on a folder, which the kernel lifts when its holder dies."""

import contextlib
import fcntl
import os
import time
from collections.abc import Iterator
from pathlib import Path

from .errors import OperationError


@contextlib.contextmanager
def locked(folder: Path, holder: str, patience: float = 0.0) -> Iterator[None]:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    descriptor, deadline = os.open(folder, os.O_RDONLY), time.monotonic() + patience
    try:
        while not _take(descriptor):
            if time.monotonic() >= deadline:
                raise OperationError(f"another {holder} is using {folder}")
            time.sleep(0.05)
        yield
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def first_free(folder: Path, count: int) -> Iterator[int]:
    """Holds the first of so many numbers that no other process holds."""
    for number in range(count):
        try:
            descriptor = os.open(
                folder / f".lock{number}", os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o644
            )
        except OSError:  # In a folder that we may only read, the last is the least likely in use.
            yield count - 1
            return
        try:
            if _take(descriptor):
                yield number
                return
        finally:
            os.close(descriptor)
    raise OperationError(f"{count} other commands are using {folder}")


def _take(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
