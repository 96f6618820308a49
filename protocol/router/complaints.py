"""What a router holds against the cores of its manifest. To the controller each is only a claim."""

from dataclasses import dataclass, field

from ..wire.manifest import Slot
from .exchange import Round

# The first and the last session that a working core may sign just now. It signs one of them.
Span = tuple[Slot, Slot]


@dataclass
class Complaints:
    wrong: set[str] = field(default_factory=set)
    """They have sent a partial that failed its check."""
    missing: set[str] = field(default_factory=set)
    """They answered, but without the partial that was needed."""
    unheard: set[str] = field(default_factory=set)
    """They answered neither of the last two requests. One lost packet is no complaint."""
    _unheard_once: set[str] = field(default_factory=set)

    def withdraw(self, core: str, request: Round, useful: Span) -> None:
        """`core` has just answered. The round may go on for seconds, if another core is dead."""
        self.unheard.discard(core)
        self._unheard_once.discard(core)
        if _has_served(core, request, useful):
            self.missing.discard(core)

    def weigh(self, request: Round, useful: Span) -> None:
        """The round has ended."""
        self.unheard = self._unheard_once & request.waiting
        self._unheard_once = set(request.waiting)
        if request.ask.wanted == ():
            self.missing = request.offered.keys() - request.signers
        else:
            self.missing = {c for c in request.offered if not _has_served(c, request, useful)}


def _has_served(core: str, request: Round, useful: Span) -> bool:
    return any(useful[0] <= slot <= useful[1] for slot in request.offered[core])
