"""CSV as spreadsheets save it and as people type it."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from .errors import InputError

MAX_LINES_ABOVE_HEADER = 100
_TOTALS = {"total", "totals", "totale", "sum", "summe", "gesamt"}
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u202a\u202c\u2060\ufeff"))


def clean(text: str) -> str:
    """Without what copying and pasting adds, which nobody can see."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.translate(_INVISIBLE).replace("\xa0", " ")).strip()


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
        self._field_named, self._skip = field_named, skip
        self.fields: set[str] = set()
        lines = io.StringIO(text)
        for self._top, line in zip(range(1, MAX_LINES_ABOVE_HEADER), lines, strict=False):
            for self.delimiter in ",;\t|":
                self._header = [clean(cell) for cell in next(self._reader([line[:10_000]]), [])]
                if wanted(fields := set(filter(None, map(field_named, self._header)))):
                    self.fields, self._body = fields, lines.read()
                    return
            if line.strip(",;\t| \n") and not line.startswith("sep="):
                skip("lines above the header, ignored", f"line {self._top}")

    def rows(self, used: set[str]) -> list[tuple[str, dict[str, str]]]:
        """Where each row is, and its cells by the `used` fields."""
        columns = self._columns(used).items()
        rows = [(where, {field: row[at] for field, at in columns}) for where, row in self._rows()]
        if rows and not self._body.endswith("\n"):
            self._skip("the last line has no end, so check that it is whole", rows[-1][0])
        return rows

    def _reader(self, lines: Iterable[str], *, strict: bool = False) -> Any:
        return csv.reader(lines, delimiter=self.delimiter, strict=strict, skipinitialspace=True)

    def _columns(self, used: set[str]) -> dict[str, int]:
        columns: dict[str, int] = {}
        for at, heading in enumerate(self._header):
            field = self._field_named(heading)
            if field is None or field not in used:
                if heading:
                    self._skip("columns that are not used", repr(heading))
            elif columns.setdefault(field, at) != at:
                first = self._header[columns[field]]
                raise InputError(
                    f"line {self._top}: both {first!r} and {heading!r} give the {field}; rename one"
                )
        return columns

    def _rows(self) -> Iterator[tuple[str, list[str]]]:
        width = max(at for at, heading in enumerate(self._header, 1) if heading)
        # A space after a closing quote is harmless, but strict mode would refuse it.
        body = re.sub(rf'" +(?=[{self.delimiter}\n])', '"', self._body)
        reader, line = self._reader(io.StringIO(body), strict=True), self._top + 1
        try:
            for cells in reader:
                where, line = f"line {line}", self._top + reader.line_num + 1
                row = [clean(cell) for cell in cells]
                if not any(row):
                    continue
                if row == self._header or (row[0].startswith("#") and not any(row[1:])):
                    self._skip("comments and repeated headers, ignored", where)
                elif row[0].casefold().rstrip(":") in _TOTALS and self._is_sum(row):
                    self._skip("totals, ignored", where)
                elif len(row) < width or any(row[width:]):
                    raise InputError(f"{where}: {len(row)} fields, but the header has {width}")
                else:
                    yield where, row
        except csv.Error as error:
            raise InputError(f"line {line}: {error}; is a quote missing?") from None

    def _is_sum(self, row: list[str]) -> bool:
        """A link from a router called Total has a target."""
        cells = zip(map(self._field_named, self._header), row, strict=False)
        return not any(cell for field, cell in cells if field == "target")
