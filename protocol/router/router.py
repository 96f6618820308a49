"""A router's whole behaviour, with no I/O and no clock of its own.

Its host hands it bytes and `now`, calls `tick` by `wake_at`, and acts on `take_events`.
"""

import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from msgspec import structs

from ...crypto.identity import Identity, Root, Subject
from ..ceremony.member import Member
from ..ceremony.rules import Fault
from ..ceremony.shares import Shares
from ..errors import Reason, Refused
from ..keyring import BOOTSTRAP, Key, KeyRing
from ..limits import Buckets
from ..stored import ManifestRecord, Records, SessionsRecord, Store
from ..trust import Role, check_not_revoked, check_signer, outranks, read_manifest, role_of
from ..wire import envelope
from ..wire.fields import MAX_TIME, as_text
from ..wire.links import Links
from ..wire.manifest import Manifest, Peer, SignedManifest
from ..wire.messages import (
    CAPABILITIES,
    MAX_TWINS,
    Amendment,
    Answer,
    Approval,
    Ask,
    CeremonyStep,
    Command,
    CommandReply,
    CutoverReport,
    Departure,
    Farewell,
    Hold,
    Inbound,
    Inquiry,
    Introduction,
    PageRequest,
    Plea,
    Proposal,
    Refusal,
    Report,
    Request,
    Status,
    Trial,
    Verdict,
)
from .answering import Responder
from .clock import NetworkClock
from .cutover import CutoverOrders
from .directory import Directory
from .events import Adopted, Dropped, Event, Relayed
from .fetching import Fetcher, check_seconds
from .gossip import Gossip
from .leaving import Leaver
from .nearness import Nearness
from .relay import Relay
from .rotation import Rotation
from .senders import KnownSenders
from .tending import Notary

# A power cut loses at most this much network time. Flash bears the 144 small writes a day.
CHECKPOINT_SECONDS = 600.0
STORE_RETRY_SECONDS = 5.0
# After its links have moved, a router that lacks the verdict asks for it often, for this long.
VERDICT_SECONDS = 300.0


