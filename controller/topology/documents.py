"""JSON, parsed within limits and taken apart one item at a time."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sized
from typing import Any, TypeVar

import msgspec

from ...host.errors import InputError

T = TypeVar("T")

# Parsed, these take far more memory than a CSV. 100,000 routers are 75 MB of NetJSON.
MAX_NESTED_CHARACTERS = 128 << 20
# Each object, list or element takes up to 200 bytes, and those of a map are much longer than this.
FREE_ITEMS, CHARACTERS_PER_ITEM = 1_000_000, 16


def check_nested(text: str, openers: str) -> None:
    """Refuse what would take too much memory to parse. Each of `openers` starts an item."""
    if len(text) > MAX_NESTED_CHARACTERS:
        limit = MAX_NESTED_CHARACTERS >> 20
        raise InputError(f"is larger than the limit of {limit} MiB; give the links as CSV")
    most = FREE_ITEMS + len(text) // CHARACTERS_PER_ITEM
    if (count := sum(map(text.count, openers))) > most:
        raise InputError(f"has {count:,} nested items, and the limit at its size is {most:,}")


def json_documents(text: str) -> Iterator[Any]:
    check_nested(text, "{[")
    decoder, content, at = json.JSONDecoder(object_pairs_hook=_unique), re.compile(r"\S"), 0
    while start := content.search(text, at):
        try:
            document, at = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            where = f"line {error.lineno}, column {error.colno}"
            raise InputError(f"{where}: broken or cut-off JSON ({error.msg})") from None
        yield document


def items(values: list[Any], name: str, kind: type[T]) -> Iterator[tuple[str, T]]:
    """Where each of the list called `name` is, and itself as a `kind`."""
    for index, value in enumerate(values):
        where = f"{name}[{index}]"
        try:
            item = msgspec.convert(value, kind, strict=False)
        except msgspec.ValidationError as error:
            raise InputError(f"{where}: {str(error).replace('`$.', '`')}") from None
        yield where, item


def is_place(value: object, among: Sized) -> bool:
    """Whether a link's end can be an index, which some programs write as text."""
    return bool(re.fullmatch(r"[0-9]{1,9}", str(value))) and int(str(value)) < len(among)


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values = dict(pairs)
    if len(values) < len(pairs) and any(values[key] != value for key, value in pairs):
        ((key, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"an object gives {key!r} twice, with different values")
    return values
