"""GeoJSON, in which each point is a router."""

from typing import Any

import msgspec

from ...host.errors import InputError
from .fields import Record, add_positioned
from .graph import GraphBuilder


class _Geometry(msgspec.Struct):
    type: str
    coordinates: list[Any] = []


class _Feature(msgspec.Struct):
    geometry: _Geometry | None = None
    id: str | int | None = None
    properties: dict[str, Any] | None = None


class _Features(msgspec.Struct):
    features: list[_Feature]


def read_geojson(document: Any, builder: GraphBuilder) -> None:
    builder.needs_radio = True
    for index, feature in enumerate(msgspec.convert(document, _Features).features):
        where, geometry = f"features[{index}]", feature.geometry
        if geometry is None or geometry.type != "Point":
            builder.skip("features that are not points, left out", where)
            continue
        if len(geometry.coordinates) < 2:
            raise InputError(f"{where}: a point needs a longitude and a latitude")
        lon, lat, *_ = geometry.coordinates
        record = Record((feature.properties or {}) | {"lat": lat, "lon": lon}, where)
        name = record.text("name") or (f"{lat}/{lon}" if feature.id is None else str(feature.id))
        add_positioned(record, name, builder)
