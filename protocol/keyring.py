"""What the protocol hands to a back end: the current and the next key."""

from dataclasses import dataclass, field

from ..crypto import schedule
from .wire.manifest import Position

BOOTSTRAP = Position(0, 0, 0)


@dataclass(frozen=True)
class Key:
    """One backbone key."""

    position: Position
    material: bytes = field(repr=False)

    @property
    def password(self) -> str:
        """The key as text. The bootstrap key is the mesh's old password, as it was typed."""
        return self.material.decode() if self.position == BOOTSTRAP else self.material.hex()

    @property
    def fingerprint(self) -> str:
        return "bootstrap" if self.position == BOOTSTRAP else schedule.fingerprint(self.material)


@dataclass(frozen=True)
class KeyRing:
    current: Key | None = None
    next: Key | None = None
    next_at: float | None = None
    """When `next` takes over, on the router's monotonic clock."""
