"""The manifest: the operator's signed statement of who the cores are and when keys change.

Times are network time: seconds on the mesh's own clock, which starts at 0 with the first manifest.
A generation is an era of sessions under one schedule and one service key. A revocation or a fresh
key starts a new one, after a grace in which every router fetches its first session.

Revocations are for ever, so old ones are shortened once they fill most of their room. A shortened
revocation is two *tags*: a few bytes of the hash of the router's name, and of its key. The operator
signed both into a certificate, so the router can change neither.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, NamedTuple, Self

from msgspec import Meta, ValidationError, msgpack

from ...crypto.identity import Identity, Subject
from . import envelope
from .charter import CANDIDATE_BYTES, Charter
from .fields import (
    G2,
    MAX_CORES,
    MAX_GENERATIONS,
    MAX_KEY_SECONDS,
    MAX_KEYS_PER_SESSION,
    MAX_MANIFEST_BYTES,
    REVOCATION_BYTES,
    Bytes32,
    Commitments,
    Count,
    Host,
    Name,
    Port,
    Record,
    Time,
)

# How early cores sign the next session. This is also the furthest that a router which kept its
# clock through a blackout can be into a session that the others have not reached.
MAX_LEAD_SECONDS = 1800.0
# A tag that fits an innocent router by chance is no danger: the controller checks for that.
TAG_BYTES = 4


class Slot(NamedTuple):
    """Which session."""

    generation: Count
    session: Count


class Position(NamedTuple):
    """Which key. A later key compares greater."""

    generation: Count
    session: Count
    key_index: Count


class Peer(Record, frozen=True):
    """A router, and where its broker is."""

    name: Name
    host: Host
    port: Port


class Core(Record, frozen=True):
    """A router that holds a share, with the key by which it is known."""

    peer: Peer
    public_key: Bytes32

    @property
    def subject(self) -> Subject:
        return Subject(self.peer.name, self.public_key)

    @property
    def digest(self) -> bytes:
        """By which a charter knows it. The address counts, so a tender cannot misdirect routers."""
        return envelope.digest(b"meshkey/1/candidate\0" + msgpack.encode(self))[:CANDIDATE_BYTES]


Cores = Annotated[tuple[Core, ...], Meta(min_length=1, max_length=MAX_CORES)]


class Schedule(Record, frozen=True):
    """How long a key lasts, and how many keys a session has."""

    key_seconds: Annotated[float, Meta(ge=0.1, le=MAX_KEY_SECONDS)]
    keys_per_session: Annotated[int, Meta(ge=1, le=MAX_KEYS_PER_SESSION)]

    @property
    def session_seconds(self) -> float:
        return self.key_seconds * self.keys_per_session

    @property
    def lead(self) -> float:
        return min(self.session_seconds / 2, MAX_LEAD_SECONDS)


class Generation(Record, frozen=True):
    """An era of sessions under one schedule and one service key."""

    number: Count
    service_key: G2
    schedule: Schedule
    announced_at: Time
    starts_at: Time
    first_session: Count

    def session_at(self, time: float) -> int:
        elapsed = max(0.0, time - self.starts_at)
        session = self.first_session + int(elapsed // self.schedule.session_seconds)
        # Rounding must not put the end of one session anywhere but at the start of the next.
        return session + 1 if time >= self.start_of(session + 1) else session

    def start_of(self, session: int) -> float:
        return self.starts_at + (session - self.first_session) * self.schedule.session_seconds

    def first_session_after(self, time: float) -> int:
        """For a successor that starts then. One session may have been signed ahead."""
        return self.session_at(time) + 2

    def next_key_at(self, time: float) -> float:
        """The first switch of key after `time`."""
        if time < self.starts_at:
            return self.starts_at
        step = self.schedule.key_seconds
        return self.starts_at + ((time - self.starts_at) // step + 1) * step

    def opens_at(self, session: int) -> float:
        """When cores begin to sign `session`."""
        if session == self.first_session:
            return self.announced_at
        return self.start_of(session) - self.schedule.lead

    def open_slots(self, time: float) -> list[Slot]:
        """The current session and, shortly before its end, the next."""
        current = self.session_at(time)
        last = current + 1 if time >= self.opens_at(current + 1) else current
        return [Slot(self.number, session) for session in range(current, last + 1)]


Generations = Annotated[tuple[Generation, ...], Meta(min_length=1, max_length=MAX_GENERATIONS)]


class Revocation(Record, frozen=True):
    name: Name
    public_key: Bytes32
    generation: Count
    """The first one that is kept from this router. It is 0 for a key that was given up freely."""

    @property
    def tags(self) -> set[bytes]:
        return {tag_of(self.name), tag_of(self.public_key)}


def tag_of(name_or_key: str | bytes) -> bytes:
    return envelope.digest(b"meshkey/1/tag\0" + msgpack.encode(name_or_key))[:TAG_BYTES]


def fill_of(revoked: Iterable[Revocation], tags: int) -> float:
    """How much of their room these revocations and so many tags take, where 1 is all."""
    return (len(msgpack.encode(tuple(revoked))) + tags * TAG_BYTES) / REVOCATION_BYTES


class Manifest(envelope.Message, frozen=True, tag="manifest"):
    version: Count
    cores: Cores
    """Core i, counted from 1, holds share i."""
    commitments: Commitments
    generations: Generations
    """Oldest first. Cores sign for the last; the others only run out their time."""
    revoked: tuple[Revocation, ...] = ()
    clean_from: Count = 0
    """The first generation that no revoked router can compute. 0 if its signer could not say."""
    shortened: bytes = b""
    """The tags of older revocations, one after the other."""
    charter: Charter = Charter()

    def __post_init__(self) -> None:
        check_size(len(self.cores), self.threshold)
        if len(set(self.core_names)) != len(self.cores):
            raise ValueError("a core is listed twice")
        if self.generation.service_key != self.commitments[0]:
            raise ValueError("the commitments are for another service key")

    @property
    def threshold(self) -> int:
        return len(self.commitments)

    @property
    def generation(self) -> Generation:
        return self.generations[-1]

    @property
    def core_names(self) -> list[str]:
        return [core.peer.name for core in self.cores]

    @property
    def tags(self) -> set[bytes]:
        starts = range(0, len(self.shortened), TAG_BYTES)
        return {self.shortened[at : at + TAG_BYTES] for at in starts}

    @property
    def revocations_fill(self) -> float:
        """How much of their room the revocations take, where 1 is all."""
        return fill_of(self.revoked, len(self.shortened) // TAG_BYTES)

    @property
    def shuts_out_from(self) -> int:
        """The generation whose start ends the last revocation's grace. 0 with nobody revoked."""
        if not (self.shortened or any(each.generation for each in self.revoked)):
            return 0
        return max([self.clean_from, *(each.generation for each in self.revoked)])

    def grace_left(self, time: float) -> float:
        """How long after `time` a revoked router still has the mesh's key."""
        first = self.shuts_out_from  # A later generation may have overtaken it before its start.
        last = next((each for each in self.generations if each.number >= first > 0), None)
        return max(0.0, last.starts_at - time) if last else 0.0

    def index_of(self, subject: Subject) -> int | None:
        return index_of(self.cores, subject)

    def follows(self, earlier: "Manifest") -> bool:
        """Whether it is later and undoes nothing. A second controller may sign one that does."""
        return (
            self.version > earlier.version
            and self._revokes_all_of(earlier)
            and (
                self.generation.number > earlier.generation.number
                or self.generation == earlier.generation
            )
        )

    def _revokes_all_of(self, earlier: "Manifest") -> bool:
        unlisted = {each.name for each in earlier.revoked} - {each.name for each in self.revoked}
        lacking = (earlier.tags | set(map(tag_of, unlisted))) - self.tags
        return not (lacking and lacking.difference(*(each.tags for each in self.revoked)))

    def generation_numbered(self, number: int) -> Generation | None:
        return next((each for each in self.generations if each.number == number), None)


