"""GeoJSON, in which each point is a router, and each line between two of them a link."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import msgspec

from ...host.errors import InputError
from .builder import MapBuilder
from .documents import items
from .fields import Record
from .listed import LinkList, RouterList
from .positions import on_the_globe

# A line that was drawn by hand ends near its router, and a bend may just happen to be near one.
END_METRES, BEND_METRES = 50.0, 2.0

# The keys by which OpenStreetMap marks the lines of a map's background.
_WAYS = ("highway", "waterway", "railway", "barrier", "boundary")
_POWER_LINES = ("line", "minor_line", "cable")

Place = tuple[float, float]
"""Latitude and longitude."""


class _Geometry(msgspec.Struct):
    type: str
    coordinates: list[Any] = []
    geometries: "list[_Geometry]" = []


class _Feature(msgspec.Struct):
    geometry: _Geometry | None = None
    id: str | int | None = None
    properties: dict[str, Any] | None = None


class _Features(msgspec.Struct):
    features: list[Any]


class _Point(NamedTuple):
    name: str
    id: str
    record: Record


class _Line(NamedTuple):
    places: list[Place]
    values: dict[str, Any]
    where: str


def read_geojson(document: Any, builder: MapBuilder) -> None:
    points, lines = [], []
    for where, feature in items(
        msgspec.convert(document, _Features).features, "features", _Feature
    ):
        for kind, coordinates in _shapes(feature.geometry):
            if kind == "Point":
                points.append(_point(feature, coordinates, where))
            elif _is_background(feature.properties or {}):
                builder.skip("roads, rivers and the like, left out", where)
            elif kind == "LineString" or (not kind and None not in _named_ends(feature.properties)):
                places = [_place(each, where) for each in coordinates]
                lines.append(_Line(places, _without_style(feature.properties or {}), where))
            else:
                builder.skip("features that are neither points nor lines, left out", where)
    if not points:
        ends = {end for line in lines for end in line.places[:1] + line.places[-1:]}
        points = [_point(_Feature(), [lon, lat], "a line's end") for lat, lon in sorted(ends)]
    if len({each.name for each in points}) < len({each.id for each in points if each.id}):
        points = [each._replace(name=each.id or each.name) for each in points]  # names repeat
    drawn = list(_drawn_links(points, lines, builder)) if lines and points else []
    routers = RouterList(builder, modelled=not drawn)
    for point in points:
        routers.add(point.name, point.record)
        builder.set_label(point.name, point.record.text("name"))
    routers.finish()
    if drawn:
        links = LinkList(builder, (line.values for *_, line in drawn))
        for source, target, line in drawn:
            link = links.read(Record(line.values, line.where))
            builder.add_link(source, target, line.where, link)


def _shapes(geometry: _Geometry | None) -> Iterator[tuple[str, list[Any]]]:
    if geometry is None:
        yield "", []
    elif geometry.type == "GeometryCollection":
        for each in geometry.geometries:
            yield from _shapes(each)
    elif geometry.type == "MultiLineString":
        joined: list[list[Any]] = []
        for line in msgspec.convert(geometry.coordinates, list[list[Any]]):
            if joined and line and joined[-1][-1:] == line[:1]:
                joined[-1] += line[1:]
            else:
                joined.append(line)
        yield from (("LineString", line) for line in joined)
    else:
        yield geometry.type, geometry.coordinates


def _place(coordinates: Any, where: str) -> Place:
    position = Record(_position(coordinates, where), where).position()
    if not position:
        raise InputError(f"{where}: a point needs a longitude and a latitude")
    return position["lat"], position["lon"]


def _position(coordinates: Any, where: str) -> dict[str, Any]:
    if not isinstance(coordinates, list) or len(coordinates) < 2:
        raise InputError(f"{where}: a point needs a longitude and a latitude")
    return {"lat": coordinates[1], "lon": coordinates[0]}


def _point(feature: _Feature, coordinates: list[Any], where: str) -> _Point:
    at, values = _position(coordinates, where), dict(feature.properties or {})
    if "_umap_options" in values and "online" in values:
        values.pop("site", None)  # yanic's is the firmware's, which the whole community shares
    record = Record(values | at, where)
    key = values.get("id") if feature.id is None else feature.id
    own_id = "" if key is None else str(key)
    return _Point(record.text("name") or own_id or f"{at['lat']}/{at['lon']}", own_id, record)


def _is_background(values: dict[str, Any]) -> bool:
    return any(map(values.get, _WAYS)) or values.get("power") in _POWER_LINES


def _without_style(values: dict[str, Any]) -> dict[str, Any]:
    """Beside a colour, `weight` is the width of Leaflet's pen."""
    is_styled = values.keys() & {"color", "opacity", "dashArray"}
    return {key: each for key, each in values.items() if not (is_styled and key == "weight")}


def _named_ends(values: dict[str, Any] | None) -> list[str | None]:
    """A `source` that is a list tells where the data came from."""
    plain = {key: each for key, each in (values or {}).items() if type(each) in (str, int, float)}
    return [Record(plain, "").text(end) for end in ("source", "target")]


def _drawn_links(
    points: list[_Point], lines: list[_Line], builder: MapBuilder
) -> Iterator[tuple[str, str, _Line]]:
    """A line links the routers that its properties name, or else those that it touches."""
    from scipy.spatial import KDTree  # slow to load

    known: dict[str | None, str | None] = {each.name: each.name for each in points}
    for each in points:
        if each.id and known.setdefault(each.id, each.name) != each.name:
            known[each.id] = None  # One router's id is another's name, so the drawing decides.
    at: dict[Place, list[str]] = {}
    for point in sorted(points, key=lambda point: point.name):
        if position := point.record.position():
            at.setdefault((position["lat"], position["lon"]), []).append(point.name)
    tree, standing = KDTree(on_the_globe(list(at))), list(at.values())
    for line in lines:
        named = [known.get(end) for end in _named_ends(line.values)]
        if named[0] and named[1]:
            yield named[0], named[1], line
            continue
        if not line.places:
            builder.skip("lines with no points, and ends that name no router", line.where)
            continue
        metres, nearest = tree.query(on_the_globe(line.places))
        ends = {0, len(line.places) - 1}
        touched = [
            standing[spot]
            for step, spot in enumerate(nearest)
            if metres[step] <= (END_METRES if step in ends else BEND_METRES)
        ]
        if max(metres[sorted(ends)]) > END_METRES:
            builder.skip(f"lines that end over {END_METRES:g} m from any router", line.where)
        for sources, targets in pairwise(touched):
            if sources is not targets:
                if len(sources) + len(targets) > 2:
                    builder.skip("lines to several routers on one spot, given to one", line.where)
                yield sources[0], targets[0], line
