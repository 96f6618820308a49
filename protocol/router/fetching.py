"""When a router asks, whom, and what it makes of the answers.

A request asks for the sessions that the router lacks, or else for the time alone. It goes to the t
nearest cores (`nearness.py`), and to more if there is a reason (`canvass.py`). If it ends with a
session still missing or no quorum heard, a plea goes to the neighbours and those cores, and the two
are repeated until all is well. A core that has just booted pleads once even so (`clock.py` says
why).

The cores watch each other, so that the others need not. A core asks all of them, and *audits* their
partials: it checks each, though it has the session. Its answers name the cores that it finds fault
with. A router that is told of one asks and audits it too, so its complaints are always its own.

Cores with a backlog answer everyone late, and would never work it off if each router threw that
away and asked again. So a late answer still gives its session, and the next round waits longer.
Only a whole round can show a quorum or settle the clock, since the first to answer may be wrong.
"""

import math
import random
from collections import deque
from collections.abc import Callable

from ...crypto import bls
from ...crypto.identity import Identity, Subject
from ...crypto.schedule import session_message
from ..errors import Reason, Refused
from ..stored import HeldSession
from ..wire.manifest import Manifest, Peer, Slot
from ..wire.messages import Answer, Ask, Plea, Request, Secret
from .canvass import AGREEMENT_SECONDS, LATE_FACTOR, Canvass
from .clock import ClockEvent, ClockState, NetworkClock
from .complaints import Complaints, Span, nearest_to_a_quorum, served
from .events import BadPartial, Broadcast, Dropped, Event, Exchanged, Replied, Send
from .exchange import Round
from .nearness import Nearness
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
# A core checks sooner than others, so that it has missed a dead core twice within their period.
CORE_CHECK_SHARE = 0.8
# After a boot, the nearest cores get this many requests before their silence sends us to all. If
# all routers have booted, that silence is a backlog, which more callers would make worse.
REQUESTS_TO_THE_NEAREST = 2


def _wait(manifest: Manifest, share: float, bounds: tuple[float, float]) -> float:
    return min(max(manifest.generation.schedule.lead * share, bounds[0]), bounds[1])


