"""One round of the exchange, from the asking side: it goes on with the first t partials."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache

from msgspec import msgpack

from ...crypto import bls, sealing
from ...crypto.errors import Invalid
from ...crypto.identity import Identity
from ...crypto.schedule import session_message
from ..errors import Reason, Refused
from ..wire import envelope
from ..wire.fields import MAX_CORES
from ..wire.manifest import Manifest, Slot
from ..wire.messages import Answer, Ask, Plea, Secret, Secrets

# A clock that is not settled may stand still, so we credit it with no more since its answer.
UNSETTLED_SECONDS = 5.0


def greeting(identity: Identity, instance: bytes, manifest_version: int, attempt: bytes) -> bytes:
    """A plea for no secret."""
    plea = Plea(sealing.Recipient().public_key, manifest_version, (), attempt, instance)
    return envelope.sign(identity, plea)


def seal_secrets(ask: Ask, request: bytes, sender: str, secrets: Sequence[Secret]) -> bytes:
    if not secrets:
        return b""
    try:
        return sealing.seal(ask.sealing_key, msgpack.encode(secrets), _context(request, sender))
    except Invalid as error:
        raise Refused(Reason.MALFORMED, str(error)) from None


def _context(request: bytes, sender: str) -> bytes:
    return b"meshkey/1/answer\0" + request + sender.encode()


class Round:
    """One request or plea, and the answers to it so far."""

    def __init__(
        self,
        identity: Identity,
        kind: type[Ask],
        manifest: Manifest,
        wanted: tuple[Slot, ...] | None,
        asked: Iterable[str],
        now: float,
        *,
        instance: bytes,
        time: float = 0.0,
    ) -> None:
        self._recipient = sealing.Recipient()
        self._partials: dict[Slot, dict[int, bytes]] = defaultdict(dict)
        self.ask = kind(self._recipient.public_key, manifest.version, wanted, b"", instance, time)
        self.payload = envelope.sign(identity, self.ask)
        self.id = envelope.digest(self.payload)
        self.manifest = manifest
        self.started = now
        self.waiting = set(asked)
        self.succeeded = False
        self.all_steady = True
        self.signers: set[str] = set()
        """The cores that answered as if they could sign."""
        self.offered: dict[str, set[Slot]] = {}
        """For each that answered, the sessions in its answer, less those found to be wrong."""
        # Who answered -> (its time, whether that is settled, when the answer came).
        self.times: dict[str, tuple[float, bool, float]] = {}
        # They lack our manifest. Their clocks may have run on under cores that it has replaced.
        self._outdated: set[str] = set()

    def accept(self, sender: str, answer: Answer, now: float) -> tuple[Secret, ...]:
        """What `answer` holds. Each router is heard once. A relay may reach some we did not ask."""
        if sender in self.times:
            raise Refused(Reason.UNEXPECTED)
        self.waiting.discard(sender)
        if answer.declined not in (Reason.NOT_CORE, Reason.NO_SHARE):
            self.signers.add(sender)
        self.offered[sender] = set()
        self.all_steady &= answer.steady
        self.times[sender] = (answer.time, answer.settled, now)
        if answer.manifest_version < self.manifest.version:
            self._outdated.add(sender)
        if not answer.box:
            return ()
        try:
            opened = self._recipient.open(answer.box, _context(self.id, sender))
        except Invalid as error:
            raise Refused(Reason.MALFORMED, str(error)) from None
        secrets: tuple[Secret, ...] = envelope.decode(opened, Secrets)
        self.offered[sender] = {each.slot for each in secrets}
        return secrets

    def leads(self, own_time: float, now: float, *, settled_only: bool) -> list[float]:
        """How far each answerer is ahead of us: the least that its answer's travel time allows."""
        leads = []
        for name, (time, settled, arrived) in self.times.items():
            if (settled or not settled_only) and name not in self._outdated:
                age = now - arrived
                least = time + (age if settled else min(age, UNSETTLED_SECONDS)) - own_time
                most = least + (arrived - self.started)
                leads.append(min(max(0.0, least), most))
        return leads

    def add_partial(
        self, network: bytes, index: int, partial: Secret
    ) -> tuple[bytes | None, list[str]]:
        """The session's signature if there now is one, and the cores found to have lied."""
        manifest, partials = self.manifest, self._partials[partial.slot]
        partials[index] = partial.value
        if len(partials) < manifest.threshold:
            return None, []
        message = session_message(network, *partial.slot)
        try:
            signature = bls.combine(partials)
            if bls.verify(manifest.commitments[0], message, signature):
                return signature, []
        except Invalid:
            pass
        bad = [
            each
            for each, value in partials.items()
            if not _is_partial(manifest.commitments, each, message, value)
        ]
        for each in bad:
            del partials[each]
        return None, self._discard(bad, partial.slot)

    def audit(self, network: bytes, index: int, partial: Secret) -> list[str]:
        """Checks a partial that we have no use for. Returns its core, if that has lied."""
        message = session_message(network, *partial.slot)
        is_right = _is_partial(self.manifest.commitments, index, message, partial.value)
        return [] if is_right else self._discard([index], partial.slot)

    def _discard(self, cores: Iterable[int], slot: Slot) -> list[str]:
        names = [self.manifest.core_names[each - 1] for each in cores]
        for name in names:
            self.offered[name].discard(slot)
        # A core that lacks our manifest signs with its old share, in good faith.
        return [name for name in names if name not in self._outdated]


# A core sends the same partial all through a session, and is audited every few minutes.
@lru_cache(maxsize=4 * MAX_CORES)
def _is_partial(commitments: tuple[bytes, ...], index: int, message: bytes, partial: bytes) -> bool:
    return bls.verify(bls.share_key(commitments, index), message, partial)
