"""A router's side of a change by a tender: it checks each step, consents and endorses.

The rules are those of `amendments.py`. This file adds what takes a memory: who has the turn.
"""

import math
from collections import deque

from ...crypto.identity import Identity, Subject
from ..amendments import (
    CONSENT,
    ENDORSEMENT,
    check_service,
    check_successor,
    count_signers,
    statement,
    tender_of,
)
from ..ceremony.member import Member
from ..ceremony.shares import Shares
from ..errors import Reason, Refused
from ..limits import TENDING, Buckets
from ..wire import envelope
from ..wire.manifest import SignedManifest
from ..wire.messages import Agenda, Draft, Hold, Proposal
from .clock import NetworkClock

# After the root's hold, tenders are refused for this long, or until the root's next manifest.
HELD_SECONDS = 120.0
# A tender's command has this long to publish what a core has consented to, before another may ask.
TURN_SECONDS = 60.0


class Notary:
    """Stands between tenders and this router's signature."""

    def __init__(
        self, identity: Identity, shares: Shares, member: Member, clock: NetworkClock
    ) -> None:
        self._identity, self._shares, self._member, self._clock = identity, shares, member, clock
        self._steps = Buckets(TENDING)
        self._holds: deque[bytes] = deque(maxlen=64)
        self._held_until = -math.inf
        self._turn = ("", -math.inf)
        """Whose command has our consent, and until when."""

    def forget(self) -> None:
        """A new manifest is in force, so what was held or promised for the last is void."""
        self._held_until, self._turn = -math.inf, ("", -math.inf)

    def hold(self, hold: Hold, held: SignedManifest | None, now: float) -> None:
        """A recording of it must not keep tenders out for ever."""
        if held and hold.version == held.by_root.body.version and hold.nonce not in self._holds:
            self._holds.append(hold.nonce)
            self._held_until = now + HELD_SECONDS

    def check_not_held(self, now: float) -> None:
        if now < self._held_until:
            raise Refused(Reason.BUSY, "the operator is changing the mesh")

    def check_step(
        self, signer: Subject, agenda: Agenda, held: SignedManifest | None, now: float
    ) -> bytes:
        """Before each round of a tender's ceremony. Returns the ceremony's bond."""
        held, _ = self._admit(signer, held, now)
        if agenda.base_version != held.body.version:
            raise Refused(Reason.BUSY, f"it has manifest {held.body.version}")
        check_service(held, agenda.members, agenda.threshold)
        return envelope.digest(held.payload)

    def approve(
        self, signer: Subject, proposal: Proposal, held: SignedManifest | None, now: float
    ) -> bytes:
        held, tender = self._admit(signer, held, now)
        draft = envelope.decode(proposal.draft, Draft)
        time, settled = self._clock.testimony(held.body.generation, now)
        check_successor(held, draft, tender, time if settled else None)
        if proposal.consents:
            return self._endorse(proposal, draft, held)
        if self._shares.active is None:
            raise Refused(Reason.NO_SHARE, "it holds no share")
        # Two quorums share a core, so two commands cannot both get one.
        if self._turn[0] != signer.name and now < self._turn[1]:
            raise Refused(Reason.BUSY, "another delegate's command is changing the mesh")
        self._turn = (signer.name, now + TURN_SECONDS)
        return self._identity.sign(CONSENT, statement(held, proposal.draft))

    def _endorse(self, proposal: Proposal, draft: Draft, held: SignedManifest) -> bytes:
        # Rule 6, against a key that the tender has made up, or that the cores could not sign with.
        if not self._member.has_confirmed(draft.cores, draft.commitments):
            raise Refused(Reason.CHARTER, "it holds no share of that service")
        # Rule 8, against a fresh key without a quorum, which could split the mesh.
        consented = statement(held, proposal.draft)
        if (
            count_signers(held.body.cores, proposal.consents, CONSENT, consented)
            < held.body.threshold
        ):
            raise Refused(Reason.CHARTER, "no quorum of the present cores has consented")
        return self._identity.sign(ENDORSEMENT, statement(held.by_root, proposal.draft))

    def _admit(
        self, signer: Subject, held: SignedManifest | None, now: float
    ) -> tuple[SignedManifest, str]:
        if held is None:
            raise Refused(Reason.CHARTER, "it has no manifest")
        tender = tender_of(held, signer)
        self.check_not_held(now)
        if not self._steps.allow(tender, now):
            raise Refused(Reason.BUSY, "this delegate asks too often")
        return held, tender
