"""Network time: the mesh's own clock, by which all routers switch keys together.

The time of day is never used. Network time runs on the monotonic clock, between two bounds that
signatures prove: it is no earlier than the opening of the newest session held, and it stops at that
session's end. So without a quorum every router comes to rest on the same last key, and the service
goes on from there when the quorum returns.

A clock is either *settled*, or only a lower bound on the true time, as after a reboot. `NEXT` says
what moves it from one state to another. The state decides whose word counts:

- A lower bound only moves forward, as far as two other routers agree (`catch_up`).
- A settled clock follows the median of the cores, forward or back (`follow_cores`). While the t
  nearest agree with it no others are asked, and it moves as far as all t say (`follow_nearest`).
- If all cores reboot together, they agree on a time that is too early, while routers that kept
  running may be in the next session already, from which none goes back. So for one lead after it
  has settled, a rebooted core still moves forward as far as two witnesses agree (`hear_witness`).
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from statistics import median_low

from ..stored import HeldSession, SessionsRecord
from ..wire.fields import MAX_TIME
from ..wire.manifest import Generation
from .rotation import HOLD_SECONDS, Rotation

# Two clocks with no third to judge between them close in by this share of the time gone by.
SLEW = 0.01
# For one lead after a clock has settled or jumped, or a quorum is back, the cores' clocks may yet
# jump too. A router then waits as long between checks as that event is past, within these bounds.
RECHECK_SECONDS = (20.0, 80.0)


class ClockState(Enum):
    """How far a router may rely on its own clock."""

    LOWER_BOUND = auto()
    """The true time is this or later."""
    AWAITING_NEIGHBOURS = auto()
    """Still a lower bound. A quorum has answered, but the cores may all have lost time together."""
    SETTLED = auto()
    """A quorum served the last request."""
    COASTING = auto()
    """Settled earlier, and running on by itself since."""


class ClockEvent(Enum):
    """What moves a clock to another state."""

    GENERIC_SERVED = auto()
    """A generic router's request has reached a quorum, and got all that it needed."""
    CORE_SERVED = auto()
    """The same, for a core."""
    REQUEST_FAILED = auto()
    PLEA_ENDED = auto()
    """The neighbours have had their say."""
    INTERRUPTED = auto()
    """A session has come after the clock had stopped, or after its generation should have begun."""


_LOWER, _AWAITING, _SETTLED, _COASTING = ClockState

# A row for each state, with a column for each event in the order above.
NEXT = {
    state: dict(zip(ClockEvent, row, strict=True))
    for state, row in {
        _LOWER: (_SETTLED, _AWAITING, _LOWER, _LOWER, _LOWER),
        _AWAITING: (_SETTLED, _AWAITING, _LOWER, _SETTLED, _AWAITING),
        _SETTLED: (_SETTLED, _SETTLED, _COASTING, _SETTLED, _AWAITING),
        _COASTING: (_SETTLED, _SETTLED, _COASTING, _COASTING, _LOWER),
    }.items()
}


