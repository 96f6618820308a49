"""What a .deb of meshkeyd says about itself."""

import io
import re
import tarfile
import zlib
from dataclasses import dataclass
from email.parser import HeaderParser
from pathlib import Path

from ...host.errors import InputError
from ...host.files import read_bytes
from .archives import AR_MAGIC
from .target import ARCHITECTURES

_MAX_PACKAGE_BYTES = 128 << 20  # Ours have 7 MB.
_MAX_CONTROL_BYTES = 1 << 16
_HEADER_BYTES = 60


@dataclass(frozen=True)
class PackageInfo:
    version: str
    """As dpkg has it, with the revision: 0.2.0-1."""
    arch: str
    python_minor: int
    installed_kib: int


def read_package(path: Path) -> PackageInfo:
    data = read_bytes(path, _MAX_PACKAGE_BYTES)
    try:
        return _describe(_control(_members(data)))
    except ValueError as error:
        raise InputError(
            f"{path} is no package of meshkeyd: {error}. `make deb` builds one."
        ) from None


def _members(data: bytes) -> dict[bytes, bytes]:
    """Those of an ar archive, by their names up to the first dot."""
    if not data.startswith(AR_MAGIC):
        raise ValueError("it is not a .deb file")
    members, at = {}, len(AR_MAGIC)
    while at < len(data):
        header, at = data[at : at + _HEADER_BYTES], at + _HEADER_BYTES
        size = header[48:58].strip()
        if not size.isdigit() or at + int(size) > len(data):
            raise ValueError("it is cut short or damaged")
        members[header[:16].split(b".")[0]] = data[at : at + int(size)]
        at += int(size) + int(size) % 2
    if not {b"control", b"data"} <= members.keys():
        raise ValueError("it is cut short, or is not a .deb file")
    return members


def _control(members: dict[bytes, bytes]) -> str:
    try:
        with tarfile.open(fileobj=io.BytesIO(members[b"control"])) as archive:
            for each in archive:
                if each.name in ("control", "./control") and each.isfile():
                    file = archive.extractfile(each)
                    assert file is not None
                    return file.read(_MAX_CONTROL_BYTES).decode(errors="replace")
    except (tarfile.TarError, EOFError, OSError, zlib.error):
        pass
    raise ValueError("its control file is damaged, or is packed with neither gzip nor xz")


def _describe(control: str) -> PackageInfo:
    fields = HeaderParser().parsestr(control)

    def field(name: str, pattern: str) -> str:
        value = " ".join(str(fields.get(name, "")).split())
        if not (found := re.fullmatch(pattern, value)):
            raise ValueError(f"its field {name} is {value[:80]!r}")
        return found[1]

    field("Package", "(meshkeyd)")
    return PackageInfo(
        version=field("Version", r"([0-9][A-Za-z0-9.+~:-]*)"),
        arch=field("Architecture", f"({'|'.join(ARCHITECTURES)})"),
        python_minor=int(field("Depends", r".*\bpython3 \(>= 3\.([0-9]{1,3})\).*")),
        installed_kib=int(field("Installed-Size", "([0-9]{1,12})")),
    )
