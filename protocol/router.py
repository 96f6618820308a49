"""A router's whole behaviour, with no I/O and no clock of its own.

Its host hands it bytes and `now`, calls `tick` by `wake_at`, and acts on `take_events`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ..crypto.identity import Identity, Root, Subject
from . import envelope
from .ceremony import Fault, Participant
from .errors import Reason, Refused
from .events import Adopted, Dropped, Event, Send, Served
from .exchange import seal_secrets
from .fetching import Fetcher
from .fields import MAX_SLOTS, as_text
from .keyring import BOOTSTRAP, Key, KeyRing
from .limits import Buckets
from .links import Links
from .manifest import Manifest, Peer, SignedManifest
from .messages import (
    Answer,
    Ask,
    Command,
    Inbound,
    Inquiry,
    Introduction,
    Outcome,
    Plea,
    Refusal,
    Report,
    Secret,
    Status,
)
from .rotation import Rotation
from .shares import Shares
from .stored import ManifestRecord, NeighboursRecord, Records, SessionsRecord, Store

# A power cut loses at most this much network time. Flash bears the 144 small writes a day.
CHECKPOINT_SECONDS = 600.0
STORE_RETRY_SECONDS = 5.0


class Router:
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
    ) -> None:
        self.identity, self._root = identity, root
        self._declared, self._links = neighbours, links
        self._bootstrap = Key(BOOTSTRAP, bootstrap_key) if bootstrap_key else None
        self._events: list[Event] = []
        self._emit = self._events.append
        self._buckets = Buckets()
        self._records = Records(store)
        self._introduced = self._records.load(NeighboursRecord)
        self._shares = Shares(self._records, root.network)
        self._participant = Participant(identity, root, self._shares)
        self._rotation = Rotation(self._records.load(SessionsRecord), boot_id, now)
        self._fetcher = Fetcher(
            identity, root.network, self._rotation, self._neighbours, self._emit
        )
        self._checkpointed: object = None
        self._checkpoint_at = now
        self._manifest_stored = True
        self.host_problems: dict[str, str] = {}
        self.manifest: SignedManifest | None = None
        if signed := self._records.load(ManifestRecord).signed:
            try:
                self._adopt(SignedManifest.read(root, signed), now)
            except Refused:
                self._records.reject(ManifestRecord)

    @property
    def role(self) -> str:
        me = Subject(self.identity.name, self.identity.public_key)
        return "core" if self.manifest and self.manifest.body.index_of(me) else "generic"

    def take_events(self) -> list[Event]:
        events = self._events[:]
        self._events.clear()
        return events

    def ring(self, now: float) -> KeyRing:
        ring = self._rotation.ring(now)
        return ring if self._rotation.position else replace(ring, current=self._bootstrap)

    def wake_at(self, now: float) -> float:
        next_at = self._rotation.ring(now).next_at
        return min(self._fetcher.wake_at, self._checkpoint_at, next_at or self._checkpoint_at)

    def tick(self, now: float) -> None:
        self._fetcher.tick(now)
        self._rotation.advance(now)
        if self._progress() != self._checkpointed or now >= self._checkpoint_at:
            self.checkpoint(now)

    def checkpoint(self, now: float) -> None:
        if self.manifest and not self._manifest_stored:
            self._store_manifest(self.manifest)
        saved = self._records.save(self._rotation.record(now)) and self._manifest_stored
        self._checkpointed = self._progress()
        self._checkpoint_at = now + (CHECKPOINT_SECONDS if saved else STORE_RETRY_SECONDS)

    def serve(self, origin: str, payload: bytes, now: float) -> bytes | None:
        """The reply to a message in our inbox, which the broker says is from `origin`."""
        try:
            sender, body = self._admit(origin, payload, now)
            message: Inbound = envelope.decode(body, Inbound)  # type: ignore[arg-type]
            if isinstance(message, Manifest):
                self._offer(payload, now)
                return None
            request = envelope.digest(payload)
            if isinstance(message, Ask):
                return envelope.sign(self.identity, self._answer(message, request, now))
            if not envelope.is_operator(self._root, sender):
                raise Refused(Reason.NOT_OPERATOR)
            return envelope.sign(self.identity, self._obey(message, request, now))
        except Refused as error:
            self._emit(Dropped(error.reason))
            return None

    def hear(self, origin: str, payload: bytes, now: float) -> None:
        """Take in an answer to one of our own requests."""
        try:
            sender, body = self._admit(origin, payload, now)
            answer = envelope.decode(body, Answer)
            version = self.manifest.body.version if self.manifest else 0
            if answer.manifest and answer.manifest_version > version:
                self._offer(answer.manifest, now)
                return
            self._fetcher.receive(sender, answer, now)
            if self.manifest and answer.manifest_version < version:
                self._spread(self.manifest, only=sender.name)
        except Refused as error:
            self._emit(Dropped(error.reason))

    def status(self, now: float) -> Status:
        current = self.ring(now).current
        problems = [*self._records.problems.values(), *self.host_problems.values()]
        return Status(
            manifest_version=self.manifest.body.version if self.manifest else 0,
            time=self._rotation.time(now),
            settled=self._rotation.settled,
            position=self._rotation.position,
            fingerprint=current.fingerprint if current else None,
            newest=self._rotation.newest,
            seconds_left=self._rotation.seconds_left(now),
            quorum=self._fetcher.quorum,
            latency=self._fetcher.latency,
            has_share=self._shares.active is not None,
            stale_shares=self._shares.stale,
            bad_cores=tuple(sorted(self._fetcher.bad_cores)),
            problems=tuple(as_text(each) for each in problems[:16]),
        )

    def _progress(self) -> object:
        return (*self._rotation.sessions, self._rotation.position, self._rotation.settled)

    def _admit(self, origin: str, payload: bytes, now: float) -> tuple[Subject, bytes]:
        if not self._buckets.allow(origin, now):
            raise Refused(Reason.RATE)
        sender, body = envelope.authenticate(self._root, payload)
        if self.manifest and self.manifest.revokes(sender.name, sender.public_key):
            raise Refused(Reason.REVOKED)
        return sender, body

    def _answer(self, ask: Ask, request: bytes, now: float) -> Answer:
        rotation, signed = self._rotation, self.manifest
        version = signed.body.version if signed else 0
        secrets: list[Secret] = []
        declined = None
        if isinstance(ask, Plea):
            # With no manifest we could not know whether the asker is revoked.
            held = sorted(rotation.sessions.items())[-MAX_SLOTS:] if signed else []
            secrets = [Secret(slot, each.signature) for slot, each in held]
        elif ask.wanted != ():
            try:
                secrets = self._partials(ask, now)
            except Refused as error:
                declined = error.reason
        box = seal_secrets(ask, request, self.identity.name, secrets)
        if declined:
            self._emit(Dropped(declined))
        else:
            kind = Served("handover") if isinstance(ask, Plea) else Served("partial")
            self._emit(kind if secrets else Served("time"))
        settled = rotation.settled and not rotation.stopped(now)
        newer = signed.payload if signed and ask.manifest_version < version else b""
        return Answer(request, version, rotation.time(now), settled, box, newer, declined)

    def _partials(self, ask: Ask, now: float) -> list[Secret]:
        if self.manifest is None or self.role != "core":
            raise Refused(Reason.NOT_CORE)
        if self._shares.active is None:
            raise Refused(Reason.NO_SHARE)
        generation, newest = self.manifest.body.generation, self._rotation.newest
        # Until it holds a session of this generation, a core's clock is bounded by no proof.
        proven = newest is not None and newest.generation == generation.number
        slots = generation.open_slots(self._rotation.time(now) if proven else 0.0)
        if not proven:
            slots = slots[:1]
        if ask.wanted is not None:
            if not set(ask.wanted) <= set(slots):
                raise Refused(Reason.SESSION)
            slots = list(ask.wanted)
        return [Secret(slot, self._shares.partial(slot)) for slot in slots]

    def _obey(self, command: Command, request: bytes, now: float) -> Outcome:
        if isinstance(command, Inquiry):
            links = self._links() if command.with_links else None
            manifest = self.manifest.payload if self.manifest and command.with_manifest else b""
            return Report(request, self.status(now), links, manifest)
        if isinstance(command, Introduction):
            if command.router == self.identity.name and command.serial > self._introduced.serial:
                record = NeighboursRecord(serial=command.serial, neighbours=command.neighbours)
                self._records.save(record)
                self._introduced = record
            return Report(request, self.status(now))
        try:
            base = self.manifest.body if self.manifest else None
            return self._participant.handle(command, request, base)
        except Refused as error:
            self._emit(Dropped(error.reason))
            culprit = error.culprit if isinstance(error, Fault) else None
            return Refusal(request, error.reason, as_text(str(error)), culprit)

    def _offer(self, payload: bytes, now: float) -> None:
        if self.manifest and payload == self.manifest.payload:
            return
        signed = SignedManifest.read(self._root, payload)
        if self.manifest and signed.body.version <= self.manifest.body.version:
            raise Refused(Reason.OLD_MANIFEST)
        self._spread(signed)
        self._adopt(signed, now)

    def _adopt(self, signed: SignedManifest, now: float) -> None:
        self.manifest = signed
        self._participant.forget()
        self._shares.select(signed.body)
        self._store_manifest(signed)
        self._checkpoint_at = now
        self._fetcher.follow(signed.body, now)
        self._emit(Adopted(signed.body.version, self.role))

    def _store_manifest(self, signed: SignedManifest) -> None:
        stored = self._records.save(ManifestRecord(signed=signed.payload))
        self._manifest_stored = stored and self._shares.erase_outdated(signed.body)

    def _spread(self, signed: SignedManifest, only: str | None = None) -> None:
        """Cores are told first, so that they know the manifest when our request arrives."""
        peers = {p.name: p for p in [*(c.peer for c in signed.body.cores), *self._neighbours()]}
        for name, peer in peers.items():
            if name != self.identity.name and only in (None, name):
                self._emit(Send(peer, signed.payload))

    def _neighbours(self) -> list[Peer]:
        return [*self._introduced.neighbours, *self._declared]
