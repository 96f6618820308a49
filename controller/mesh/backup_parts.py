"""The parts of a backup's key, as they are written, and as they come back from paper and mail.

A part is one line: `meshkey-part-1`, the backup's id, the part's number, its Shamir share, and a
checksum. Reading drops all but letters and digits, and the checksum decides what is left.
"""

import email
import hashlib
import html
import quopri
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ...host.errors import InputError
from ...host.files import read_bytes
from ...host.text import NotText, decode

MAX_PARTS = 255
_PREFIX = "meshkey-part-1"
_ID, _SHARE, _CHECKSUM = 8, 32, 4
_LONGEST = _ID + len(str(MAX_PARTS)) + _SHARE + _CHECKSUM
# After the id, this many digits tell two parts apart, even where a mail has mangled the rest.
_TELLING = 4
_LOOKALIKES = str.maketrans("oliszg", "011529")
# A disk is often mounted under one, and it has as many digits as a share.
_UUID = re.compile(r"\w{8}(-\w{4}){3}-\w{12}")
# Some mail programs put the writer's name or initials before the mark.
_QUOTING = re.compile(r"^[ \t]*[a-z]{0,20}>", re.MULTILINE)


@dataclass(frozen=True)
class Part:
    backup_id: str
    number: int
    share: bytes = field(repr=False)

    def line(self) -> str:
        body = f"{_PREFIX} {self.backup_id} {self.number} {self.share.hex()}"
        return f"{body} {hashlib.sha256(body.encode()).hexdigest()[:_CHECKSUM]}"


class NoPart(InputError):
    """`is_partial` if more text might complete it."""

    def __init__(self, message: str, *, is_partial: bool = False) -> None:
        super().__init__(message)
        self.is_partial = is_partial


def read_parts(path: Path, backup_id: str, faults: list[str]) -> list[Part]:
    """If the file has a mistyped part beside good ones, that is added to `faults`."""
    data = read_bytes(path)
    try:
        text = decode(data, path)
    except NotText:  # The code page matters only to the words around the part.
        text = decode(data, path, "latin-1")
    parts = find_parts(text, backup_id, str(path))
    if has_mistyped_part(text, parts):
        faults.append(f"{path} also holds a part with a wrong digit in it")
    return parts


def has_mistyped_part(text: str, good: list[Part]) -> bool:
    backup_id = good[0].backup_id
    begun = {
        each[: _ID + _TELLING]
        for each in _readings(text, backup_id)
        if re.match(f"{backup_id}[0-9a-f]{{{_SHARE}}}", each)
    }
    return bool(begun - {_digits(p.line().removeprefix(_PREFIX))[: _ID + _TELLING] for p in good})


def find_parts(text: str, backup_id: str, name: str) -> list[Part]:
    """Those of this backup. If there are none, the error tells of `name` what it has instead."""
    readings = list(_readings(text, backup_id))
    found = list(dict.fromkeys(filter(None, map(_checked, readings))))
    if ours := [each for each in found if each.backup_id == backup_id]:
        return ours
    if found:
        raise NoPart(f"{name} is a part of another backup")
    if not readings:
        raise NoPart(f"{name} is not a part of a meshkey backup", is_partial=True)
    if max(map(len, readings)) <= _ID + _SHARE + _CHECKSUM:
        raise NoPart(f"{name} is cut off, or lacks a digit", is_partial=True)
    raise NoPart(f"{name} has a wrong digit in it")


def looks_like_a_part(words: list[str]) -> bool:
    """Half a share is enough, however it is grouped. In what may be a path it takes a whole one."""

    def has_hex(text: str, count: int) -> bool:
        return bool(re.search(f"[0-9a-f]{{{count}}}", _digits(text)))

    loose = " ".join(each for each in words if "/" not in each)
    return has_hex(loose, _SHARE // 2) or any(
        has_hex(_UUID.sub("x", each), _SHARE) for each in words
    )


def _readings(text: str, backup_id: str) -> Iterator[str]:
    """The digits from each place where a part may start. Whoever types may skip the prefix."""
    for digits in map(_digits, _forms(text)):
        for start in re.finditer(f"{_digits(_PREFIX)}|(?={backup_id})", digits):
            yield digits[start.end() : start.end() + _LONGEST]


def _forms(text: str) -> Iterator[str]:
    """As it is, and as a mail program may have saved it."""
    yield text
    for data in (quopri.decodestring(text.encode(errors="ignore")), *_in_base64(text)):
        yield (decoded := data.decode(errors="ignore"))
        yield html.unescape(re.sub(r"<[^<>]{1,200}>", " ", decoded))


def _in_base64(mail: str) -> Iterator[bytes]:
    with suppress(RecursionError):
        for section in email.message_from_string(mail).walk():
            is_encoded = "base64" in str(section["Content-Transfer-Encoding"]).lower()
            if is_encoded and isinstance(data := section.get_payload(decode=True), bytes):
                yield data


def _digits(text: str) -> str:
    plain = _QUOTING.sub("", unicodedata.normalize("NFKC", text).lower())
    return re.sub(r"[^a-z0-9]", "", plain).translate(_LOOKALIKES)


def _checked(digits: str) -> Part | None:
    for width in range(1, len(str(MAX_PARTS)) + 1):
        form = rf"([0-9a-f]{{{_ID}}})([0-9]{{{width}}})([0-9a-f]{{{_SHARE}}})(.{{{_CHECKSUM}}})"
        if (found := re.match(form, digits)) and 0 < int(found[2]) <= MAX_PARTS:
            part = Part(found[1], int(found[2]), bytes.fromhex(found[3]))
            if part.line().endswith(found[4]):
                return part
    return None
