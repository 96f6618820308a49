"""Maps in CSV: lists of links, and lists of routers."""

import re
from collections.abc import Callable
from functools import cache
from itertools import islice
from operator import itemgetter

from ...host.errors import InputError
from ...host.sheet import Sheet
from .builder import MAX_LINKS, MapBuilder
from .costs import Link
from .fields import Record
from .headings import STATE_FIELDS, field_named, read_heading
from .listed import COST_FIELDS, SAMPLE, LinkList, RouterList

_MARK_FIELDS = {"tamper_resistant", "no_core", "site"}
_ROUTER_FIELDS = {"name", "x", "y", "lat", "lon", *_MARK_FIELDS}
# A mark that cannot be parting thousands: not three digits after it, or a zero or four before.
_DECIMAL = re.compile(r"([.,])(?:\d{1,2}|\d{4,})(?![\d.,])|(?:\b0|\d{4})([.,])\d")
# A large map repeats a few rates many times, and each is worked out once.
_MOST_REMEMBERED = 10_000


def read_csv(text: str, builder: MapBuilder) -> None:
    sheet = _sheet(text, lambda fields: _has_ends(fields) or _has_positions(fields), builder)
    if not sheet.fields:
        raise InputError(
            "not a map in a known format. A CSV needs a header line: source,target,rate_mbps or "
            "source,target,cost for links; name,x,y or name,lat,lon for positions"
        )
    if _has_ends(sheet.fields):
        _read_links(sheet, builder)
    else:
        _read_routers(sheet, _ROUTER_FIELDS | STATE_FIELDS, RouterList(builder, modelled=True))


def read_routers(text: str, builder: MapBuilder) -> None:
    """A list of routers with marks, positions or both."""
    sheet = _sheet(text, lambda f: _has_positions(f) or ("name" in f and f & _MARK_FIELDS), builder)
    if not sheet.fields:
        raise InputError("needs a header line like name,tamper_resistant,no_core,site,lat,lon")
    _read_routers(sheet, _ROUTER_FIELDS, RouterList(builder))


def _sheet(text: str, wanted: Callable[[set[str]], object], builder: MapBuilder) -> Sheet:
    if (lines := text.count("\n")) > MAX_LINKS:
        raise InputError(f"has {lines:,} lines, more than the limit of {MAX_LINKS:,}")
    return Sheet(text, field_named, wanted, builder.skip)


def _has_ends(fields: set[str]) -> bool:
    return {"source", "target"} <= fields


def _has_positions(fields: set[str]) -> bool:
    return {"name", "x", "y"} <= fields or {"name", "lat", "lon"} <= fields


def _read_links(sheet: Sheet, builder: MapBuilder) -> None:
    costed = next(({each} for each in COST_FIELDS if each in sheet.fields), set[str]())
    units = {"unit"} if costed & {"rate", "speed"} else set()
    columns = sheet.columns({"source", "target", "type", *STATE_FIELDS, *costed, *units}, _rank)
    ends = itemgetter(columns.pop("source"), columns.pop("target"))
    sample = islice(sheet.preview(), SAMPLE)
    links = LinkList(
        builder, ({sheet.header[at]: row[at] for at in columns.values()} for row in sample)
    )
    record = _recorder(sheet, columns)
    described = itemgetter(*columns.values()) if columns else lambda row: ()
    remembered: dict[object, Link] = {}
    for where, row in sheet.cells():
        source, target = ends(row)
        if not (source and target):
            raise InputError(f"{where}: the {'target' if source else 'source'} is missing")
        if (link := remembered.get(cells := described(row))) is None:
            link = links.read(record(where, row))
            if len(remembered) < _MOST_REMEMBERED:
                remembered[cells] = link
        builder.add_link(source, target, where, link)


def _read_routers(sheet: Sheet, used: set[str], routers: RouterList) -> None:
    columns = sheet.columns(used, _rank)
    record = _recorder(sheet, columns)
    for where, row in sheet.cells():
        if not (name := row[columns["name"]]):
            raise InputError(f"{where}: the name is missing")
        routers.add(name, record(where, row))
    routers.finish()


def _rank(text: str) -> float:
    return heading.rank if (heading := read_heading(text)) else 0


def _recorder(sheet: Sheet, columns: dict[str, int]) -> Callable[[str, list[str]], Record]:
    headed = [(sheet.header[at], at) for at in columns.values()]
    numeric = [at for field, at in columns.items() if field in (*COST_FIELDS, "x", "y")]

    @cache
    def decimal() -> str | None:
        """As the numbers show it. Failing that, semicolons are there because commas are taken."""
        found = (_DECIMAL.search(row[at][:100]) for row in sheet.preview() for at in numeric)
        marks = {each[1] or each[2] for each in found if each}
        if not marks:
            return "," if sheet.delimiter == ";" else "."
        return marks.pop() if len(marks) == 1 else None

    return lambda where, row: Record({key: row[at] for key, at in headed}, where, decimal)
