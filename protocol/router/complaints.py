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
    unheard_once: set[str] = field(default_factory=set)

    @property
    def accused(self) -> set[str]:
        return self.wrong | self.missing | self.unheard

    @property
    def failing(self) -> set[str]:
        """Those that the next request should not count on."""
        return self.accused | self.unheard_once

    def of_silence(self, cores: set[str]) -> "Complaints":
        """What still holds under a new manifest. New shares may mend a core, but wake none."""
        return Complaints(unheard=self.unheard & cores, unheard_once=self.unheard_once & cores)

    def withdraw(self, core: str, request: Round, useful: Span) -> None:
        """`core` has just answered. The round may go on for seconds, if another core is dead."""
        self.unheard.discard(core)
        self.unheard_once.discard(core)
        if _has_served(core, request, useful):
            self.missing.discard(core)

    def weigh(self, request: Round, useful: Span) -> None:
        """The round has ended."""
        self.unheard = self.unheard_once & request.waiting
        self.unheard_once = set(request.waiting)
        self.missing = request.offered.keys() - served(request, useful)


def served(request: Round, useful: Span) -> set[str]:
    """The cores that have given what the request asked for."""
    if request.ask.wanted == ():
        return request.signers
    return {core for core in request.offered if _has_served(core, request, useful)}


def nearest_to_a_quorum(request: Round, need: Slot) -> set[str]:
    """The most cores that have all given one session, which is the needed one or a later one."""
    offered = request.offered
    slots = {slot for each in offered.values() for slot in each if slot >= need}
    groups = ({core for core in offered if slot in offered[core]} for slot in sorted(slots))
    return max(groups, key=len, default=set())


def _has_served(core: str, request: Round, useful: Span) -> bool:
    return any(useful[0] <= slot <= useful[1] for slot in request.offered[core])
