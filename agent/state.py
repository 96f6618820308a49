"""The state folder: one JSON file for each record."""

import contextlib
from pathlib import Path

from ..host.files import write_private


class FolderStore:
    """The protocol's `Store`, on disk."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        # A draft left by a crash may hold a share that we will later say is erased.
        for draft in folder.glob(".*.json.new"):
            with contextlib.suppress(OSError):
                draft.unlink()

    def read(self, name: str) -> bytes | None:
        try:
            return self._path(name).read_bytes()
        except FileNotFoundError:
            return None

    def write(self, name: str, data: bytes) -> None:
        write_private(self._path(name), data)

    def set_aside(self, name: str) -> None:
        with contextlib.suppress(OSError):
            self._path(name).replace(self._folder / f"{name}.damaged")

    def has_set_aside(self, name: str) -> bool:
        return (self._folder / f"{name}.damaged").exists()

    def erase_set_aside(self, name: str) -> None:
        with contextlib.suppress(OSError):
            (self._folder / f"{name}.damaged").unlink()

    def _path(self, name: str) -> Path:
        return self._folder / f"{name}.json"
