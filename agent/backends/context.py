"""What a back end sees of the router that it serves."""

import asyncio
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from prometheus_client import CollectorRegistry

from ...crypto.identity import Identity, Root
from ...protocol.keyring import BOOTSTRAP, KeyRing
from ...protocol.wire.links import PeerTest
from ...protocol.wire.manifest import SignedManifest


class BackendError(Exception):
    """The key could not be put to use just now. The message holds no secret."""


@dataclass(frozen=True)
class KeyState:
    """The router's keys and manifest at one moment."""

    ring: KeyRing = field(default_factory=KeyRing)
    manifest: SignedManifest | None = None
    stranded: bool = False
    """It has no manifest, or its last request reached no quorum: its key may be out of date."""
    grace_left: float = 0.0
    """For how much longer a revoked router has the mesh's key."""

    @property
    def is_keyed(self) -> bool:
        """Whether it has a key of the service's, and not the mesh's old password."""
        return self.ring.current is not None and self.ring.current.position != BOOTSTRAP


@dataclass
class BackendContext:
    """What the daemon gives one back end, and what the back end tells it in return."""

    identity: Identity
    root: Root
    state_dir: Path
    registry: CollectorRegistry
    note: Callable[[str | None], None]
    """Reports this back end's problem to the log and to `meshkey status`; None clears it."""
    key_state: KeyState = field(default_factory=KeyState)
    proven: frozenset[str] = frozenset()
    """The MAC addresses, as in 02:00:00:00:01:00, of the neighbours that macsec has proven."""
    overlapping: bool = False
    """A cutover is under way, in which the bare link is open on purpose."""
    look_for_news: Callable[[], None] = lambda: None
    """Has the router greet whoever can hear it, as the back end has found a way to others."""
    findings: dict[str, PeerTest] = field(default_factory=dict)
    """Of the peers that the back end has tested, by MAC address."""
    proving_since: float | None = None
    """Since when macsec has been ready for proofs. It does not know which peers give none."""
    test_frames: Counter[str] = field(default_factory=Counter)
    """Sent to each peer since the radios were read. They are too few to show a link's rate."""
    _changed: asyncio.Event = field(default_factory=asyncio.Event)

    def update(self, key_state: KeyState) -> None:
        self.key_state = key_state
        self._changed.set()

    async def changed(self) -> KeyState:
        """Wait until the key_state is another than at the last call. For one task at a time."""
        await self._changed.wait()
        self._changed.clear()
        return self.key_state
