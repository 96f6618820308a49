"""When a router asks, whom, and what it makes of the answers.

A request goes to all cores, for the sessions that the router lacks or else for the time alone. If
it ends with a session still missing or no quorum heard, a plea goes to the neighbours and the
cores, and the two are repeated until all is well. A core that has just booted pleads once even
so: the cores may all have been off, and have lost time or sessions that its neighbours kept.

Cores with a backlog answer everyone late, and would never work it off if each router threw that
away and asked again. So a late answer still gives its session, and the next round waits longer.
Only a whole round can show a quorum or settle the clock, since the first to answer may be wrong.
"""

import math
import random
from collections import deque
from collections.abc import Callable, Container

from ..crypto import bls
from ..crypto.identity import Identity, Subject
from ..crypto.schedule import session_message
from .complaints import Complaints, Span
from .errors import Reason, Refused
from .events import BadPartial, Dropped, Event, Exchanged, Replied, Send, Shout
from .exchange import Round
from .manifest import Manifest, Peer, Slot
from .messages import Answer, Ask, Plea, Request, Secret
from .rotation import Rotation
from .stored import HeldSession

# Each wait is a share of the schedule's lead, within these bounds in seconds.
ROUND_SECONDS = (0.75, 5.0)
SLOW_ROUND_SECONDS = (0.75, 60.0)
RETRY_SECONDS = (0.25, 5.0)
CHECK_SECONDS = (1.0, 300.0)
# For one lead after a clock has settled or jumped, or a quorum is back, the cores' clocks may yet
# jump too. Checks then come as far apart as that is long ago, within these bounds in seconds.
RECHECK_SECONDS = (20.0, 80.0)
# The least time between rounds that the operator's questions bring forward.
PROMPTED_SECONDS = 2.0
# On the default schedule, those of the last four minutes at least.
OVERDUE_ROUNDS = 32


def _wait(manifest: Manifest, share: float, bounds: tuple[float, float]) -> float:
    return min(max(manifest.generation.schedule.lead * share, bounds[0]), bounds[1])


def check_seconds(manifest: Manifest) -> float:
    return _wait(manifest, 1, CHECK_SECONDS)


