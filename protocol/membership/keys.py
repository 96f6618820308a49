"""Which backbone keys a link accepts, and from whom."""

from math import inf
from typing import NamedTuple

from ...crypto.identity import Subject
from ..keyring import KeyRing
from ..wire.manifest import Position, SignedManifest
from .frames import LinkSecret


class _Ban(NamedTuple):
    """From when a revoked router's frames are refused."""

    generation: int
    deadline: float
    """Holds for a router that never gets that generation: a whole grace after it heard."""


class AcceptedKeys:
    """The ring's keys, and for `tolerance` seconds those that have left it."""

    def __init__(self, network: bytes, tolerance: float) -> None:
        self._network, self.tolerance = network, tolerance
        self.secrets: dict[Position, LinkSecret] = {}
        self.current: Position | None = None
        self.next: Position | None = None
        self._until: dict[Position, float] = {}
        self._manifest: SignedManifest | None = None
        self._bans: dict[str | bytes, _Ban] = {}
        self._running = False

    def follow(self, ring: KeyRing, manifest: SignedManifest | None, now: float) -> None:
        self.current = ring.current.position if ring.current else None
        self.next = ring.next.position if ring.next else None
        self._until = {key: min(until, now + self.tolerance) for key, until in self._until.items()}
        for key in filter(None, (ring.current, ring.next)):
            self._until[key.position] = inf
            if key.position not in self.secrets:
                self.secrets[key.position] = LinkSecret(key, self._network)
        if manifest and manifest is not self._manifest:
            self._manifest = manifest
            for revoked in manifest.body.revoked:
                first = manifest.body.generation_numbered(revoked.generation)
                # At a start we cannot tell how much of a grace has gone by, so none is left.
                grace = first.starts_at - first.announced_at if first and self._running else 0
                for alias in (revoked.name, revoked.public_key):
                    self._bans.setdefault(alias, _Ban(revoked.generation, now + grace))
        self._running = True

    def expire(self, now: float) -> None:
        for position in [each for each, until in self._until.items() if now >= until]:
            del self._until[position], self.secrets[position]

    def origin_of(self, public_key: bytes, label: bytes) -> Position | None:
        secrets = self.secrets.items()
        return next((each for each, secret in secrets if secret.made(public_key, label)), None)

    def revoked(self, subject: Subject) -> bool:
        return bool(self._manifest and self._manifest.revokes(subject.name, subject.public_key))

    def cut_off(self, subject: Subject, now: float) -> bool:
        """Whether it is revoked and its grace has ended. No tolerance applies."""
        if not (bans := self._bans_on(subject)):
            return self.revoked(subject)  # by a shortened revocation, which has no grace
        return any(self._in_force(ban, now) for ban in bans)

    def anyone_cut_off(self, now: float) -> bool:
        shortened = bool(self._manifest and self._manifest.body.shortened)
        return shortened or any(self._in_force(ban, now) for ban in self._bans.values())

    def _in_force(self, ban: _Ban, now: float) -> bool:
        generation = self.current.generation if self.current else 0
        return generation >= ban.generation or now >= ban.deadline

    def _bans_on(self, subject: Subject) -> list[_Ban]:
        aliases = (subject.name, subject.public_key)
        return [self._bans[alias] for alias in aliases if alias in self._bans]
