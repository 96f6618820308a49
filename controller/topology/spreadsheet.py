"""Maps in CSV: lists of links, and lists of routers."""

import re
from collections.abc import Iterator

from ...host.errors import InputError
from ...host.sheet import Sheet
from .fields import Record, add_positioned, drawn_position, field_named
from .graph import GraphBuilder

_LINK_FIELDS = {"source", "target", "rate", "cost", "type"}
_MARK_FIELDS = {"tamper_resistant", "no_core", "site"}
_ROUTER_FIELDS = {"name", "x", "y", "lat", "lon", *_MARK_FIELDS}
# A mark that cannot be parting thousands: not three digits after it, or a zero or four before.
_DECIMAL = re.compile(r"([.,])(?:\d{1,2}|\d{4,})(?![\d.,])|(?:\b0|\d{4})([.,])\d")


def read_csv(text: str, builder: GraphBuilder) -> None:
    sheet = Sheet(
        text, field_named, lambda fields: _has_links(fields) or _has_positions(fields), builder.skip
    )
    if not sheet.fields:
        raise InputError(
            "not a map in a known format. A CSV needs a header line: source,target,rate_mbps or "
            "source,target,cost for links; name,x,y or name,lat,lon for positions"
        )
    if not _has_links(sheet.fields):
        builder.needs_radio = True
        for record in _records(sheet, _ROUTER_FIELDS):
            add_positioned(record, _name(record, "name"), builder)
        return
    by_rate = "rate" in sheet.fields
    builder.set_unit("ms" if by_rate else "cost")
    for record in _records(sheet, _LINK_FIELDS - {"cost" if by_rate else "rate"}):
        builder.add_link(
            _name(record, "source"),
            _name(record, "target"),
            record.where,
            rate=record.rate() if by_rate else None,
            cost=None if by_rate else record.cost(),
            kind=record.text("type"),
        )


def read_routers(text: str, builder: GraphBuilder) -> None:
    """A list of routers with marks, positions or both."""
    sheet = Sheet(
        text,
        field_named,
        lambda f: _has_positions(f) or ("name" in f and f & _MARK_FIELDS),
        builder.skip,
    )
    if not sheet.fields:
        raise InputError("needs a header line like name,tamper_resistant,no_core,site,lat,lon")
    for record in _records(sheet, _ROUTER_FIELDS):
        position = drawn_position(record, builder)
        builder.add_router(_name(record, "name"), record.where, **position, **record.marks())


def _has_links(fields: set[str]) -> bool:
    return {"source", "target"} <= fields and not fields.isdisjoint({"rate", "cost"})


def _has_positions(fields: set[str]) -> bool:
    return {"name", "x", "y"} <= fields or {"name", "lat", "lon"} <= fields


def _name(record: Record, field: str) -> str:
    if name := record.text(field):
        return name
    raise InputError(f"{record.where}: the {field} is missing")


def _records(sheet: Sheet, used: set[str]) -> Iterator[Record]:
    rows = sheet.rows(used)
    numeric = used & sheet.fields & {"rate", "cost", "x", "y"}
    decimal = _decimal({row[field] for _, row in rows for field in numeric}, sheet.delimiter)
    return (Record(row, where, decimal) for where, row in rows)


def _decimal(numbers: set[str], delimiter: str) -> str | None:
    """As the numbers show it. Failing that, semicolons are there because commas are taken."""
    marks = {m[1] or m[2] for each in numbers if (m := _DECIMAL.search(each[:100]))}
    if not marks:
        return "," if delimiter == ";" else "."
    return marks.pop() if len(marks) == 1 else None
