"""The state folder: its disk, its manifest and its share."""

import os
from collections.abc import Iterator
from pathlib import Path

from ...host.errors import InputError
from ...protocol.router.router import Router
from .. import clock
from ..state import FolderStore
from .findings import Finding, fault, fine


class ReadOnlyStore(FolderStore):
    """The daemon's state, of which nothing is written, moved or erased."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.faults: list[Finding] = []

    def read(self, name: str) -> bytes | None:
        try:
            if self.has_set_aside(name):
                message = f"a damaged {name} record was set aside in {self._folder}"
                self.faults.append(fault("state", "damaged", message, "warning"))
            return super().read(name)
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None

    def set_aside(self, name: str) -> None:
        self.faults.append(fault("state", "damaged", f"{self._path(name)} is damaged"))

    def write(self, name: str, data: bytes) -> None:
        pass

    def erase_set_aside(self, name: str) -> None:
        pass


def check_state(router: Router, folder: Path) -> Iterator[Finding]:
    disk = os.statvfs(folder) if folder.exists() else None
    if disk and (disk.f_flag & os.ST_RDONLY or (disk.f_blocks and not disk.f_bavail)):
        yield fault("state", "unwritable", f"{folder} is on a disk that is full or read-only")
    me = router.identity
    if router.manifest is None:
        yield fault("state", "no_manifest", "it has no manifest, so knows no cores", "warning")
    elif router.manifest.revokes(me.name, me.public_key):
        yield fault("state", "revoked", f"{me.name} is revoked")
    elif router.role == "core" and not router.status(clock.now()).has_share:
        yield fault("state", "no_share", f"{me.name} is a core, but has lost its share")
    else:
        yield fine("state", f"manifest {router.manifest.body.version}: a {router.role} router")
