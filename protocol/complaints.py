"""What a router holds against the cores of its manifest. To the controller each is only a claim."""

from dataclasses import dataclass, field

from .exchange import Round
from .manifest import Slot


@dataclass
class Complaints:
    wrong: set[str] = field(default_factory=set)
    """They have sent a partial that failed its check."""
    missing: set[str] = field(default_factory=set)
    """They answered the last request for partials as if they could sign, and did not."""
    unheard: set[str] = field(default_factory=set)
    """They answered neither of the last two requests. One lost packet is no complaint."""
    _unheard_once: set[str] = field(default_factory=set)

    def withdraw(self, core: str, request: Round, needed: Slot) -> None:
        """`core` has just answered. The round may go on for seconds, if another core is dead."""
        self.unheard.discard(core)
        self._unheard_once.discard(core)
        if request.offered.get(core, needed) >= needed:
            self.missing.discard(core)

    def weigh(self, request: Round, needed: Slot) -> None:
        """The round has ended. A working core signs the `needed` session, or a later one."""
        self.unheard = self._unheard_once & request.waiting
        self._unheard_once = set(request.waiting)
        if request.ask.wanted != ():
            self.missing = {core for core, slot in request.offered.items() if slot < needed}
