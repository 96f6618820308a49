"""Whom one request goes to: the t nearest cores, and more only for a reason.

| reason | who else is asked |
|---|---|
| A core failed this router before | That core, in case it is back, and the next nearest |
| An answer is late, wrong, or lacks the partial | The next nearest |
| An answer names a core that its sender finds fault with | That core |
| The clocks of the t do not all agree with ours | All, since it takes all to outvote the liars |
| An answer is from a release that does not watch the other cores | All |

Lateness counts only once some core has answered. There are fewer than t spares, so without one of
the first t they make no quorum. If all t are silent, the cause is our own link or a backlog.
"""

import math
from collections.abc import Collection, Iterable, Sequence

from .exchange import Round

# An answer is late after this many times the usual delay, or that of the round's slowest so far.
LATE_FACTOR = 3
# And never sooner than this, or than the second figure if the cores were never timed.
LEAST_PATIENCE_SECONDS, UNTIMED_PATIENCE_SECONDS = 0.05, 0.5
# A spare has no open connection, so its answer takes this many round trips.
COLD_TRIPS = 4
# Honest clocks differ by less: by five minutes of drift, and by the round trip that set them.
AGREEMENT_SECONDS = 0.25


class Canvass:
    """Follows one request, and says whom it should go to next."""

    def __init__(
        self, request: Round, order: Sequence[str], failing: Collection[str], usual: float | None
    ) -> None:
        self._request, self._failing = request, failing
        self._threshold = request.manifest.threshold
        self._spares = list(order)
        self._asked_at: dict[str, float] = {}
        self._sent_at: dict[str, float] = {}
        self._patience = UNTIMED_PATIENCE_SECONDS
        if usual is not None:
            self._patience = max(LATE_FACTOR * usual, LEAST_PATIENCE_SECONDS)
        self._asks_all = False
        self.named: set[str] = set()
        """The cores that the answers have told us to ask too."""
        self.clocks_differed = False
        """t settled clocks did not all agree with ours, and some cores were asked only later."""
        self.wake_at = math.inf

    @property
    def spares(self) -> list[str]:
        """Those that were not asked. One may have answered even so, through a relay."""
        return [core for core in self._spares if core not in self._request.times]

    def add(self, cores: Iterable[str], now: float) -> list[str]:
        """Those of `cores` that the request must yet be sent to."""
        wanted = {*cores}
        added = [core for core in self.spares if core in wanted]
        for core in added:
            self._spares.remove(core)
            self._asked_at[core] = self._sent_at[core] = now
        self._request.waiting.update(added)
        return added

    def note_departure(self, core: str, now: float) -> None:
        """The request had to wait for a connection, which says nothing of the core's distance."""
        if core in self._sent_at and core in self._request.waiting:
            self._sent_at[core] = now

    def note_answer(self, core: str, ask_also: Sequence[str] | None, now: float) -> float | None:
        """How long it took, if we sent the request there ourselves."""
        self._asks_all |= ask_also is None
        self.named.update(ask_also or ())
        self._patience = max(self._patience, LATE_FACTOR * (now - self._request.started))
        return now - self._sent_at[core] if core in self._sent_at else None

    def widen(
        self, served: Collection[str], leads: Sequence[float], now: float, ends_at: float
    ) -> list[str]:
        """Whom to ask now. The `served` gave what was asked, and `leads` are of settled clocks."""
        agree = len(leads) >= self._threshold and max(map(abs, leads)) <= AGREEMENT_SECONDS
        self._asks_all |= len(served) >= self._threshold and not agree
        added = self.add(self.spares if self._asks_all else self.named, now)
        asked_late = any(at > self._request.started for at in self._asked_at.values())
        self.clocks_differed |= asked_late and len(leads) >= self._threshold and not agree
        # When the round ends all are late, so that it does not fail while a spare is unasked.
        expected = self._expected(now) if now < ends_at else added
        lacking = self._threshold - len(served) - len(expected)
        added += self.add(self.spares[: max(0, lacking)], now)
        is_open = self.spares and len(served) < self._threshold
        self.wake_at = min(self._expected(now).values(), default=math.inf) if is_open else math.inf
        return added

    def _expected(self, now: float) -> dict[str, float]:
        """The cores that we still count on, each with when it will be late."""
        started, due = self._request.started, {}
        for core in self._request.waiting.difference(self._failing):
            asked_at = self._asked_at[core]
            due[core] = asked_at + self._patience * (COLD_TRIPS if asked_at > started else 1)
        return {core: at for core, at in due.items() if now < at}
