"""What a router remembers of those that write to it, for the operator to ask about.

- Their certificates, from which the operator learns the key of a router that it revokes by name.
- Which daemon speaks under each name. A restarted daemon has a new instance, and the old one is
  never heard again. If it is, the name has *twins*: two daemons with one key.
"""

from collections.abc import Iterable
from typing import AnyStr, NamedTuple, TypeVar

# A core hears from every router. This many take about 10 MB; the least recent is forgotten.
MAX_KNOWN_SENDERS = 16_384
# A message of the old daemon may still be on its way this long after a restart.
OVERLAP_SECONDS = 30.0
# Enough for two daemons that keep restarting beside one that does not.
INSTANCES_KEPT = 3

T = TypeVar("T")


class _Heard(NamedTuple):
    first: float
    last: float


class KnownSenders:
    def __init__(self) -> None:
        self._certificates: dict[str, bytes] = {}
        # The instance that spoke last comes last.
        self._instances: dict[str, dict[bytes, _Heard]] = {}
        self._twin_heard_at: dict[str, float] = {}

    def note_certificate(self, name: str, certificate: bytes) -> None:
        _remember(self._certificates, name, certificate)

    def certificates(self, names: Iterable[str]) -> tuple[bytes, ...]:
        return tuple(self._certificates[name] for name in names if name in self._certificates)

    def note_instance(self, name: str, instance: bytes, now: float) -> None:
        known = self._instances.get(name, {})
        first = known[instance].first if instance in known else now
        if instance and known:
            other = next(reversed(known.values()))
            if first < other.first <= now - OVERLAP_SECONDS:
                # A far core is seldom asked, so the other may have been switched off long ago.
                _remember(self._twin_heard_at, name, other.last)
        _remember(known, instance, _Heard(first, now), INSTANCES_KEPT)
        _remember(self._instances, name, known)

    def has_twin(self, name: str) -> bool:
        return name in self._twin_heard_at

    def twins(self, now: float, pause: float) -> list[str]:
        """`pause` is the longest that a router goes without asking."""
        since = now - 2 * pause - OVERLAP_SECONDS
        self._twin_heard_at = {name: at for name, at in self._twin_heard_at.items() if at > since}
        return sorted(self._twin_heard_at)


def _remember(table: dict[AnyStr, T], key: AnyStr, value: T, most: int = MAX_KNOWN_SENDERS) -> None:
    table.pop(key, None)
    table[key] = value
    if len(table) > most:
        del table[next(iter(table))]