def _round_seconds(manifest: Manifest) -> float:
    return _wait(manifest, 1 / 4, ROUND_SECONDS)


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
        nearness: Nearness,
        neighbours: Callable[[], list[Peer]],
        emit: Callable[[Event], None],
    ) -> None:
        self._identity, self._network, self._rotation = identity, network, rotation
        self._clock, self._instance, self._emit = clock, instance, emit
        self._nearness, self._neighbours = nearness, neighbours
        self._manifest: Manifest | None = None
        self._round: Round | None = None
        self._canvass: Canvass | None = None
        """Of the last request."""
        self._audited: set[str] = set()
        self._ends_at, self._tries_left = math.inf, REQUESTS_TO_THE_NEAREST
        self._overdue: deque[Round] = deque(maxlen=OVERDUE_ROUNDS)
        # The longest that a core took, since the last request went out. None counts once t cores
        # have served, or one slow core could stretch every round and so hide a dead one.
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
        before = self._manifest.cores if self._manifest else ()
        unchanged = {core.peer.name for core in manifest.cores if core in before}
        self._manifest, self._round, self.wake_at = manifest, None, now
        self._overdue.clear()
        self.complaints, self._canvass = self.complaints.of_silence(unchanged), None
        self._nearness.keep_only(manifest.core_names)

    def cores_in_use(self) -> list[Peer]:
        """Those that the last request went to, or that the first under a manifest will go to."""
        if (manifest := self._manifest) is None:
            return []
        spares = self._canvass.spares if self._canvass else self._split(manifest)[1]
        return [core.peer for core in manifest.cores if core.peer.name not in spares]

    def note_departure(self, core: str, now: float) -> None:
        if self._canvass:
            self._canvass.note_departure(core, now)

    def review_complaints(self, now: float) -> None:
        """Ask the cores again, so that the operator does not act on old news."""
        if self._round is None and (self.complaints.missing or self.complaints.unheard):
            self.wake_at = min(self.wake_at, max(now, self._finished_at + PROMPTED_SECONDS))

    def tick(self, now: float) -> None:
        if (manifest := self._manifest) is None or now < self.wake_at:
            return
        if self._round is None:
            self._request(manifest, now)
            return
        if self._round.times:
            self._widen(self._round, now)
        if now >= self._ends_at:
            self._overdue.append(self._round)
            self._finish(self._round, now)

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
            self._time_answer(round_, sender.name, answer, now)
            for secret in secrets:
                self._take_partial(round_, index, secret, now)
            if sender.name in self.complaints.failing:
                self.complaints.withdraw(sender.name, round_, self._useful(round_.manifest, now))
        else:
            raise Refused(Reason.UNEXPECTED)
        earlier = served(round_, self._useful(round_.manifest, now)) - {sender.name}
        if len(earlier) < round_.manifest.threshold and sender.name in round_.manifest.core_names:
            self._slowest = max(self._slowest, now - round_.started)
        if len(round_.times) > 1 and not self._clock.settled:
            self._clock.catch_up(self._leads(round_, now, settled_only=False), now)
        if round_ is self._round:
            self._widen(round_, now)
            if not round_.waiting:
                self._finish(round_, now)

    def _split(self, manifest: Manifest) -> tuple[list[str], list[str]]:
        """The cores that a request counts on, and the others, each with the nearest first."""
        failing, needed = self.complaints.failing, manifest.threshold
        order = self._nearness.rank(manifest.core_names, needed, failing)
        if self._is_core(manifest):
            return order, []
        chosen = [core for core in order if core not in failing][:needed]
        return chosen, [core for core in order if core not in chosen]

    def _request(self, manifest: Manifest, now: float) -> None:
        chosen, spares = self._split(manifest)
        named = self._canvass.named.intersection(manifest.core_names) if self._canvass else set()
        doubted, wanted = self.complaints.failing | named, self._wanted(manifest, now)
        self._audited = {*chosen} - {self._identity.name} if self._is_core(manifest) else set()
        self._audited |= self.complaints.accused | named
        if wanted == ():  # A probe would hold up a fetch.
            unasked = [core for core in spares if core not in doubted]
            self._audited.update(self._nearness.probe(unasked, check_seconds(manifest), now))
            wanted = None if self._audited else ()
        request = self._start(Request, manifest, wanted, [], now)
        self._slowest, self._needed = 0.0, self._need(manifest, now)
        # Against a liar that has the spares asked so late that their answers say nothing of time.
        outvoters = spares if self._canvass and self._canvass.clocks_differed else []
        if usual := self._nearness.usual(chosen):
            # Against a core that answers slowly for a while, so that its silence is waited out.
            usual = min(usual, _round_seconds(manifest) / (2 * LATE_FACTOR))
        self._canvass = canvass = Canvass(request, chosen + spares, self.complaints.failing, usual)
        self._send(request, canvass.add([*chosen, *doubted, *self._audited, *outvoters], now))
        if not self.quorum:
            self._emit(Broadcast(request.payload))

    def _plead(self, request: Round, now: float) -> None:
        """Silent cores are sent nothing but are waited for, so that relays have time to answer."""
        peers = {peer.name: peer for peer in (*self._neighbours(), *self.cores_in_use())}
        peers.pop(self._identity.name, None)
        spared = self._unheard(request)
        plea = self._start(Plea, request.manifest, None, list(peers), now)
        for name, peer in peers.items():
            if name not in spared:
                self._emit(Send(peer, plea.payload))
        self._emit(Broadcast(plea.payload))

    def _start(
        self,
        kind: type[Ask],
        manifest: Manifest,
        wanted: tuple[Slot, ...] | None,
        asked: list[str],
        now: float,
    ) -> Round:
        time, _ = self._clock.testimony(manifest.generation, now)
        self._round = Round(
            self._identity, kind, manifest, wanted, asked, now, instance=self._instance, time=time
        )
        patience = min(2 * self._slowest, _wait(manifest, 1 / 4, SLOW_ROUND_SECONDS))
        self.wake_at = self._ends_at = now + max(patience, _round_seconds(manifest))
        return self._round

    def _send(self, request: Round, cores: list[str]) -> None:
        peers = {core.peer.name: core.peer for core in request.manifest.cores}
        for name in cores:
            self._emit(Send(peers[name], request.payload))

    def _time_answer(self, request: Round, core: str, answer: Answer, now: float) -> None:
        seconds: float | None = None
        if request is self._round and self._canvass:
            seconds = self._canvass.note_answer(core, answer.ask_also, now)
        if seconds is not None:
            self._nearness.note(core, seconds, now)
        self._emit(Replied(core, now - request.started if seconds is None else seconds))

    def _widen(self, round_: Round, now: float) -> None:
        if isinstance(round_.ask, Request) and self._canvass:
            if round_.ask.wanted == () or round_.succeeded:
                done = served(round_, self._useful(round_.manifest, now))
            else:  # A router that is new, or was off, cannot know which session the cores are in.
                done = nearest_to_a_quorum(round_, self._need(round_.manifest, now))
            is_quorum = len(done) >= round_.manifest.threshold
            leads = self._leads(round_, now, settled_only=True) if is_quorum else []
            if len(leads) < 3 and not self._clock.settled:
                leads = []  # It has caught up only as far as the lower of two, who may be a liar.
            if added := self._canvass.widen(done, leads, now, self._ends_at):
                self._send(round_, added)
                # Against liars that answer at the last moment, so that no other is heard in time.
                self._ends_at = max(self._ends_at, now + _round_seconds(round_.manifest))
            self.wake_at = min(self._ends_at, self._canvass.wake_at)

    def _is_core(self, manifest: Manifest) -> bool:
        return self._identity.name in manifest.core_names

    def _wanted(self, manifest: Manifest, now: float) -> tuple[Slot, ...] | None:
        rotation = self._rotation
        if self._clock.settled and rotation.newest and not self._clock.stopped(now):
            if self._until_fetch(manifest, now) > 0:
                return ()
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
        if partial.slot.generation != generation.number:
            return
        if self._is_news(partial.slot):
            signature, liars = round_.add_partial(self._network, index, partial)
        elif round_.manifest.core_names[index - 1] in self._audited:
            signature, liars = None, round_.audit(self._network, index, partial)
        else:
            return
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
        leads = self._leads(request, now, settled_only=True)
        # The cores that answered find no fault with these, or they would have been asked.
        spares = self._canvass.spares if self._canvass and self.quorum else []
        request.all_steady &= all(abs(each) <= AGREEMENT_SECONDS for each in leads)
        if not self.quorum:
            self._clock.miss_quorum(now)
        elif spares:
            self._clock.follow_nearest(leads, manifest.threshold, now)
        else:
            self._clock.follow_cores(leads, manifest.threshold, now)
        self._tries_left = 0 if request.times else self._tries_left - 1
        if self._tries_left <= 0:
            self.complaints.weigh(request, self._useful(manifest, now))
        self.cores_reachable = len(request.signers - self.complaints.missing) + len(spares)

    def _judge(self, request: Round, now: float) -> ClockEvent:
        """A request has failed without a quorum, or if a session that it sought is still due."""
        in_vain = request.ask.wanted != () and not request.succeeded
        if in_vain and self._until_fetch(request.manifest, now) <= 0:
            self._emit(Exchanged("no_quorum", now - request.started))
            return ClockEvent.REQUEST_FAILED
        if not self.quorum:
            return ClockEvent.REQUEST_FAILED
        self._overdue.clear()
        return (
            ClockEvent.CORE_SERVED if self._is_core(request.manifest) else ClockEvent.GENERIC_SERVED
        )

    def _plan_next(self, request: Round, now: float) -> None:
        manifest = request.manifest
        if self._clock.state is ClockState.SETTLED and not self._is_between_generations(manifest):
            usual, lead = check_seconds(manifest), manifest.generation.schedule.lead
            if self._is_core(manifest):
                is_unsure = self.complaints.unheard_once - self.complaints.unheard
                usual = min(usual * CORE_CHECK_SHARE, RETRY_SECONDS[1] if is_unsure else usual)
            elif request.all_steady:
                self._clock.hear_steady_cores()
            until_fetch = max(0.0, self._until_fetch(manifest, now))
            self.wake_at = now + min(until_fetch, self._clock.until_check(usual, lead, now))
        else:
            self._plead(request, now)

    def _is_between_generations(self, manifest: Manifest) -> bool:
        """It may then lack a last session of the old one, which only a handover can bring."""
        in_use = self._rotation.position.generation if self._rotation.position else 0
        return in_use < manifest.generation.number and len(manifest.generations) > 1
