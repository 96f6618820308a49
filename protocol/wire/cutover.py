"""The stages of a cutover and the terms of a trial. `router/stages.py` has their rules."""

from enum import StrEnum
from typing import Annotated

import msgspec
from msgspec import Meta

MAX_DWELL_SECONDS = 300
AttemptId = Annotated[bytes, Meta(min_length=16, max_length=16)]
Uptime = Annotated[float, Meta(ge=0, le=1e12)]
Dwell = Annotated[float, Meta(ge=0, le=MAX_DWELL_SECONDS)]


class Stage(StrEnum):
    """Under `macsec` each stage overlaps the next. `sae` cannot, and switches at KEYED."""

    OLD = "old"
    READY = "ready"
    """The keyed device is up, but no route leads over it."""
    BOTH = "both"
    DRAINED = "drained"
    """The bare link still carries data, but the routing protocol no longer hears it."""
    KEYED = "keyed"


# The stages that lead to each goal. A router dwells on each, so that routes can follow.
PATHS = {
    Stage.READY: (Stage.READY,),
    Stage.KEYED: (Stage.BOTH, Stage.DRAINED, Stage.KEYED),
    Stage.OLD: (Stage.BOTH, Stage.READY, Stage.OLD),
}


class Terms(msgspec.Struct, frozen=True, array_like=True):
    """Of a trial. Its times are the router's own uptime, so no clocks need to agree."""

    attempt: AttemptId
    boot_id: Annotated[str, Meta(max_length=64)]
    issued_at: Uptime
    goal: Stage
    starts_at: Uptime
    dwell: Dwell
    ends_at: Uptime

    def __post_init__(self) -> None:
        if self.goal not in PATHS:
            raise ValueError("no path leads to this goal")
