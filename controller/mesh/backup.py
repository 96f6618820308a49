"""The controller's folder in one encrypted file, whose key is split among several people.

The file is JSON, and its `box` is AES-128-GCM under a key used for nothing else. A part is one line
of text: the backup's id, the part's number, and its Shamir share of that key.
"""

import hashlib
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import msgspec
from Crypto.Protocol.SecretSharing import Shamir
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from msgspec import Meta

from ...crypto.identity import key_to_pem
from ...crypto.passphrase import is_protected
from ...host.bundle import BOOTSTRAP_FILE, ROOT_FILE
from ...host.errors import InputError
from ...host.files import read_bytes, read_text, write_private
from ...protocol.stored import Damaged, NewerFormat, Stored, decode_stored
from .backup_age import note_backup
from .inventory import Inventory
from .keys import ROOT_KEY_FILE
from .log import LOG_FILE, OLDER_LOG_FILE
from .state import MAX_STATE_BYTES, STATE_FILE, State

MAX_PARTS = 255
# The state comes last: a folder counts as a network once that file is there.
_FILES = (ROOT_FILE, ROOT_KEY_FILE, BOOTSTRAP_FILE, OLDER_LOG_FILE, LOG_FILE, STATE_FILE)
_PURPOSE = b"meshkey/1/backup"
_PART = re.compile(r"meshkey-part-1 ([0-9a-f]{8}) ([0-9]{1,3}) ([0-9a-f]{32}) ([0-9a-f]{4})")


class Backup(Stored, frozen=True):
    """The backup's file. Its `box` holds the folder's files, as JSON."""

    needed: Annotated[int, Meta(ge=1, le=MAX_PARTS)]
    nonce: Annotated[bytes, Meta(min_length=12, max_length=12)]
    box: bytes

    @property
    def id(self) -> str:
        return self.nonce[:4].hex()


@dataclass(frozen=True)
class BackupFiles:
    """Where a backup goes."""

    file: Path
    parts: list[Path]
    needed: int


def plan_backup(path: Path, parts: int, needed: int) -> BackupFiles:
    """Raises if it could not be written."""
    if needed > parts:
        raise InputError(f"cannot need {needed} parts of only {parts}")
    paths = [path.with_name(f"{path.name}.part{number}") for number in range(1, parts + 1)]
    if taken := [each for each in (path, *paths) if each.exists()]:
        raise InputError(f"{taken[0]} exists, and would be lost; give another name")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent}")
    return BackupFiles(path, paths, needed)


def back_up(inventory: Inventory, to: BackupFiles) -> None:
    present = [inventory.folder / name for name in _FILES if (inventory.folder / name).exists()]
    files = {each.name: each.read_bytes() for each in present}
    # Without its passphrase, so that the parts alone recover from a forgotten one.
    files[ROOT_KEY_FILE] = key_to_pem(inventory.authority.key)
    content = msgspec.json.encode(files)
    key, nonce = secrets.token_bytes(16), secrets.token_bytes(12)
    backup = Backup(to.needed, nonce, AESGCM(key).encrypt(nonce, content, _PURPOSE))
    shares = Shamir.split(to.needed, len(to.parts), key)
    for part, (number, share) in zip(to.parts, shares, strict=True):
        line = f"meshkey-part-1 {backup.id} {number} {share.hex()}"
        write_private(part, f"{line} {_checksum(line)}\n".encode())
    write_private(to.file, msgspec.json.encode(backup))
    note_backup(inventory)


def open_backup(path: Path, parts: Sequence[Path]) -> dict[str, bytes]:
    data = read_bytes(path, 2 * MAX_STATE_BYTES)
    try:
        backup = decode_stored(data, Backup)
    except NewerFormat as error:
        raise InputError(f"{path} has format {error.found}: upgrade meshkey") from None
    except Damaged:
        raise InputError(f"{path} is not a meshkey backup, or is cut off") from None
    shares = dict(_read_part(each, backup) for each in parts)
    if len(shares) < backup.needed:
        raise InputError(f"{path} needs {backup.needed} different parts, and got {len(shares)}")
    key = Shamir.combine(list(shares.items())[: backup.needed])
    try:
        content = AESGCM(key).decrypt(backup.nonce, backup.box, _PURPOSE)
    except InvalidTag:
        raise InputError(f"{path} is damaged: its parts do not open it") from None
    return msgspec.json.decode(content, type=dict[str, bytes])


def is_restorable(files: dict[str, bytes], folder: Path) -> bool:
    """False if `folder` has this network already, with a key that needs no passphrase."""
    key = read_bytes(folder / ROOT_KEY_FILE) if (folder / ROOT_KEY_FILE).exists() else b""
    if is_protected(key):
        is_ours = read_bytes(folder / ROOT_FILE) == files[ROOT_FILE]
    else:
        is_ours = key == files[ROOT_KEY_FILE] or not (key or (folder / STATE_FILE).exists())
    if not is_ours:
        raise InputError(
            f"{folder} already holds another network or a delegate; give another --dir"
        )
    if (folder / STATE_FILE).exists():
        return Inventory(folder).keys.has_passphrase  # A damaged one is reported.
    return True


def restore(files: dict[str, bytes], folder: Path) -> bool:
    """Returns whether it has written anything. What a folder knows may be newer, and is kept."""
    if not is_restorable(files, folder):
        return False
    if (folder / STATE_FILE).exists():
        write_private(folder / ROOT_KEY_FILE, files[ROOT_KEY_FILE], for_folder_owner=True)
        return True
    state = msgspec.json.decode(files[STATE_FILE], type=State)
    state = msgspec.structs.replace(state, restored=True, knew_key_is_whole=False)
    files = files | {STATE_FILE: msgspec.json.encode(state)}
    for name in _FILES:
        if name in files:
            write_private(folder / name, files[name])
    note_backup(Inventory(folder))
    return True


def _read_part(path: Path, backup: Backup) -> tuple[int, bytes]:
    line = " ".join(read_text(path).lower().split())
    if (part := _PART.fullmatch(line)) is None:
        raise InputError(f"{path} is not a part of a meshkey backup")
    if _checksum(line[:-5]) != part[4] or not int(part[2]):
        raise InputError(f"{path} has a wrong digit in it")
    if part[1] != backup.id:
        raise InputError(f"{path} is a part of another backup")
    return int(part[2]), bytes.fromhex(part[3])


def _checksum(line: str) -> str:
    """Parts are kept on paper too, and typed back in."""
    return hashlib.sha256(line.encode()).hexdigest()[:4]
