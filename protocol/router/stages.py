"""The way that a router's links take onto the key, and back: a state machine without I/O.

A cutover is an *attempt*. The operator gives each router a *trial*: move to a stage at this time,
and go back at that one. If every router then answers, the operator signs a *verdict*, which makes
the new stage the *settled* one. The rules:

- A trial holds for one boot. A router that reboots starts on its settled stage.
- Without a confirming verdict by the trial's end, a router goes back to its settled stage.
- A confirming verdict counts whenever it arrives, also after the router has gone back, because
  other routers may have settled on it.
"""

from math import inf

import msgspec
from msgspec.structs import replace

from ..wire.cutover import PATHS, Stage, Terms

# The verdict that calls an attempt off needs this long to cross the links that it takes down.
SPREAD_SECONDS = 3.0


class Progress(msgspec.Struct, frozen=True):
    """Where one router stands. It is stored before any step that it allows is taken."""

    settled: Stage = Stage.OLD
    stage: Stage = Stage.OLD
    terms: Terms | None = None
    """Of the last trial."""
    on_trial: bool = False
    decided: bool = False
    boot_id: str = ""
    step_at: float = 0.0

    @property
    def in_doubt(self) -> bool:
        """It has gone back from a trial, and cannot tell whether the others did."""
        ended = self.terms is not None and not (self.on_trial or self.decided)
        return ended and self._tried not in (self.settled, Stage.READY)

    @property
    def goal(self) -> Stage:
        return self._tried if self.on_trial else self.settled

    @property
    def wake_at(self) -> float:
        ends_at = self.terms.ends_at if self.terms and self.on_trial else inf
        return min(ends_at, inf if self.stage == self.goal else self.step_at)

    @property
    def _tried(self) -> Stage:
        return self.terms.goal if self.terms else self.settled

    def booted(self, boot_id: str) -> "Progress":
        if boot_id == self.boot_id:
            return self
        return replace(self, stage=self.settled, on_trial=False, boot_id=boot_id, step_at=0.0)

    def accepts(self, terms: Terms, now: float) -> bool:
        """A recorded trial is of another boot, has ended, or was issued before the last one."""
        if terms.boot_id != self.boot_id or now >= terms.ends_at:
            return False
        if (last := self.terms) is None:
            return True
        if last.boot_id == terms.boot_id and terms.issued_at <= last.issued_at:
            return False
        return self.on_trial == (terms.attempt == last.attempt)

    def begin(self, terms: Terms) -> "Progress":
        return replace(self, terms=terms, on_trial=True, decided=False, step_at=terms.starts_at)

    def decide(self, attempt: bytes, outcome: Stage | None, now: float) -> "Progress":
        """An `outcome` of None calls the attempt off."""
        if self.terms is None or self.terms.attempt != attempt or self.decided:
            return self
        settled = self.settled if outcome is None else outcome
        step_at = now + SPREAD_SECONDS * (outcome is None)
        return replace(self, settled=settled, on_trial=False, decided=True, step_at=step_at)

    def ask_again(self, now: float, seconds: float) -> "Progress":
        """From doubt: take the trial up once more, so as to hear the neighbours' verdict."""
        assert self.terms is not None
        times = {"issued_at": now, "starts_at": now, "ends_at": now + seconds}
        return self.begin(replace(self.terms, boot_id=self.boot_id, **times))

    def advance(self, now: float) -> "Progress":
        if now < self.wake_at:
            return self
        if self.terms and self.on_trial and now >= self.terms.ends_at:
            return replace(self, on_trial=False, step_at=self.terms.ends_at).advance(now)
        path, dwell = PATHS[self.goal], self.terms.dwell if self.terms else 0.0
        stage = path[path.index(self.stage) + 1] if self.stage in path else path[0]
        return replace(self, stage=stage, step_at=self.step_at + dwell).advance(now)
