"""A placement and its scores. `dataclasses.asdict` of a plan is what `--json` prints."""

from dataclasses import dataclass, field

from ..topology.meshmap import Router


@dataclass(frozen=True)
class WeakPoint:
    """A router or a link whose loss alone would cut others off from a quorum."""

    lost: list[Router]
    """One router, or the two ends of one link."""
    cut_off: int
    """How many other routers could then reach no quorum."""


@dataclass(frozen=True)
class Plan:
    cores: list[Router]
    threshold: int
    survive: int
    routers: int
    """How many were planned."""
    unit: str
    max_cost: float
    """The largest distance to a quorum, once any `survive` cores have failed."""
    mean_cost: float
    """The mean distance to a quorum, with every core up."""
    optimal: bool
    lower_bound: float
    """No placement that obeys the constraints has a smaller `max_cost`."""
    solve_seconds: float
    worst_router: Router
    max_cost_after_failures: list[float]
    """The largest distance after any 0, 1 ... n - t cores fail."""
    free_max_cost: float | None
    """The optimum if no core were kept; None if none is, or if time ran out before its proof."""
    dropped: list[Router]
    """Those of `keep` that are no longer cores."""
    constraints: list[str]
    """Those in force, in words."""
    warnings: list[str]
    left_out: list[Router] = field(repr=False)
    weak_points: list[WeakPoint] = field(repr=False)
    delays: dict[Router, float] = field(repr=False)
    """Each router's distance to a quorum, with every core up."""
    cost_basis: str = field(default="", compare=False)
    """What a link was taken to cost, in words."""
    modelled: bool = field(default=False, compare=False)
    """The links are the radio model's, not the map's."""
    left_out_why: dict[str, int] = field(default_factory=dict)
    """How many of `left_out` each reason accounts for."""
