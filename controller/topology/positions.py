"""Where a map's routers stand, in degrees or in metres."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .meshmap import Floats

EARTH_METRES = 6_371_008.8
LIKE_DEGREES = (
    "x and y look like degrees, but count as metres; name them lon and lat, or x_m and y_m if "
    "they are metres"
)


def project(routers: Iterable[dict[str, Any]]) -> None:
    """Give routers with `lat` and `lon` an `x` and a `y`: metres east and north of the middle."""
    located = [each for each in routers if "lat" in each]
    if located:
        lat, lon = (statistics.median_low(each[key] for each in located) for key in ("lat", "lon"))
        for each in located:
            east = math.radians((each["lon"] - lon + 180) % 360 - 180)
            each["x"] = EARTH_METRES * east * math.cos(math.radians(lat))
            each["y"] = EARTH_METRES * math.radians(each["lat"] - lat)


def on_the_globe(places: Sequence[tuple[float, float]]) -> Floats:
    """Latitudes and longitudes as points in space, in metres."""
    lat, lon = np.radians(places).reshape(-1, 2).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return np.asarray(EARTH_METRES * unit)


def may_be_degrees(points: Floats) -> bool:
    """They fit the globe, in either order, and nobody measures a roof to the millimetre."""
    lesser, greater = sorted(np.abs(points).max(axis=0))
    is_fine = (np.round(points, 2) != points).any()
    is_small = (np.round(points) != points).any() and 0 < _span(points) < 30
    return bool(
        lesser <= 90 and greater <= 360 and (is_fine or is_small or must_be_degrees(points))
    )


def must_be_degrees(points: Floats) -> bool:
    """As metres, the whole mesh would fit on a desk that is far from the origin."""
    return bool(0 < _span(points) < min(2, np.abs(points).max() / 10))


def _span(points: Floats) -> float:
    return float(np.ptp(points, axis=0).max())
