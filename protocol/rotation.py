"""Network time, the sessions that a router holds, and the key that follows from the two.

The time of day is never used. Network time runs on the monotonic clock, between two bounds that
signatures prove: it is no earlier than the opening of the newest session held, and it stops at that
session's end. So without a quorum everyone comes to rest on the same last key, and the service goes
on from there when the quorum returns.

A reboot loses time. If all cores lost it together, they agree on a time that is too early, while
routers that kept running may be in the next session already, from which none goes back. So for one
lead after it has settled, a rebooted core still moves forward as far as two witnesses agree.
"""

import math
from collections.abc import Sequence
from statistics import median_low

from ..crypto import schedule
from .fields import MAX_TIME
from .keyring import Key, KeyRing, Position
from .manifest import Generation, Slot
from .stored import HeldSession, SessionsRecord

# Two clocks with no third to judge between them close in by this share of the time gone by.
SLEW = 0.01
# A router that finds itself ahead by less than this waits for the others, and spares a switch.
HOLD_SECONDS = 5.0


class Rotation:
    def __init__(self, record: SessionsRecord, boot_id: str, now: float) -> None:
        self._boot_id = boot_id
        self.sessions = {Slot(s.generation.number, s.session): s for s in record.sessions}
        self.position = record.position
        same_boot = record.boot_id == boot_id
        self.settled = record.settled and same_boot
        self._offset = record.time - (record.uptime if same_boot else now)
        self._corrected_at = now
        self.moved_at = -math.inf
        """When the clock last settled, or was moved by more than `HOLD_SECONDS`."""
        self._witnesses: dict[str, float] = {}
        self._listens_until, self._latest_possible = -math.inf, 0.0
        if self.newest and not self.settled:
            # With the cores off, nobody can have fetched more than one further session.
            self._listens_until, held = math.inf, self.sessions[self.newest]
            self._latest_possible = held.generation.start_of(held.session + 2)

    def record(self, now: float) -> SessionsRecord:
        return SessionsRecord(
            sessions=tuple(self.sessions.values()),
            position=self.position,
            time=self.time(now),
            settled=self.settled,
            boot_id=self._boot_id,
            uptime=now,
        )

    @property
    def newest(self) -> Slot | None:
        return max(self.sessions, default=None)

    def time(self, now: float) -> float:
        if self.newest is None:
            return 0.0
        held = self.sessions[self.newest]
        generation = held.generation
        floor, end = generation.opens_at(held.session), generation.start_of(held.session + 1)
        return min(max(now + self._offset, floor), end)

    def testimony(self, generation: Generation | None, now: float) -> tuple[float, bool]:
        """The time that we tell others under this newest generation, and whether it is settled."""
        time, newest, position = self.time(now), self.newest, self.position
        if generation and self._may_be_ahead(generation, time):
            return generation.announced_at, False
        if newest and position and position.generation == newest.generation:
            time = max(time, self.sessions[newest].generation.start_of(position.session))
        return min(time, MAX_TIME), self.settled and not self.stopped(now)

    def _may_be_ahead(self, generation: Generation, time: float) -> bool:
        """A generation that we lack after its start may have been dated beyond a broken link."""
        lacks_it = self.newest is not None and self.newest.generation < generation.number
        return lacks_it and time > generation.starts_at

    def settle(self, now: float) -> None:
        if not self.settled and self.newest:
            self.moved_at, lead = now, self.sessions[self.newest].generation.schedule.lead
            self._listens_until = min(self._listens_until, now + lead)
        self.settled = True

    def hear_witness(self, name: str, time: float, now: float) -> None:
        """For a core: another router says that it is at least `time`."""
        if now < self._listens_until:
            self._witnesses[name] = min(time, self._latest_possible)
            latest = sorted(self._witnesses.items(), key=lambda each: each[1])[-2:]
            self._witnesses = dict(latest)
            if len(latest) == 2 and (lead := latest[0][1] - self.time(now)) > HOLD_SECONDS:
                self._shift(lead, now)

    def seconds_left(self, now: float) -> float:
        if self.newest is None:
            return 0.0
        held = self.sessions[self.newest]
        return held.generation.start_of(held.session + 1) - self.time(now)

    def stopped(self, now: float) -> bool:
        return self.newest is not None and self.seconds_left(now) == 0

    def add(self, held: HeldSession, now: float) -> None:
        time = self.time(now)
        if self.stopped(now):
            self.settled = False
        if self._may_be_ahead(held.generation, time):
            self.settled, time = False, 0.0
        if self.newest and self.newest.generation < held.generation.number:
            self._witnesses.clear()
        self.sessions[Slot(held.generation.number, held.session)] = held
        self._offset = max(time, held.generation.opens_at(held.session)) - now

    def catch_up(self, leads: Sequence[float], now: float) -> None:
        """For a clock that is only a lower bound: go as far as two witnesses agree.

        A lead is how far another router's clock is ahead of this one. A lone witness is believed
        unless we hold the session after the one in use, into which a liar could then move us.
        """
        if len(leads) > 1 or (leads and not self._holds_the_next()):
            self._shift(max(0.0, sorted(leads)[-2:][0]), now)

    def _holds_the_next(self) -> bool:
        if self.position is None:
            return False
        generation, session, _ = self.position
        return (generation, session + 1) in self.sessions or any(
            slot.generation > generation and slot.session == held.generation.first_session
            for slot, held in self.sessions.items()
        )

    def correct(self, leads: Sequence[float], threshold: int, now: float) -> None:
        """Follow the cores. A core counts itself, with a lead of 0."""
        if len(leads) >= 3 or (leads and threshold == 1):
            self._shift(median_low(leads), now)
        elif len(leads) == 2:
            agreed = sorted([*leads, 0.0])[1]
            most = SLEW * (now - self._corrected_at)
            self._shift(agreed or min(max(sum(leads) / 2, -most), most), now)
        self._corrected_at = now

    def _shift(self, seconds: float, now: float) -> None:
        if abs(seconds) > HOLD_SECONDS:
            self.moved_at = now
        if seconds:
            self._offset = self.time(now) + seconds - now
            # A clock that was left below its lower bound would stand still.
            self._offset = self.time(now) - now

    def advance(self, now: float) -> None:
        """Move to the key that the time calls for, and forget past sessions.

        Sessions never go back. Within one, a router that was well ahead returns to the others' key.
        """
        time = self.time(now)
        started = [position for start, position in self._keys_near(time) if start <= time]
        if self.position is not None:
            soon = self._keys_near(time + HOLD_SECONDS) if self.settled else []
            in_session = [position for _, position in soon if position[:2] == self.position[:2]]
            started.append(min([self.position, *in_session]))
        self.position = max(started, default=None)
        if self.position is not None:
            for slot in [each for each in self.sessions if each < self.position[:2]]:
                del self.sessions[slot]

    def upcoming(self, now: float) -> tuple[float, Position] | tuple[None, None]:
        """When the next key takes over, on the monotonic clock, and which it is."""
        time = self.time(now)
        later = [
            (now + start - time, position)
            for start, position in self._keys_near(time)
            if self.position is None or position > self.position
        ]
        return min(later) if later else (None, None)

    def ring(self, now: float) -> KeyRing:
        next_at, position = self.upcoming(now)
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
