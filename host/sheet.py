"""CSV as spreadsheets save it and as people type it."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from .errors import InputError

MAX_LINES_ABOVE_HEADER = 100
MAX_LINE_LENGTH = 1 << 20
NO_LINE_END = "the last line has no end, so check that it is whole"
_TOTALS = {"total", "totals", "totale", "sum", "summe", "gesamt"}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u202a\u202c\u2060\ufeff"))


def clean(text: str) -> str:
    """Without what copying and pasting adds, which nobody can see."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE).replace("\xa0", " ")).strip()


def lines_of(text: str, start: int = 0) -> Iterator[str]:
    """With their ends. A large text is never copied whole."""
    while start < len(text):
        end = text.rfind("\n", start, start + MAX_LINE_LENGTH) + 1
        if not end and len(text) - start > MAX_LINE_LENGTH:
            line = text.count("\n", 0, start) + 1
            raise InputError(f"line {line} is longer than the limit of {MAX_LINE_LENGTH >> 20} MiB")
        yield from re.findall(r".*\n|.+", text[start : end or None])
        start = end or len(text)


class Sheet:
    """The header is the first line whose fields are `wanted`, and it shows the delimiter.

    `field_named` gives a heading's field. `skip` is told what is passed over, and where.
    """

    def __init__(
        self,
        text: str,
        field_named: Callable[[str], str | None],
        wanted: Callable[[set[str]], object],
        skip: Callable[[str, str], None],
    ) -> None:
        self._text, self._field_named, self._skip = text, field_named, skip
        self.fields: set[str] = set()
        self._body = 0
        for self._top, line in zip(range(1, MAX_LINES_ABOVE_HEADER), lines_of(text), strict=False):
            self._body += len(line)
            for self.delimiter in ",;\t|":
                self.header = [clean(cell) for cell in next(self._reader([line[:10_000]]), [])]
                if wanted(fields := set(filter(None, map(field_named, self.header)))):
                    self.fields = fields
                    return
            if line.strip(",;\t| \n") and not line.startswith("sep="):
                skip("lines above the header, ignored", f"line {self._top}")

    def rows(self, used: set[str]) -> list[tuple[str, dict[str, str]]]:
        """Where each row is, and its cells by the `used` fields."""
        columns = self.columns(used).items()
        return [(where, {field: row[at] for field, at in columns}) for where, row in self.cells()]

    def columns(self, used: set[str], rank: Callable[[str], float] = lambda _: 0) -> dict[str, int]:
        """Where the `used` fields are. Of two headings for one, that of the lower `rank` counts."""
        columns: dict[str, int] = {}
        for at, heading in sorted(enumerate(self.header), key=lambda each: rank(each[1])):
            field = self._field_named(heading)
            if field is not None and field in used:
                first = self.header[columns.setdefault(field, at)]
                if columns[field] != at and rank(first) == rank(heading):
                    both = f"both {first!r} and {heading!r} give the {field}"
                    raise InputError(f"line {self._top}: {both}; rename one")
        for at, heading in enumerate(self.header):
            if heading and at not in columns.values():
                self._skip("columns that are not used", repr(heading))
        return columns

    def cells(self) -> Iterator[tuple[str, list[str]]]:
        """Where each row is, and all of its cells."""
        where = None
        for where, row in self._rows(self._skip):
            yield where, row
        if where and not self._text.endswith("\n"):
            self._skip(NO_LINE_END, where)

    def preview(self) -> Iterator[list[str]]:
        """The same rows, with no warnings."""
        return (row for _, row in self._rows(lambda what, where: None))

    def _reader(self, lines: Iterable[str], *, strict: bool = False) -> Any:
        return csv.reader(lines, delimiter=self.delimiter, strict=strict, skipinitialspace=True)

    def _rows(self, skip: Callable[[str, str], None]) -> Iterator[tuple[str, list[str]]]:
        width = max(at for at, heading in enumerate(self.header, 1) if heading)
        lines = lines_of(self._text, self._body)
        if '" ' in self._text:  # harmless after a closing quote, but strict mode would refuse it
            lines = map(partial(re.compile(rf'" +(?=[{self.delimiter}\n])').sub, '"'), lines)
        reader, line = self._reader(lines, strict=True), self._top + 1
        tidy = str.strip if self._text.isascii() else clean
        try:
            for cells in reader:
                where, line = f"line {line}", self._top + reader.line_num + 1
                row = list(map(tidy, cells))
                if not any(row):
                    continue
                if row == self.header or (row[0].startswith("#") and not any(row[1:])):
                    skip("comments and repeated headers, ignored", where)
                elif row[0].casefold().rstrip(":") in _TOTALS and self._is_sum(row):
                    skip("totals, ignored", where)
                elif len(row) != width and (len(row) < width or any(row[width:])):
                    raise InputError(f"{where}: {len(row)} fields, but the header has {width}")
                else:
                    yield where, row
        except csv.Error as error:
            raise InputError(f"line {line}: {error}; is a quote missing?") from None

    def _is_sum(self, row: list[str]) -> bool:
        """A link from a router called Total has a target."""
        cells = zip(map(self._field_named, self.header), row, strict=False)
        return not any(cell for field, cell in cells if field == "target")
