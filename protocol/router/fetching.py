"""When a router asks, whom, and what it makes of the answers.

A request goes to all cores, for the sessions that the router lacks or else for the time alone. If
it ends with a session still missing or no quorum heard, a plea goes to the neighbours and the
cores, and the two are repeated until all is well. A core that has just booted pleads once even
so (`clock.py` says why).

Cores with a backlog answer everyone late, and would never work it off if each router threw that
away and asked again. So a late answer still gives its session, and the next round waits longer.
Only a whole round can show a quorum or settle the clock, since the first to answer may be wrong.
"""

import math
import random
from collections import deque
from collections.abc import Callable, Container

from ...crypto import bls
from ...crypto.identity import Identity, Subject
from ...crypto.schedule import session_message
from ..errors import Reason, Refused
from ..stored import HeldSession
from ..wire.manifest import Manifest, Peer, Slot
from ..wire.messages import Answer, Ask, Plea, Request, Secret
from .clock import ClockEvent, ClockState, NetworkClock
from .complaints import Complaints, Span
from .events import BadPartial, Broadcast, Dropped, Event, Exchanged, Replied, Send
from .exchange import Round
from .rotation import Rotation

# Each wait is a share of the schedule's lead, within these bounds in seconds.
ROUND_SECONDS = (0.75, 5.0)
SLOW_ROUND_SECONDS = (0.75, 60.0)
RETRY_SECONDS = (0.25, 5.0)
CHECK_SECONDS = (1.0, 300.0)
# The least time between rounds that the operator's questions bring forward.
PROMPTED_SECONDS = 2.0
# On the default schedule, those of the last four minutes at least.
OVERDUE_ROUNDS = 32


def _wait(manifest: Manifest, share: float, bounds: tuple[float, float]) -> float:
    return min(max(manifest.generation.schedule.lead * share, bounds[0]), bounds[1])


def check_seconds(manifest: Manifest) -> float:
    return _wait(manifest, 1, CHECK_SECONDS)


class Fetcher:
    """Starts each round in time, and hands its sessions and times to the clock."""

    def __init__(
        self,
        identity: Identity,
        instance: bytes,
        network: bytes,
        rotation: Rotation,
        clock: NetworkClock,
        contacts: Callable[[], list[Peer]],
        emit: Callable[[Event], None],
    ) -> None:
        self._identity, self._network, self._rotation = identity, network, rotation
        self._clock, self._instance, self._contacts, self._emit = clock, instance, contacts, emit
        self._manifest: Manifest | None = None
        self._round: Round | None = None
        self._overdue: deque[Round] = deque(maxlen=OVERDUE_ROUNDS)
        # The longest that an answer took, of those that came since the last request went out.
        self._slowest = 0.0
        # Where in the first half of the lead this router fetches, so that not all ask at once.
        self._jitter = random.uniform(0.1, 0.5)
        self.wake_at = math.inf
        self.quorum: bool | None = None
        self.cores_reachable = 0
        self.latency: float | None = None
        self.complaints = Complaints()
        self._needed, self._finished_at = Slot(0, 0), -math.inf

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
        if len(round_.times) > 1:
            self._clock.catch_up(self._leads(round_, now, settled_only=False), now)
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
        time, _ = self._clock.testimony(manifest.generation, now)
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
            self._emit(Broadcast(self._round.payload))

    def _wanted(self, manifest: Manifest, now: float) -> tuple[Slot, ...] | None:
        rotation = self._rotation
        if self._clock.settled and rotation.newest and not self._clock.stopped(now):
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

    def _until_fetch(self, manifest: Manifest, now: float) -> float:
        newest, generation = self._rotation.newest, manifest.generation
        if newest is None or newest.generation < generation.number:
            return 0.0
        due = generation.opens_at(newest.session + 1) + self._jitter * generation.schedule.lead
        return due - self._clock.time(now)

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
            self._clock.add_session(HeldSession(generation, partial.slot.session, signature), now)
            if not round_.succeeded:
                round_.succeeded, self.latency = True, now - round_.started
                self._emit(Exchanged("success", self.latency))

    def _take_signature(self, round_: Round, secret: Secret, now: float) -> None:
        generation = round_.manifest.generation_numbered(secret.slot.generation)
        if generation is None or not self._is_news(secret.slot):
            return
        message = session_message(self._network, *secret.slot)
        # Against a neighbour that would put us on a key of its own making.
        if not bls.verify(generation.service_key, message, secret.value):
            self._emit(Dropped(Reason.SIGNATURE))
            return
        self._clock.add_session(HeldSession(generation, secret.slot.session, secret.value), now)
        self._emit(Exchanged("handover", now - round_.started))

    def _leads(self, round_: Round, now: float, *, settled_only: bool) -> list[float]:
        return round_.leads(self._clock.time(now), now, settled_only=settled_only)

    def _unheard(self, request: Round) -> set[str]:
        """Cores that have answered no recent round. A plea would only add to their backlog."""
        heard = (each.times for each in self._overdue)
        return set() if self.quorum else request.waiting.difference(*heard)

    def _finish(self, round_: Round, now: float) -> None:
        self._round = None
        retry = _wait(round_.manifest, 1 / 10, RETRY_SECONDS) * random.uniform(0.75, 1.25)
        self.wake_at = now + retry
        self._clock.catch_up(self._leads(round_, now, settled_only=False), now)
        if isinstance(round_.ask, Plea):
            self._clock.note(ClockEvent.PLEA_ENDED, now)
        else:
            self._weigh_cores(round_, now)
            self._clock.note(self._judge(round_, now), now)
            self._plan_next(round_, now)

    def _weigh_cores(self, request: Round, now: float) -> None:
        manifest = request.manifest
        self.quorum, self._finished_at = len(request.signers) >= manifest.threshold, now
        if self.quorum:
            leads = self._leads(request, now, settled_only=True)
            self._clock.follow_cores(leads, manifest.threshold, now)
        else:
            self._clock.miss_quorum(now)
        self.complaints.weigh(request, self._useful(manifest, now))
        self.cores_reachable = len(request.signers - self.complaints.missing)

    def _judge(self, request: Round, now: float) -> ClockEvent:
        """A request has failed without a quorum, or if a session that it sought is still due."""
        in_vain = request.ask.wanted != () and not request.succeeded
        if in_vain and self._until_fetch(request.manifest, now) <= 0:
            self._emit(Exchanged("no_quorum", now - request.started))
            return ClockEvent.REQUEST_FAILED
        if not self.quorum:
            return ClockEvent.REQUEST_FAILED
        self._overdue.clear()
        is_core = self._identity.name in request.manifest.core_names
        return ClockEvent.CORE_SERVED if is_core else ClockEvent.GENERIC_SERVED

    def _plan_next(self, request: Round, now: float) -> None:
        manifest = request.manifest
        if self._clock.state is ClockState.SETTLED and not self._is_between_generations(manifest):
            usual, lead = check_seconds(manifest), manifest.generation.schedule.lead
            until_fetch = max(0.0, self._until_fetch(manifest, now))
            self.wake_at = now + min(until_fetch, self._clock.until_check(usual, lead, now))
        else:
            self._start(Plea, manifest, self._contacts(), now, self._unheard(request))

    def _is_between_generations(self, manifest: Manifest) -> bool:
        """It may then lack a last session of the old one, which only a handover can bring."""
        in_use = self._rotation.position.generation if self._rotation.position else 0
        return in_use < manifest.generation.number and len(manifest.generations) > 1
