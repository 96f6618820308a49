"""Files that users wrote, and files that must survive a power cut."""

import contextlib
import os
import resource
import tomllib
from pathlib import Path
from typing import Any

from .errors import InputError
from .text import NotText, decode

MOST_OPEN_FILES = 1 << 16


def read_bytes(path: Path, limit: int = 1 << 20) -> bytes:
    try:
        with path.open("rb") as file:
            is_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if is_large else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if is_large or len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit >> 20} MiB")
    return data


def read_text(path: Path, limit: int = 1 << 20) -> str:
    """Unicode only: a code page cannot be told from the bytes, and a password must be exact."""
    return decode(read_bytes(path, limit), path)


def read_toml(path: Path) -> dict[str, Any]:
    """A file in some Windows code page will do too, if only its comments depend on which."""
    data = read_bytes(path)
    try:
        return _parse_toml(decode(data, path), path)
    except NotText:
        document = _parse_toml(decode(data, path, "latin-1"), path)
        if document != _parse_toml(decode(data, path, "cp437"), path):
            raise
        return document


def _parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except ValueError as error:
        pasted = any(each in text for each in "\xa0“”„‘’")
        hint = "; look for a no-break space or a curly quote" * pasted
        raise InputError(f"{path}: {error}{hint}") from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None


def write_private(path: Path, data: bytes, *, for_folder_owner: bool = False) -> None:
    """Replace `path` whole and durably, readable by its owner alone.

    With `for_folder_owner`, root gives the file to the user whose folder it is in.
    """
    draft = path.with_name(f".{path.name}.new")
    draft.unlink(missing_ok=True)
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            if for_folder_owner:
                _give_to_folder_owner(file.fileno(), path)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def check_replaceable(path: Path) -> None:
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file, so it cannot be replaced")


def write_public(path: Path, data: bytes) -> None:
    """Replace `path` whole, for another user's program that may read it at any moment."""
    check_replaceable(path)
    draft = path.with_name(f".{path.name}.draft")
    write_private(draft, data)
    draft.chmod(0o644)
    draft.replace(path)


def erase(path: Path) -> None:
    """Overwrite and empty a file, and remove it if we may. Flash can still keep its old blocks.

    The daemon's sandbox lets it write to its key's file, but not to the folder around it.
    """
    with contextlib.suppress(FileNotFoundError), path.open("r+b", buffering=0) as file:
        file.write(bytes(os.fstat(file.fileno()).st_size))
        os.fsync(file.fileno())
        file.truncate(0)
        os.fsync(file.fileno())
    with contextlib.suppress(OSError):
        path.unlink()


def append_line(path: Path, line: bytes) -> None:
    """Durably, and on a line of its own even if a crash has cut the last one short."""
    flags = os.O_RDWR | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW
    with os.fdopen(os.open(path, flags, 0o600), "ab") as file:
        if not (size := os.fstat(file.fileno()).st_size):
            _give_to_folder_owner(file.fileno(), path)
        is_torn = size > 0 and os.pread(file.fileno(), 1, size - 1) != b"\n"
        file.write(b"\n" * is_torn + line + b"\n")
        file.flush()
        os.fsync(file.fileno())


def _give_to_folder_owner(descriptor: int, path: Path) -> None:
    if os.geteuid() == 0:
        owner = path.parent.stat()
        with contextlib.suppress(OSError):  # some file systems have no owners
            os.fchown(descriptor, owner.st_uid, owner.st_gid)


def allow_many_files() -> None:
    """A core's broker, and the controller, have a connection with every router."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    most_usable = MOST_OPEN_FILES if most == resource.RLIM_INFINITY else min(most, MOST_OPEN_FILES)
    with contextlib.suppress(ValueError, OSError):  # macOS allows less than its limit says
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_usable, most))
