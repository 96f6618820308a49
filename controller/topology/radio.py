"""The paper's radio model, which turns the routers' positions into links."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...host.errors import InputError
from .builder import MapBuilder
from .costs import BY_RATE, check_value
from .meshmap import Floats
from .positions import on_the_globe

# Table 1, the Wistron CM9: Mbit/s -> the receiver's sensitivity in dBm.
CM9: Mapping[float, float] = {54: -71, 48: -73, 36: -75, 24: -80, 18: -83, 12: -85, 9: -87, 6: -88}
# These take about 150 MB. 10,000 routers at the paper's density have 60,000.
MAX_LINKS = 1_000_000


@dataclass(frozen=True)
class RadioModel:
    power_dbm: float = 20
    frequency_ghz: float = 5.18
    exponent: float = 2
    range_metres: float | None = None
    """No link is longer, however strong its signal."""
    rates: Mapping[float, float] = field(default_factory=lambda: CM9)

    def __post_init__(self) -> None:
        limits = [
            ("power in dBm", self.power_dbm, -100, 100),
            ("frequency in GHz", self.frequency_ghz, 0.01, 300),
            ("path-loss exponent", self.exponent, 1, 10),
            ("range in metres", 1 if self.range_metres is None else self.range_metres, 1, math.inf),
            ("number of rates", len(self.rates), 1, 1000),
            *(("sensitivity in dBm", each, -200, 0) for each in self.rates.values()),
        ]
        for what, value, least, most in limits:
            if not least <= value <= most:
                raise InputError(f"the {what} must be from {least} to {most}, not {value:g}")
        for rate in self.rates:
            check_value(rate, "rate", "the rate table")

    def reaches(self) -> list[tuple[float, float]]:
        """Each rate, fastest first, with the metres over which it holds: equation (1), for d."""
        at_one_metre = self.power_dbm - 20 * math.log10(self.frequency_ghz) - 32.45
        cap = self.range_metres or math.inf
        return [
            (float(rate), min(10 ** ((at_one_metre - needed) / (10 * self.exponent)), cap))
            for rate, needed in sorted(self.rates.items(), reverse=True)
        ]

    def rate(self, metres: float) -> float | None:
        return next((rate for rate, reach in self.reaches() if metres <= reach), None)


def link_by_radio(builder: MapBuilder, radio: RadioModel) -> None:
    """Link every two routers that hear each other. Each has `x` and `y`, or `lat` and `lon`."""
    from scipy.spatial import KDTree  # slow to load, and most maps come with their links

    builder.modelled = True
    builder.set_costs("ms", f"{BY_RATE}, which the radio model guesses from positions")
    names = [name for name in builder.routers if name not in builder.offline]
    if not names:
        return
    points = _points([builder.routers[name] for name in names])
    reaches = radio.reaches()
    tree, farthest = KDTree(points), max(reach for _, reach in reaches)
    if (count := (tree.count_neighbors(tree, farthest) - len(names)) // 2) > MAX_LINKS:
        raise InputError(
            f"radios that reach {farthest:.0f} m make {count:,} links, more than the limit of "
            f"{MAX_LINKS:,}; set a shorter range"
        )
    pairs = tree.query_pairs(farthest * (1 + 1e-9), output_type="ndarray")
    metres = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    rates = np.select([metres <= reach for _, reach in reaches], [rate for rate, _ in reaches])
    builder.add_rated_links(names, pairs[rates > 0], rates[rates > 0])


def _points(routers: list[dict[str, Any]]) -> Floats:
    """In metres. Radio goes straight, so points on the globe are taken in three dimensions."""
    if all("lat" in each for each in routers):
        return on_the_globe([(each["lat"], each["lon"]) for each in routers])
    if not all("x" in each for each in routers):
        raise InputError("some positions are in metres and others in degrees")
    return np.array([(each["x"], each["y"]) for each in routers])