class NetworkClock:
    """One router's network time. A *lead* is how far another router's clock is ahead of this."""

    def __init__(
        self, rotation: Rotation, record: SessionsRecord, boot_id: str, now: float
    ) -> None:
        self._rotation, self._boot_id = rotation, boot_id
        same_boot = record.boot_id == boot_id
        self._state = _COASTING if record.settled and same_boot else _LOWER
        self._offset = record.time - (record.uptime if same_boot else now)
        self._corrected_at, self._disturbed_at = now, -math.inf
        self._witnesses: dict[str, float] = {}
        self._listens_until, self._latest_possible = -math.inf, 0.0
        if (held := rotation.newest_held) and not self.settled:
            # With the cores off, nobody can have fetched more than one further session.
            self._listens_until = math.inf
            self._latest_possible = held.generation.start_of(held.session + 2)

    @property
    def state(self) -> ClockState:
        return self._state

    @property
    def settled(self) -> bool:
        return self._state in (_SETTLED, _COASTING)

    def record(self, now: float) -> SessionsRecord:
        return SessionsRecord(
            sessions=tuple(self._rotation.sessions.values()),
            position=self._rotation.position,
            time=self.time(now),
            settled=self.settled,
            boot_id=self._boot_id,
            uptime=now,
        )

    def time(self, now: float) -> float:
        if (held := self._rotation.newest_held) is None:
            return 0.0
        floor = held.generation.opens_at(held.session)
        return min(max(now + self._offset, floor), held.generation.start_of(held.session + 1))

    def seconds_left(self, now: float) -> float:
        """Until the newest session ends, where the clock stops."""
        held = self._rotation.newest_held
        return held.generation.start_of(held.session + 1) - self.time(now) if held else 0.0

    def stopped(self, now: float) -> bool:
        return self._rotation.newest is not None and self.seconds_left(now) == 0

    def testimony(self, generation: Generation | None, now: float) -> tuple[float, bool]:
        """The time that we tell others under this newest generation, and whether it is settled."""
        time, held, position = self.time(now), self._rotation.newest_held, self._rotation.position
        if generation and self._may_be_ahead(generation, time):
            return generation.announced_at, False
        if held and position and position.generation == held.generation.number:
            time = max(time, held.generation.start_of(position.session))
        return min(time, MAX_TIME), self.settled and not self.stopped(now)

    def until_check(self, usual: float, lead: float, now: float) -> float:
        """How long the router may go without asking the cores for the time."""
        if (since := now - self._disturbed_at) > lead:
            return usual
        return min(usual, max(since, RECHECK_SECONDS[0]), RECHECK_SECONDS[1])

    def note(self, event: ClockEvent, now: float) -> None:
        was_settled, self._state = self.settled, NEXT[self._state][event]
        if self.settled and not was_settled and (held := self._rotation.newest_held):
            self._disturbed_at = now
            self._listens_until = min(self._listens_until, now + held.generation.schedule.lead)

    def add_session(self, held: HeldSession, now: float) -> None:
        """Its signature proves that the time has reached its opening."""
        time, newest = self.time(now), self._rotation.newest
        may_be_ahead = self._may_be_ahead(held.generation, time)
        if may_be_ahead or self.stopped(now):
            self.note(ClockEvent.INTERRUPTED, now)
        if newest and newest.generation < held.generation.number:
            self._witnesses.clear()
        self._rotation.add(held)
        opening = held.generation.opens_at(held.session)
        self._offset = (opening if may_be_ahead else max(time, opening)) - now

    def catch_up(self, leads: Sequence[float], now: float) -> None:
        """Move a lower bound as far as two routers agree. A settled clock does not move.

        A lone witness is believed unless we hold the session after the one in use. A liar could
        then move us into that session, and so off the others' key.
        """
        if not self.settled and (len(leads) > 1 or (leads and not self._rotation.holds_the_next)):
            self._shift(max(0.0, sorted(leads)[-2:][0]), now)

    def follow_cores(self, leads: Sequence[float], threshold: int, now: float) -> None:
        """Correct a settled clock by a quorum's answers. A core counts itself, with a lead of 0."""
        if not self.settled:
            return
        if len(leads) >= 3 or (leads and threshold == 1):
            self._shift(median_low(leads), now)
        elif len(leads) == 2:
            # One of the two may lie. We go as far as both agree, or else only creep.
            agreed = sorted([*leads, 0.0])[1]
            most = SLEW * (now - self._corrected_at)
            self._shift(agreed or min(max(sum(leads) / 2, -most), most), now)
        self._corrected_at = now

    def follow_nearest(self, leads: Sequence[float], threshold: int, now: float) -> None:
        """The same by t cores out of more. All but one may lie, so we go as far as all agree."""
        if self.settled and len(leads) >= threshold:
            self._shift(min(max(0.0, min(leads)), max(leads)), now)
            self._corrected_at = now

    def is_steady(self, now: float) -> bool:
        return self.settled and now >= self._listens_until

    def hear_steady_cores(self) -> None:
        """A quorum has said that its clocks will not jump, so there is no need to check early."""
        self._disturbed_at = -math.inf

    def miss_quorum(self, now: float) -> None:
        """Cores that are silent now may come back from a reboot, with another time."""
        self._disturbed_at = now

    def hear_witness(self, name: str, time: float, now: float) -> None:
        """For a core: another router says that it is at least `time`."""
        if now < self._listens_until:
            self._witnesses[name] = min(time, self._latest_possible)
            latest = sorted(self._witnesses.items(), key=lambda each: each[1])[-2:]
            self._witnesses = dict(latest)
            if len(latest) == 2 and (lead := latest[0][1] - self.time(now)) > HOLD_SECONDS:
                self._shift(lead, now)

    def _may_be_ahead(self, generation: Generation, time: float) -> bool:
        """Whether our clock has passed the start of a generation of which we hold no session.

        The generation may have been dated on the far side of a broken link, while we ran on.
        """
        newest = self._rotation.newest
        lacks_it = newest is not None and newest.generation < generation.number
        return lacks_it and time > generation.starts_at

    def _shift(self, seconds: float, now: float) -> None:
        if abs(seconds) > HOLD_SECONDS:
            self._disturbed_at = now
        if seconds:
            self._offset = self.time(now) + seconds - now
            # A clock that was left below its lower bound would stand still.
            self._offset = self.time(now) - now
