"""A router's shares: the one that it serves with, and those that wait for their manifest."""

from ...crypto import bls, dealing
from ...crypto.errors import Invalid
from ...crypto.schedule import session_message, witness_message
from ...crypto.shamir import Share
from ..errors import Reason, Refused
from ..stored import HeldShare, Records, SharesRecord
from ..wire.fields import MAX_SLOTS
from ..wire.manifest import Manifest, Slot

# Ceremonies that were cut short each leave one, until the next manifest.
MAX_PENDING = 8


class Shares:
    def __init__(self, records: Records, network: bytes) -> None:
        self._records = records
        self._network = network
        self._held = records.load(SharesRecord).shares
        self._in_doubt = records.in_doubt(SharesRecord)
        self._partials: dict[bytes, bytes] = {}
        self._serving: HeldShare | None = None
        self.active: Share | None = None

    @property
    def stale(self) -> int:
        """A record that is damaged or unreadable may hold one."""
        return len(self._held) - (self._serving is not None) + self._in_doubt

    def select(self, manifest: Manifest, index: int | None) -> None:
        """Serve with the share that `manifest` gives us as core `index`, if we hold it undamaged.

        A router that was cloned from a core may hold that core's, which is then erased.
        """
        self._serving = self.active = None
        self._partials.clear()
        for held in (each for each in self._held if each.index == index):
            try:
                share = Share.from_bytes(held.index, held.value)
            except Invalid:
                continue
            if held.commitments == manifest.commitments and dealing.matches(
                share, held.commitments
            ):
                self._serving, self.active = held, share

    def erase_outdated(self, manifest: Manifest) -> bool:
        """Call only once `manifest` is stored, or a restart would find neither service whole."""
        kept = tuple(
            each
            for each in self._held
            if each is self._serving or each.base_version >= manifest.version
        )
        return kept == self._held or self._replace(kept)

    def erase_doubtful(self) -> None:
        """Call only when a manifest has replaced the one that such a share could serve."""
        if self._in_doubt and self._replace(self._held):
            self._records.erase_set_aside(SharesRecord)
            self._in_doubt = self._records.in_doubt(SharesRecord)

    def erase_all(self) -> bool:
        if erased := self._records.erase(SharesRecord):
            self._held, self._in_doubt, self._serving, self.active = (), False, None, None
            self._partials.clear()
        return erased

    def store(self, held: HeldShare) -> None:
        pending = [each for each in self._held if each is not self._serving and each != held]
        serving = [self._serving] if self._serving else []
        if not self._replace((*serving, *pending[1 - MAX_PENDING :], held)):
            raise Refused(Reason.STORAGE, self._records.problems["shares"])

    def partial(self, slot: Slot) -> bytes:
        return self._sign(session_message(self._network, *slot))

    def retry_disk(self) -> None:
        """After a write that failed: the fault is reported until one succeeds."""
        if self._records.in_doubt(SharesRecord) and not self._in_doubt:
            self._replace(self._held)

    def _replace(self, shares: tuple[HeldShare, ...]) -> bool:
        if saved := self._records.save(SharesRecord(shares=shares)):
            self._held = shares
        return saved

    def witness(self, slot: Slot) -> bytes:
        return self._sign(witness_message(self._network, *slot))

    def _sign(self, message: bytes) -> bytes:
        """Once for each message, since the arithmetic is not constant-time."""
        assert self.active is not None
        if message not in self._partials:
            if len(self._partials) >= 2 * MAX_SLOTS:
                del self._partials[next(iter(self._partials))]
            self._partials[message] = bls.sign(self.active.value, message)
        return self._partials[message]