def index_of(cores: tuple[Core, ...], subject: Subject) -> int | None:
    return next((i for i, core in enumerate(cores, 1) if core.subject == subject), None)


def check_size(cores: int, threshold: int) -> None:
    if not 1 <= threshold <= cores:
        raise ValueError(f"the threshold must be from 1 to the {cores} cores, not {threshold}")
    if cores > 2 * threshold - 1:
        raise ValueError(
            f"{cores} cores could form two quorums of {threshold}: "
            f"take at most {2 * threshold - 1} cores, or a threshold of {cores // 2 + 1}"
        )
    if cores > MAX_CORES:
        raise ValueError(f"a service has at most {MAX_CORES} cores, not {cores}")


@dataclass(frozen=True)
class SignedManifest:
    """A checked manifest, with the bytes that prove it to the next router."""

    body: Manifest
    payload: bytes = field(repr=False)
    amends: "SignedManifest | None" = None
    """The root's manifest, if `payload` is an amendment of that and `body` the result."""
    tenders: tuple[str, ...] = ()
    """Those that have amended it."""

    @property
    def by_root(self) -> "SignedManifest":
        return self.amends or self

    @classmethod
    def sign(cls, operator: Identity, manifest: Manifest) -> Self:
        """Raises ValueError for a manifest that could not be read back."""
        try:
            msgpack.decode(msgpack.encode(manifest), type=Manifest)
        except ValidationError as error:
            raise ValueError(f"no router could read this manifest: {error}") from None
        payload = envelope.sign(operator, manifest)
        if len(payload) > MAX_MANIFEST_BYTES:
            raise ValueError(
                f"with {len(manifest.revoked)} revocations the manifest has {len(payload)} bytes, "
                f"over the limit of {MAX_MANIFEST_BYTES}"
            )
        return cls(manifest, payload)

    def revokes(self, name: str, public_key: bytes | None = None) -> bool:
        aliases = (name, public_key) if public_key else (name,)
        return any(
            each in self._revoked or (self._tags and tag_of(each) in self._tags) for each in aliases
        )

    @cached_property
    def _tags(self) -> set[bytes]:
        return self.body.tags

    @cached_property
    def _revoked(self) -> frozenset[str | bytes]:
        revoked = self.body.revoked
        return frozenset([each.name for each in revoked]) | {each.public_key for each in revoked}


def newest_of(manifests: Iterable[SignedManifest]) -> SignedManifest | None:
    return max(manifests, key=lambda each: each.body.version, default=None)
