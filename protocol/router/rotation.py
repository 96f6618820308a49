"""The sessions that a router holds, and the key that follows from them at a given network time."""

from ...crypto import schedule
from ..keyring import Key, KeyRing
from ..stored import HeldSession, SessionsRecord
from ..wire.manifest import Position, Slot

# A router that finds itself ahead by less than this waits for the others, and spares a switch.
HOLD_SECONDS = 5.0


class Rotation:
    """Which key is in use, and which comes next."""

    def __init__(self, record: SessionsRecord) -> None:
        self.sessions = {Slot(s.generation.number, s.session): s for s in record.sessions}
        self.position = record.position

    @property
    def newest(self) -> Slot | None:
        return max(self.sessions, default=None)

    @property
    def newest_held(self) -> HeldSession | None:
        return self.sessions[newest] if (newest := self.newest) else None

    def add(self, held: HeldSession) -> None:
        """Call it through `NetworkClock.add_session`, since a session also bounds the time."""
        self.sessions[Slot(held.generation.number, held.session)] = held

    @property
    def holds_the_next(self) -> bool:
        """Whether it holds the session that comes after the one in use."""
        if self.position is None:
            return False
        generation, session, _ = self.position
        return (generation, session + 1) in self.sessions or any(
            slot.generation > generation and slot.session == held.generation.first_session
            for slot, held in self.sessions.items()
        )

    def advance(self, time: float, *, settled: bool) -> None:
        """Move to the key that the time calls for, and forget past sessions.

        Sessions never go back. Within one, a router that was well ahead returns to the others' key.
        """
        started = [position for start, position in self._keys_near(time) if start <= time]
        if self.position is not None:
            soon = self._keys_near(time + HOLD_SECONDS) if settled else []
            in_session = [position for _, position in soon if position[:2] == self.position[:2]]
            started.append(min([self.position, *in_session]))
        self.position = max(started, default=None)
        if self.position is not None:
            for slot in [each for each in self.sessions if each < self.position[:2]]:
                del self.sessions[slot]

    def upcoming(self, time: float, now: float) -> tuple[float, Position] | tuple[None, None]:
        """When the next key takes over, on the monotonic clock, and which it is."""
        later = [
            (now + start - time, position)
            for start, position in self._keys_near(time)
            if self.position is None or position > self.position
        ]
        return min(later) if later else (None, None)

    def ring(self, time: float, now: float) -> KeyRing:
        next_at, position = self.upcoming(time, now)
        return KeyRing(self._key(self.position), self._key(position), next_at)

    def _keys_near(self, time: float) -> list[tuple[float, Position]]:
        """Of each session, the key at `time` and the one after, with when they start."""
        found = []
        for slot, held in self.sessions.items():
            start, plan = held.generation.start_of(held.session), held.generation.schedule
            index = min(max(0, int((time - start) // plan.key_seconds)), plan.keys_per_session - 1)
            found += [
                (start + each * plan.key_seconds, Position(*slot, each))
                for each in range(index, min(index + 2, plan.keys_per_session))
            ]
        return found

    def _key(self, position: Position | None) -> Key | None:
        if position is None or (held := self.sessions.get(Slot(*position[:2]))) is None:
            return None
        secret = schedule.session_secret(held.signature)
        return Key(position, schedule.backbone_key(secret, position.key_index))
