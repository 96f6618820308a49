"""Text that users wrote, in whatever encoding their editor saved it."""

import codecs

from .errors import InputError

_MARKS = [
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]


class NotText(InputError):
    """The bytes are not in the encoding that was tried."""


def decode(data: bytes, name: object, encoding: str | None = None) -> str:
    """By the byte-order mark, or else as `encoding`, or else as Unicode. Lines end in LF."""
    marked = next((each for mark, each in _MARKS if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_unicode(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        kind = NotText if encoding == "utf-8" else InputError
        raise kind(f"{name}, line {line}: not {encoding} text; save it as UTF-8") from None
    except (LookupError, UnicodeError):
        raise InputError(f"{name}: {encoding!r} is not a known text encoding") from None
    if "\0" in text:
        raise InputError(f"{name} holds NUL bytes; save it as UTF-8 text")
    # DOS ends a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_unicode(data: bytes) -> str:
    """In UTF-16, every other byte of Latin text is zero."""
    even, odd = data[0:256:2].count(0), data[1:256:2].count(0)
    if abs(even - odd) <= len(data[:256]) / 8:
        return "utf-8"
    return "utf-16-be" if even > odd else "utf-16-le"
