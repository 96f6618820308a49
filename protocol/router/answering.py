"""The exchange, from the answering side: partials from a core, a handover from anyone."""

from collections.abc import Callable

from ...crypto.identity import Subject
from ..ceremony.shares import Shares
from ..errors import Reason, Refused
from ..wire.fields import MAX_SLOTS
from ..wire.manifest import Manifest, SignedManifest, Slot
from ..wire.messages import Answer, Ask, Plea, Secret, Witness
from .clock import NetworkClock
from .events import Dropped, Event, Served
from .exchange import seal_secrets
from .rotation import Rotation


class Responder:
    """Answers requests and pleas from routers that `trust.py` has let through."""

    def __init__(
        self,
        me: Subject,
        rotation: Rotation,
        clock: NetworkClock,
        shares: Shares,
        emit: Callable[[Event], None],
    ) -> None:
        self._me, self._shares, self._emit = me, shares, emit
        self._rotation, self._clock = rotation, clock

    def answer(self, ask: Ask, request: bytes, signed: SignedManifest | None, now: float) -> Answer:
        manifest = signed.body if signed else None
        if manifest and manifest.shortened and not ask.instance:
            # The first release cannot read shortened revocations, and would hand its sessions on
            # to the routers in them.
            raise Refused(Reason.OLD_RELEASE)
        # The first release cannot read amendments, nor check partials of their shares. It is given
        # the root's manifest, and pleads for its sessions.
        legible = signed.by_root if signed and not ask.instance else signed
        secrets: list[Secret] = []
        declined = None
        try:
            if isinstance(ask, Plea):
                secrets = [] if ask.wanted == () else self._signatures(manifest)
            elif legible is not signed:
                raise Refused(Reason.NO_SHARE)
            else:
                secrets = self._partials(ask, manifest, now)
        except Refused as error:
            declined = error.reason
        box = seal_secrets(ask, request, self._me.name, secrets)
        if secrets:
            self._emit(Served("handover" if isinstance(ask, Plea) else "partial"))
        else:
            self._emit(Dropped(declined) if declined and ask.wanted != () else Served("time"))
        version = legible.body.version if legible else 0
        time, settled = self._clock.testimony(manifest.generation if manifest else None, now)
        newer = legible.payload if legible and ask.manifest_version < version else b""
        return Answer(
            request, version, time, settled, box, newer, declined, steady=self._clock.is_steady(now)
        )

    def witnesses(self, signed: SignedManifest | None, now: float) -> tuple[Witness, ...]:
        """For the open sessions alone, so that nobody chooses what the share is used on."""
        slots = self._open_slots(signed.body, now) if signed and self._shares.active else []
        return tuple(Witness(slot, self._shares.witness(slot)) for slot in slots)

    def _open_slots(self, manifest: Manifest, now: float) -> list[Slot]:
        generation, newest = manifest.generation, self._rotation.newest
        if newest is not None and newest.generation == generation.number:
            return generation.open_slots(self._clock.time(now))
        # Until it holds a session of this generation, a core's clock is bounded by no proof.
        return generation.open_slots(0.0)[:1]

    def _signatures(self, manifest: Manifest | None) -> list[Secret]:
        """Only sessions that our manifest knows of: a later one may be kept from the asker."""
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
        slots = self._open_slots(manifest, now)
        if ask.wanted is not None:
            # Against a router that stocks up on future sessions before it is revoked.
            if not set(ask.wanted) <= set(slots):
                raise Refused(Reason.SESSION)
            slots = list(ask.wanted)
        return [Secret(slot, self._shares.partial(slot)) for slot in slots]
