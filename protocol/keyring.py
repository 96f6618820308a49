"""What the protocol hands to a back end: the previous, current and next key."""

from dataclasses import dataclass, field
from typing import NamedTuple

from ..crypto import schedule
from ..crypto.identity import Subject


class Position(NamedTuple):
    """Which key. A later key compares greater."""

    generation: int
    session: int
    key_index: int


BOOTSTRAP = Position(0, 0, 0)


@dataclass(frozen=True)
class Key:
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
    """Times are on the router's own monotonic clock, and absent where no switch is known."""

    current: Key | None = None
    previous: Key | None = None
    next: Key | None = None
    current_since: float | None = None
    next_at: float | None = None
    revoked: frozenset[Subject] = frozenset()
    """Routers whose grace is over."""

    def shuts_out(self, subject: Subject) -> bool:
        return any(
            subject.name == each.name or subject.public_key == each.public_key
            for each in self.revoked
        )
