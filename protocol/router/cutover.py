"""A router's part in a cutover: it takes the operator's trial, and spreads the verdict.

`stages.py` has the rules. They are carried out by another process, which outlives the daemon and
reads what is stored here. The controller may die when one router alone has the verdict. So each
passes it on, and each that lacks it keeps asking its neighbours, through the relay too.
"""

from ...crypto.identity import Root
from ..stored import CutoverRecord, Records
from ..trust import read_verdict
from ..wire import envelope
from ..wire.messages import Trial
from .gossip import Gossip


class CutoverOrders:
    """The operator's last trial and verdict, stored for the process that moves the links."""

    def __init__(
        self, name: str, root: Root, boot_id: str, records: Records, gossip: Gossip
    ) -> None:
        self._name, self._root, self._boot_id = name, root, boot_id
        self._records, self._gossip = records, gossip
        self._held = records.load(CutoverRecord)
        self._stored = True

    @property
    def awaited(self) -> bytes:
        """The attempt whose verdict this router lacks, if there is one."""
        return self._held.terms.attempt if self._held.terms and not self._held.verdict else b""

    def verdict_on(self, attempt: bytes) -> bytes:
        terms = self._held.terms
        return self._held.verdict if terms and terms.attempt == attempt else b""

    def take_trial(self, trial: Trial, now: float) -> None:
        """A recording must not displace the attempt whose verdict is yet to come."""
        terms, last = trial.terms, self._held.terms
        if trial.router != self._name or terms.boot_id != self._boot_id or now >= terms.ends_at:
            return
        if last and last.boot_id == terms.boot_id and terms.issued_at <= last.issued_at:
            return
        if not self.verdict_on(terms.attempt):
            self._hold(CutoverRecord(terms=terms))

    def take_verdict(self, payload: bytes) -> None:
        verdict = read_verdict(self._root, payload)
        if verdict.attempt == self.awaited:
            payload = envelope.trimmed(payload)
            self._hold(
                CutoverRecord(terms=self._held.terms, verdict=payload, outcome=verdict.outcome)
            )
            self._gossip.tell_neighbours(payload)

    def store(self) -> bool:
        """Try again, if the disk has failed."""
        self._stored = self._stored or self._records.save(self._held)
        return self._stored

    def _hold(self, record: CutoverRecord) -> None:
        self._held, self._stored = record, False
        self.store()
