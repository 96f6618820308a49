"""Carrying the request of a router that is off the backbone, and the sealed answers back.

The relay adds no trust: the cores check the asker's own signature, and seal to the asker's key.
"""

from collections.abc import Callable, Sequence

from ..errors import Reason, Refused
from ..limits import CARRIED, OVERHEARD, Buckets
from ..wire.manifest import Peer
from .events import Dropped, Event, Relayed, Send, Served

# Each request is carried once, so that a recording of it costs the cores nothing.
REMEMBERED = 1024


class Relay:
    def __init__(self, emit: Callable[[Event], None]) -> None:
        self._emit = emit
        self._overheard, self._carried = Buckets(OVERHEARD), Buckets(CARRIED)
        self._callers: dict[bytes, str] = {}

    def may_listen(self, now: float) -> bool:
        """Addresses on an access network are free to invent, so all of them share one limit."""
        if not (allowed := self._overheard.allow("", now)):
            self._emit(Dropped(Reason.RATE))
        return allowed

    def carry(
        self, caller: str, request: bytes, payload: bytes, cores: Sequence[Peer], now: float
    ) -> None:
        if request in self._callers:
            raise Refused(Reason.UNEXPECTED)
        if not self._carried.allow("", now):
            raise Refused(Reason.RATE)
        self._callers[request] = caller
        if len(self._callers) > REMEMBERED:
            del self._callers[next(iter(self._callers))]
        self._emit(Served("relay"))
        for core in cores:
            self._emit(Send(core, payload))

    def pass_back(self, request: bytes, payload: bytes) -> bool:
        """Whether the answer was for one of our callers."""
        if caller := self._callers.get(request):
            self._emit(Relayed(caller, payload))
        return caller is not None
