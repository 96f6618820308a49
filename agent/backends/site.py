"""What a back end sees of the router that it serves."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from prometheus_client import CollectorRegistry

from ...crypto.identity import Identity, Root
from ...protocol.keyring import KeyRing
from ...protocol.manifest import SignedManifest


class BackendError(Exception):
    """The key could not be put to use just now. The message holds no secret."""


@dataclass(frozen=True)
class Standing:
    ring: KeyRing = field(default_factory=KeyRing)
    manifest: SignedManifest | None = None
    stranded: bool = False
    """It has no manifest, or its last request reached no quorum: its key may be out of date."""


@dataclass
class Site:
    identity: Identity
    root: Root
    state_dir: Path
    registry: CollectorRegistry
    note: Callable[[str | None], None]
    """Reports this back end's problem to the log and to `meshkey status`; None clears it."""
    standing: Standing = field(default_factory=Standing)
    proven: frozenset[str] = frozenset()
    """The MAC addresses, as in 02:00:00:00:01:00, of the neighbours that macsec has proven."""
    overlapping: bool = False
    """A cutover is under way, in which the bare link is open on purpose."""
    _changed: asyncio.Event = field(default_factory=asyncio.Event)

    def update(self, standing: Standing) -> None:
        self.standing = standing
        self._changed.set()

    async def changed(self) -> Standing:
        """Wait until the standing is another than at the last call. For one task at a time."""
        await self._changed.wait()
        self._changed.clear()
        return self.standing