class Router:
    """One router. `serve`, `hear` and `carry` take in messages, and `ring` gives its keys."""

    def __init__(
        self,
        identity: Identity,
        root: Root,
        store: Store,
        *,
        now: float,
        boot_id: str,
        neighbours: Sequence[Peer] = (),
        links: Callable[[], Links] = Links,
        bootstrap_key: bytes | None = None,
        release: str | None = None,
        cutover: Callable[[], CutoverReport | None] = lambda: None,
        erase_key: Callable[[], None] = lambda: None,
    ) -> None:
        self._release, self._cutover = release, cutover
        self.identity, self._root = identity, root
        self._me, self._links = Subject(identity.name, identity.public_key), links
        self._bootstrap = Key(BOOTSTRAP, bootstrap_key) if bootstrap_key else None
        self._events: list[Event] = []
        self._emit = self._events.append
        self._buckets = Buckets()
        self._records = Records(store)
        self._senders, instance = KnownSenders(), secrets.token_bytes(8)
        self._gossip = Gossip(identity, instance, self._records, neighbours, self._emit, now)
        self._orders = CutoverOrders(identity.name, root, boot_id, self._records, self._gossip)
        self._relay = Relay(self._emit)
        self._shares = Shares(self._records, root.network)
        self._member = Member(identity, root, self._shares)
        self._leaver = Leaver(self._me, self._records, self._shares, erase_key)
        sessions = self._records.load(SessionsRecord)
        self._rotation = rotation = Rotation(sessions)
        self._clock = clock = NetworkClock(rotation, sessions, boot_id, now)
        self._nearness = nearness = Nearness(identity.name, sessions.nearest)
        nearness.advised, contacts = self._gossip.advised_cores, self._gossip.neighbours
        self._fetcher = Fetcher(
            identity, instance, root.network, rotation, clock, nearness, contacts, self._emit
        )
        self._responder = Responder(self._me, rotation, clock, self._shares, self._emit)
        self._notary = Notary(identity, self._shares, self._member, clock)
        self._directory = Directory(self._records)
        self._checkpointed: object = None
        self._checkpoint_at = now
        self._manifest_stored = True
        self.host_problems: dict[str, str] = {}
        self.thrown_off = False
        """The host sets this while brokers keep dropping it for another client of its name."""
        self.manifest: SignedManifest | None = None
        self._links_state: str | None = None
        if signed := self._records.load(ManifestRecord).signed:
            try:
                self._adopt(read_manifest(root, signed), now)
            except Refused:
                self._records.reject(ManifestRecord)

    @property
    def role(self) -> str:
        return "core" if self.manifest and self.manifest.body.index_of(self._me) else "generic"

    @property
    def version(self) -> int:
        return self.manifest.body.version if self.manifest else 0

    @property
    def stranded(self) -> bool:
        """Whether its key may be out of date, for all that it knows."""
        return not self._fetcher.quorum

    @property
    def has_left(self) -> bool:
        """It is retired. It stores and sends nothing more, but repeats its confirmation."""
        return self._leaver.has_left

    def take_events(self) -> list[Event]:
        events = self._events[:]
        self._events.clear()
        return events

    def ring(self, now: float) -> KeyRing:
        ring = self._rotation.ring(self._clock.time(now), now)
        return ring if self._rotation.position else replace(ring, current=self._bootstrap)

    def wake_at(self, now: float) -> float:
        if self.has_left:
            return now + CHECKPOINT_SECONDS
        if self._progress() != self._checkpointed:
            return now
        next_at = self._rotation.upcoming(self._clock.time(now), now)[0] or self._checkpoint_at
        return min(self._fetcher.wake_at, self._gossip.wake_at, self._checkpoint_at, next_at)

    def tick(self, now: float) -> None:
        if self.has_left:
            return
        self._gossip.tick(now, self._orders.awaited)
        self._fetcher.tick(now)
        self._rotation.advance(self._clock.time(now), settled=self._clock.settled)
        if self._progress() != self._checkpointed or now >= self._checkpoint_at:
            self.checkpoint(now)

    def checkpoint(self, now: float) -> None:
        if self.has_left:
            return
        if self.manifest and not self._manifest_stored:
            self._store_manifest(self.manifest)
        record = structs.replace(self._clock.record(now), nearest=self._nearness.measured)
        saved = self._records.save(record) and self._manifest_stored
        saved &= self._orders.store()
        self._shares.retry_disk()
        self._checkpointed = self._progress()
        self._checkpoint_at = now + (CHECKPOINT_SECONDS if saved else STORE_RETRY_SECONDS)

    def links_moved(self, state: str, now: float) -> None:
        """The host tells of each step that a cutover takes."""
        self._links_state = state
        self._gossip.hurry(now, VERDICT_SECONDS)

    def look_for_news(self, now: float) -> None:
        """The host has reached routers that may have a newer manifest, as on a visit."""
        self._gossip.greet_soon(now)

    def regular_peers(self) -> list[Peer]:
        """Those that it will write to again, so that a connection to them is worth holding."""
        return [*self._fetcher.cores_in_use(), *self._gossip.neighbours()]

    def note_departure(self, name: str, now: float) -> None:
        """A message for this router has left only now, since it had to wait for a connection."""
        self._fetcher.note_departure(name, now)

    def grace_left(self, now: float) -> float:
        """For how much longer a revoked router has the mesh's key."""
        return self.manifest.body.grace_left(self._clock.time(now)) if self.manifest else 0.0

    def serve(self, origin: str, payload: bytes, now: float) -> bytes | None:
        """The reply to a message in our inbox, which the broker says is from `origin`."""
        try:
            message: Inbound
            sender, message = self._admit(origin, payload, Inbound, now)
            if isinstance(message, Manifest | Amendment):
                self._offer(payload, now)
                return None
            if isinstance(message, Verdict):
                self._orders.take_verdict(payload)
                return None
            request = envelope.digest(payload)
            if isinstance(message, Ask):
                if origin == sender.name:  # against a recording, sent by another
                    self._senders.note_instance(sender.name, message.instance, now)
                self._hear_time(sender, message, now)
                return self._answer(sender, message, request, now)
            return envelope.sign(self.identity, self._obey(sender, message, request, now))
        except Refused as error:
            self._emit(Dropped(error.reason))
            return None

    def hear(self, origin: str, payload: bytes, now: float) -> None:
        """Take in an answer to a request that we made or carried."""
        try:
            answer: Answer
            sender, answer = self._admit(origin, payload, Answer, now)
            carried = self._relay.pass_back(answer.request, payload)
            if answer.verdict and self._orders.awaited:
                self._orders.take_verdict(answer.verdict)
            if answer.manifest and answer.manifest_version > self.version:
                self._offer(answer.manifest, now)
                return
            self._hear_time(sender, answer, now)
            if answer.request == self._gossip.greeting_id:
                self._gossip.note_version(sender.name, answer.manifest_version)
            elif not carried:
                self._fetcher.receive(sender, answer, now)
            if answer.manifest_version < self.version:
                self._gossip.update(sender.name)
        except Refused as error:
            self._emit(Dropped(error.reason))

    def hear_relayed(self, relay: str, payload: bytes, now: float) -> None:
        """Take in an answer to what we broadcast."""
        if self._relay.may_listen(now):
            self.hear(relay, payload, now)

    def carry(self, caller: str, payload: bytes, now: float) -> None:
        """Take in what a router off the backbone has broadcast: answer it, or ask the cores."""
        if not self._relay.may_listen(now):
            return
        try:
            ask: Ask
            sender, ask = self._admit(caller, payload, Request | Plea, now)
            request = envelope.digest(payload)
            if ask.manifest_version > self.version:
                self._gossip.greet_soon(now)  # It cannot send us its manifest unless we ask.
            if sender == self._me or not (self.manifest or self._orders.verdict_on(ask.attempt)):
                return
            if (
                self.manifest is None
                or isinstance(ask, Plea)
                or ask.manifest_version < self.version
            ):
                self._emit(Relayed(caller, self._answer(sender, ask, request, now)))
            else:
                cores = [c.peer for c in self.manifest.body.cores if c.peer.name != sender.name]
                self._relay.carry(caller, request, payload, cores, now)
        except Refused as error:
            self._emit(Dropped(error.reason))

    def status(self, now: float) -> Status:
        current = self.ring(now).current
        problems = [*self._records.problems.values(), *self.host_problems.values()]
        complaints, pause = self._fetcher.complaints, 0.0
        if self.manifest:
            pause = check_seconds(self.manifest.body)
        twins = [self.identity.name] * self.thrown_off + self._senders.twins(now, pause)
        return Status(
            manifest_version=self.version,
            time=min(self._clock.time(now), MAX_TIME),
            settled=self._clock.settled,
            position=self._rotation.position,
            fingerprint=current.fingerprint if current else None,
            newest=self._rotation.newest,
            seconds_left=min(self._clock.seconds_left(now), MAX_TIME),
            quorum=self._fetcher.quorum,
            latency=self._fetcher.latency,
            has_share=self._shares.active is not None,
            stale_shares=self._shares.stale,
            bad_cores=tuple(sorted(complaints.wrong)),
            problems=tuple(as_text(each) for each in problems[:16]),
            cores_reachable=self._fetcher.cores_reachable,
            version=self._release,
            capabilities=CAPABILITIES,
            links=self._links_state,
            missing_cores=tuple(sorted(complaints.missing)),
            twins=tuple(twins[:MAX_TWINS]),
            unheard_cores=tuple(sorted(complaints.unheard)),
        )

    def _progress(self) -> object:
        return (*self._rotation.sessions, self._rotation.position, self._clock.settled)

    def _admit(self, origin: str, payload: bytes, kinds: Any, now: float) -> tuple[Subject, Any]:
        """The signer and the message, if it is of one of the `kinds` and passes `trust.py`."""
        if not self._buckets.allow(origin, now):  # against a flood, before any cryptography
            raise Refused(Reason.RATE)
        sender, body = envelope.authenticate(self._root, payload)
        if role_of(self._root, sender) is Role.ROUTER:
            self._senders.note_certificate(sender.name, envelope.unwrap(payload).certificate)
        check_not_revoked(self._root, sender, self.manifest)
        message = envelope.decode(body, kinds)
        check_signer(self._root, sender, message)
        if self.has_left and not isinstance(message, Farewell):
            raise Refused(Reason.RETIRED)
        return sender, message

    def _hear_time(self, sender: Subject, message: Ask | Answer, now: float) -> None:
        if message.manifest_version == self.version and sender != self._me and self.role == "core":
            self._clock.hear_witness(sender.name, message.time, now)

    def _answer(self, sender: Subject, ask: Ask, request: bytes, now: float) -> bytes:
        answer = self._responder.answer(ask, request, self.manifest, now)
        ask_also = self._fetcher.complaints.accused if isinstance(ask, Request) else set()
        if self.manifest and self._senders.has_twin(sender.name):
            ask_also = {*self.manifest.body.core_names}  # It takes t cores to prove twins.
        verdict = self._orders.verdict_on(ask.attempt)
        answer = structs.replace(answer, verdict=verdict, ask_also=tuple(sorted(ask_also)))
        return envelope.sign(self.identity, answer)

    def _obey(self, sender: Subject, command: Command, request: bytes, now: float) -> CommandReply:
        match command:
            case Inquiry():
                return self._report(command, request, now)
            case PageRequest():
                return self._directory.handle(command, request)
            case Trial():
                self._orders.take_trial(command, now)
            case Introduction():
                self._gossip.introduce(command)
                self._nearness.advised = self._gossip.advised_cores
            case Hold():
                self._notary.hold(command, self.manifest, now)
            case _:
                try:
                    return self._take_step(sender, command, request, now)
                except Refused as error:
                    self._emit(Dropped(error.reason))
                    blame = (
                        (error.culprit, error.evidence) if isinstance(error, Fault) else (None, b"")
                    )
                    return Refusal(request, error.reason, as_text(str(error)), *blame)
        return Report(request, self.status(now))

    def _offer(self, payload: bytes, now: float) -> None:
        if self.manifest and payload == self.manifest.payload:
            return
        signed = read_manifest(self._root, payload)
        if self.manifest and not outranks(signed, self.manifest):
            raise Refused(Reason.OLD_MANIFEST)
        if self.manifest and signed.by_root.payload == self.manifest.by_root.payload:
            self._notary.check_not_held(now)  # It would erase the shares that the root counts on.
        replaces = self.manifest is not None
        self._adopt(signed, now)
        self._gossip.spread(self._fetcher.cores_in_use())
        if replaces and self._manifest_stored:
            self._shares.erase_doubtful()

    def _adopt(self, signed: SignedManifest, now: float) -> None:
        self.manifest = signed
        self._member.forget()
        self._notary.forget()
        self._directory.follow(signed.body.charter)
        self._shares.select(signed.body, signed.body.index_of(self._me))
        self._store_manifest(signed)
        self._checkpoint_at = now
        self._gossip.follow(signed, now)
        self._fetcher.follow(signed.body, now)
        self._emit(Adopted(signed.body.version, self.role))

    def _store_manifest(self, signed: SignedManifest) -> None:
        stored = self._records.save(ManifestRecord(signed=signed.payload))
        self._manifest_stored = stored and self._shares.erase_outdated(signed.body)

    def _report(self, inquiry: Inquiry, request: bytes, now: float) -> Report:
        if inquiry.standing:  # Its answer could be replayed, and we can answer delegates afresh.
            raise Refused(Reason.UNEXPECTED)
        self._fetcher.review_complaints(now)
        return Report(
            request,
            self.status(now),
            self._links() if inquiry.with_links else None,
            self.manifest.payload if self.manifest and inquiry.with_manifest else b"",
            self._cutover() if inquiry.with_cutover else None,
            self._senders.certificates(inquiry.about),
            self._responder.witnesses(self.manifest, now) if inquiry.with_witnesses else (),
        )

    def _take_step(
        self,
        sender: Subject,
        command: Farewell | Proposal | CeremonyStep,
        request: bytes,
        now: float,
    ) -> CommandReply:
        """A step that it may refuse, and then says why."""
        held = self.manifest
        if isinstance(command, Farewell):
            self._leaver.leave(command, held)
            return Departure(request)
        if isinstance(command, Proposal):
            return Approval(request, self._notary.approve(sender, command, held, now))
        bond = self._notary.check_step(sender, command.agenda, held, now) if sender.power else b""
        return self._member.handle(command, request, held.body if held else None, bond)
