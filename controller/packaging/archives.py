"""Writing tar and ar archives, so that a build needs neither dpkg-deb nor GNU tar."""

import io
import tarfile
import time
from pathlib import Path

from .staging import LIBRARY

AR_MAGIC = b"!<arch>\n"


def tar(root: Path, *, with_top: bool) -> bytes:
    """All below `root`, uncompressed. Debian wants `./` as well, which OpenWrt's `/` must not get.

    Root owns each file. Neither the builder's umask nor the modes in an installed wheel decide who
    may read it: only folders and the project's scripts are executable.
    """
    buffer, now = io.BytesIO(), int(time.time())
    # dpkg does not read the default format, PAX.
    with tarfile.open(fileobj=buffer, mode="w", format=tarfile.GNU_FORMAT) as archive:
        for path in sorted([root] * with_top + list(root.rglob("*"))):
            name = path.relative_to(root).as_posix()
            member = tarfile.TarInfo(f"./{name}" if with_top and path != root else name)
            member.uname = member.gname = "root"
            member.mtime = now
            if path.is_dir():
                member.type, member.mode = tarfile.DIRTYPE, 0o755
                archive.addfile(member)
            else:
                data = path.read_bytes()
                runs = data.startswith(b"#!") and root / LIBRARY not in path.parents
                member.size, member.mode = len(data), 0o755 if runs else 0o644
                archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def ar(members: dict[str, bytes]) -> bytes:
    """Each member has a header of 60 bytes, and is padded to an even length."""
    parts, now = [AR_MAGIC], int(time.time())
    for name, data in members.items():
        header = f"{name:<16}{now:<12}{0:<6}{0:<6}{'100644':<8}{len(data):<10}`\n"
        parts += [header.encode(), data, b"\n" * (len(data) % 2)]
    return b"".join(parts)
