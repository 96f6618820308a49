"""The exchange, from the answering side: partials from a core, a handover from anyone."""

from collections.abc import Callable

from ..crypto.identity import Subject
from .errors import Reason, Refused
from .events import Dropped, Event, Served
from .exchange import seal_secrets
from .fields import MAX_SLOTS
from .manifest import Manifest, SignedManifest
from .messages import Answer, Ask, Plea, Secret
from .rotation import Rotation
from .shares import Shares


class Responder:
    def __init__(
        self, me: Subject, rotation: Rotation, shares: Shares, emit: Callable[[Event], None]
    ) -> None:
        self._me, self._rotation, self._shares, self._emit = me, rotation, shares, emit

    def answer(self, ask: Ask, request: bytes, signed: SignedManifest | None, now: float) -> Answer:
        rotation, manifest = self._rotation, signed.body if signed else None
        if manifest and manifest.shortened and not ask.instance:
            # It cannot read those revocations, and would hand its sessions to the routers in them.
            raise Refused(Reason.OLD_RELEASE)
        secrets: list[Secret] = []
        declined = None
        try:
            if isinstance(ask, Plea):
                secrets = [] if ask.wanted == () else self._signatures(manifest)
            else:
                secrets = self._partials(ask, manifest, now)
        except Refused as error:
            declined = error.reason
        box = seal_secrets(ask, request, self._me.name, secrets)
        if secrets:
            self._emit(Served("handover" if isinstance(ask, Plea) else "partial"))
        else:
            self._emit(Dropped(declined) if declined and ask.wanted != () else Served("time"))
        version = manifest.version if manifest else 0
        time, settled = rotation.testimony(manifest.generation if manifest else None, now)
        newer = signed.payload if signed and ask.manifest_version < version else b""
        return Answer(request, version, time, settled, box, newer, declined)

    def _signatures(self, manifest: Manifest | None) -> list[Secret]:
        """Only a manifest as new as a session can say who is revoked from it."""
        known = manifest.generation.number if manifest else 0
        held = sorted(self._rotation.sessions.items())[-MAX_SLOTS:]
        return [Secret(slot, each.signature) for slot, each in held if slot.generation <= known]

    def _partials(self, ask: Ask, manifest: Manifest | None, now: float) -> list[Secret]:
        if manifest is None or not manifest.index_of(self._me):
            raise Refused(Reason.NOT_CORE)
        if self._shares.active is None:
            raise Refused(Reason.NO_SHARE)
        if ask.wanted == ():
            return []
        generation, newest = manifest.generation, self._rotation.newest
        if newest is not None and newest.generation == generation.number:
            slots = generation.open_slots(self._rotation.time(now))
        else:
            # Until it holds a session of this generation, a core's clock is bounded by no proof.
            slots = generation.open_slots(0.0)[:1]
        if ask.wanted is not None:
            if not set(ask.wanted) <= set(slots):
                raise Refused(Reason.SESSION)
            slots = list(ask.wanted)
        return [Secret(slot, self._shares.partial(slot)) for slot in slots]