class Fetcher:
    def __init__(
        self,
        identity: Identity,
        instance: bytes,
        network: bytes,
        rotation: Rotation,
        contacts: Callable[[], list[Peer]],
        emit: Callable[[Event], None],
    ) -> None:
        self._identity, self._network, self._rotation = identity, network, rotation
        self._instance, self._contacts, self._emit = instance, contacts, emit
        self._manifest: Manifest | None = None
        self._round: Round | None = None
        self._overdue: deque[Round] = deque(maxlen=OVERDUE_ROUNDS)
        # The longest that an answer took, of those that came since the last request went out.
        self._slowest = 0.0
        # Where in the first half of the lead this router fetches, so that not all ask at once.
        self._jitter = random.uniform(0.1, 0.5)
        self._settling = False
        self.wake_at = math.inf
        self.quorum: bool | None = None
        self.cores_reachable = 0
        self.latency: float | None = None
        self.complaints = Complaints()
        self._needed, self._finished_at = Slot(0, 0), -math.inf
        self._no_quorum_at = -math.inf

    def follow(self, manifest: Manifest, now: float) -> None:
        self._manifest, self._round, self.wake_at = manifest, None, now
        self._overdue.clear()
        self.complaints = Complaints()

    def review_complaints(self, now: float) -> None:
        """Ask the cores again, so that the operator does not act on old news."""
        if self._round is None and (self.complaints.missing or self.complaints.unheard):
            self.wake_at = min(self.wake_at, max(now, self._finished_at + PROMPTED_SECONDS))

    def tick(self, now: float) -> None:
        if (manifest := self._manifest) is None or now < self.wake_at:
            return
        if self._round is not None:
            self._overdue.append(self._round)
            self._finish(self._round, now)
        else:
            self._start(Request, manifest, [core.peer for core in manifest.cores], now)

    def receive(self, sender: Subject, answer: Answer, now: float) -> None:
        rounds = (self._round, *self._overdue)
        round_ = next((each for each in rounds if each and each.id == answer.request), None)
        if round_ is None:
            raise Refused(Reason.UNEXPECTED)
        if isinstance(round_.ask, Plea):
            for secret in round_.accept(sender.name, answer, now):
                self._take_signature(round_, secret, now)
        elif index := round_.manifest.index_of(sender):
            secrets = round_.accept(sender.name, answer, now)
            self._emit(Replied(sender.name, now - round_.started))
            for secret in secrets:
                self._take_partial(round_, index, secret, now)
            self.complaints.withdraw(sender.name, round_, self._useful(round_.manifest, now))
        else:
            raise Refused(Reason.UNEXPECTED)
        self._slowest = max(self._slowest, now - round_.started)
        if not self._rotation.settled and len(round_.times) > 1:
            self._rotation.catch_up(self._leads(round_, now, settled_only=False), now)
        if round_ is self._round and not round_.waiting:
            self._finish(round_, now)

    def _start(
        self,
        kind: type[Ask],
        manifest: Manifest,
        peers: list[Peer],
        now: float,
        spared: Container[str] = (),
    ) -> None:
        """The `spared` are sent nothing but are waited for, so that relays have time to answer."""
        wanted = self._wanted(manifest, now) if kind is Request else None
        names = [peer.name for peer in peers]
        time, _ = self._rotation.testimony(manifest.generation, now)
        self._round = Round(
            self._identity, kind, manifest, wanted, names, now, instance=self._instance, time=time
        )
        patience = min(2 * self._slowest, _wait(manifest, 1 / 4, SLOW_ROUND_SECONDS))
        self.wake_at = now + max(patience, _wait(manifest, 1 / 4, ROUND_SECONDS))
        if kind is Request:
            self._slowest, self._needed = 0.0, self._need(manifest, now)
        for peer in peers:
            if peer.name not in spared:
                self._emit(Send(peer, self._round.payload))
        if kind is Plea or not self.quorum:
            self._emit(Shout(self._round.payload))

    def _wanted(self, manifest: Manifest, now: float) -> tuple[Slot, ...] | None:
        rotation = self._rotation
        if rotation.settled and rotation.newest and not rotation.stopped(now):
            if self._until_fetch(manifest, now) > 0:
                return None if self.complaints.missing else ()
            if rotation.newest.generation == manifest.generation.number:
                return (Slot(rotation.newest.generation, rotation.newest.session + 1),)
        return None

    def _need(self, manifest: Manifest, now: float) -> Slot:
        """Every working core signs this session, or a later one."""
        newest, number = self._rotation.newest, manifest.generation.number
        if newest is None or newest.generation != number:
            return Slot(number, manifest.generation.first_session)
        return Slot(number, newest.session + (self._until_fetch(manifest, now) <= 0))

    def _useful(self, manifest: Manifest, now: float) -> Span:
        """Our need may have changed during the round, by a new session or a corrected clock."""
        need = self._need(manifest, now)
        return min(self._needed, need), max(self._needed, need)

    def _until_check(self, manifest: Manifest, now: float) -> float:
        usual, since = (
            check_seconds(manifest),
            now - max(self._rotation.moved_at, self._no_quorum_at),
        )
        if since > manifest.generation.schedule.lead:
            return usual
        return min(usual, max(since, RECHECK_SECONDS[0]), RECHECK_SECONDS[1])

    def _until_fetch(self, manifest: Manifest, now: float) -> float:
        newest, generation = self._rotation.newest, manifest.generation
        if newest is None or newest.generation < generation.number:
            return 0.0
        due = generation.opens_at(newest.session + 1) + self._jitter * generation.schedule.lead
        return due - self._rotation.time(now)

    def _is_news(self, slot: Slot) -> bool:
        position = self._rotation.position
        return slot not in self._rotation.sessions and (position is None or slot >= position[:2])

    def _take_partial(self, round_: Round, index: int, partial: Secret, now: float) -> None:
        generation = round_.manifest.generation
        if partial.slot.generation != generation.number or not self._is_news(partial.slot):
            return
        signature, liars = round_.add_partial(self._network, index, partial)
        for name in liars:
            self.complaints.wrong.add(name)
            self._emit(BadPartial(name))
        if signature is not None:
            self._rotation.add(HeldSession(generation, partial.slot.session, signature), now)
            if not round_.succeeded:
                round_.succeeded, self.latency = True, now - round_.started
                self._emit(Exchanged("success", self.latency))

    def _take_signature(self, round_: Round, secret: Secret, now: float) -> None:
        generation = round_.manifest.generation_numbered(secret.slot.generation)
        if generation is None or not self._is_news(secret.slot):
            return
        message = session_message(self._network, *secret.slot)
        if not bls.verify(generation.service_key, message, secret.value):
            self._emit(Dropped(Reason.SIGNATURE))
            return
        self._rotation.add(HeldSession(generation, secret.slot.session, secret.value), now)
        self._emit(Exchanged("handover", now - round_.started))

    def _leads(self, round_: Round, now: float, *, settled_only: bool) -> list[float]:
        return round_.leads(self._rotation.time(now), now, settled_only=settled_only)

    def _unheard(self, request: Round) -> set[str]:
        """Cores that are dead or have enough to do, and so are spared a plea."""
        heard = (each.times for each in self._overdue)
        return set() if self.quorum else request.waiting.difference(*heard)

    def _finish(self, round_: Round, now: float) -> None:
        manifest, rotation, self._round = round_.manifest, self._rotation, None
        retry = _wait(manifest, 1 / 10, RETRY_SECONDS) * random.uniform(0.75, 1.25)
        self.wake_at = now + retry
        was_settled = rotation.settled
        if not was_settled:
            rotation.catch_up(self._leads(round_, now, settled_only=False), now)
        if isinstance(round_.ask, Plea):
            if self._settling:
                rotation.settle(now)
            return
        self.quorum = len(round_.signers) >= manifest.threshold
        if not self.quorum:
            self._no_quorum_at = now
        elif was_settled:
            rotation.correct(self._leads(round_, now, settled_only=True), manifest.threshold, now)
        self.complaints.weigh(round_, self._useful(manifest, now))
        self.cores_reachable = len(round_.signers - self.complaints.missing)
        self._finished_at, until_fetch = now, self._until_fetch(manifest, now)
        failed = round_.ask.wanted != () and not round_.succeeded and until_fetch <= 0
        self._settling = self.quorum and not failed
        if self._settling:
            self._overdue.clear()
        if self._settling and self._identity.name not in manifest.core_names:
            rotation.settle(now)
        if failed:
            self._emit(Exchanged("no_quorum", now - round_.started))
        # A router between generations may lack a last session of the old one, which only a
        # handover can bring.
        in_use = rotation.position.generation if rotation.position else 0
        between = in_use < manifest.generation.number and len(manifest.generations) > 1
        if between or not (self._settling and rotation.settled):
            self._start(Plea, manifest, self._contacts(), now, self._unheard(round_))
        else:
            self.wake_at = now + min(max(0.0, until_fetch), self._until_check(manifest, now))
