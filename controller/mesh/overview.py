"""All that the map shows, from one survey."""

import contextlib
import time
from collections.abc import Collection
from dataclasses import dataclass

from ...host.errors import InputError
from .calls import Caller
from .gains import Gains
from .inventory import Inventory
from .listing import Filter, ListedRouter, list_routers
from .log import LogEntry, read_log
from .positions import known_positions
from .routes import Route, routes_of
from .scheduling import Timetable, timetable
from .state import Place
from .status import MeshStatus, assess
from .survey import Survey
from .syncing import survey_and_learn

# Rates wander by more than this, so a smaller gain is not worth a move.
LEAST_GAIN = 0.05
SOLVE_SECONDS = 2.0
LOG_ENTRIES = 8


@dataclass(frozen=True)
class BetterPlacement:
    cores: tuple[str, ...]
    gain: float
    worst_today_ms: float
    worst_ms: float
    command: str


@dataclass(frozen=True)
class Overview:
    """The mesh at one moment."""

    taken_at: float
    """In seconds since 1970."""
    status: MeshStatus
    timetable: Timetable
    details: dict[str, ListedRouter]
    positions: dict[str, Place]
    links: list[tuple[str, str, float | None]]
    """Each pair once, with the slower of its two rates. A silent router's links have none."""
    routes: dict[str, Route]
    """By the cores that answer."""
    better: BetterPlacement | None
    log: list[LogEntry]


async def take_overview(caller: Caller, survey: Survey | None = None) -> Overview:
    inventory = caller.inventory
    survey = survey or await survey_and_learn(caller)
    taken_at, due = time.time(), timetable(inventory, survey.reports)
    return Overview(
        taken_at,
        await assess(caller, survey),
        due,
        {each.name: each for each in list_routers(inventory, Filter())},
        known_positions(inventory),
        links_of(survey, {peer.name for peer in inventory.peers}),
        routes_of(inventory, survey, survey.core_names),
        better_placement(inventory, survey),
        read_log(inventory.folder)[-LOG_ENTRIES:],
    )


def links_of(survey: Survey, names: Collection[str]) -> list[tuple[str, str, float | None]]:
    rates = survey.rates
    pairs = {(a, b) for a in names for b in survey.neighbours[a] if a < b and b in names}
    return [
        (a, b, min(filter(None, (rates.get((a, b)), rates.get((b, a)))), default=None))
        for a, b in sorted(pairs)
    ]


def better_placement(inventory: Inventory, survey: Survey) -> BetterPlacement | None:
    if survey.manifest is None or not survey.estimates:
        return None
    with contextlib.suppress(InputError):  # Marks that conflict are for `apply` to explain.
        gains = Gains(inventory, survey)
        if (
            gains.can_compare
            and (gain := gains.of(best := gains.best(SOLVE_SECONDS))) >= LEAST_GAIN
        ):
            threshold = survey.manifest.body.threshold
            command = f"meshkey apply --place {','.join(best)} --threshold {threshold}"
            return BetterPlacement(best, gain, gains.worst_today, gains.worst(best), command)
    return None
