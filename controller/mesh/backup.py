"""The controller's folder in one encrypted file, whose key is split among several people.

The file is JSON, and its `box` is AES-128-GCM under a key used for nothing else. Each of
`backup_parts.py` holds a Shamir share of that key.
"""

import secrets
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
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
from ...host.files import read_bytes, write_private
from ...protocol.stored import Damaged, NewerFormat, Stored, decode_stored
from .backup_age import note_backup
from .backup_parts import MAX_PARTS, Part, read_parts
from .inventory import Inventory
from .keys import ROOT_KEY_FILE
from .log import LOG_FILE, OLDER_LOG_FILE
from .state import MAX_STATE_BYTES, STATE_FILE, State

# Among many false parts, the choices of true ones are too many to try them all.
SEARCH_SECONDS = 10.0
# The state comes last: a folder counts as a network once that file is there.
_FILES = (ROOT_FILE, ROOT_KEY_FILE, BOOTSTRAP_FILE, OLDER_LOG_FILE, LOG_FILE, STATE_FILE)
_PURPOSE = b"meshkey/1/backup"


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
        write_private(part, f"{Part(backup.id, number, share).line()}\n".encode())
    write_private(to.file, msgspec.json.encode(backup))
    note_backup(inventory)


class Opening:
    """A backup, and the parts that have been given for it so far."""

    def __init__(self, path: Path) -> None:
        data = read_bytes(path, 2 * MAX_STATE_BYTES)
        try:
            self.backup = decode_stored(data, Backup)
        except NewerFormat as error:
            raise InputError(f"{path} has format {error.found}: upgrade meshkey") from None
        except Damaged:
            raise InputError(f"{path} is not a meshkey backup, or is cut off") from None
        self.faults: list[str] = []
        """One for each part that is of no use."""
        self._path = path
        self._sources: dict[Part, str] = {}
        self._gave_up = False

    @property
    def missing(self) -> int:
        return max(self.backup.needed - len({each.number for each in self._sources}), 0)

    def add(self, parts: Sequence[Part], source: str) -> bool:
        """Returns whether any of them is new."""
        new = dict.fromkeys((each for each in parts if each not in self._sources), source)
        self._sources |= new
        return bool(new)

    def add_files(self, paths: Sequence[Path]) -> None:
        for path in paths:
            try:
                self.add(read_parts(path, self.backup.id, self.faults), str(path))
            except InputError as error:
                self.faults.append(error.message)

    def try_to_open(self) -> dict[str, bytes] | None:
        """A part may pass its checksum and yet be false. Only the backup itself can tell."""
        deadline = time.monotonic() + SEARCH_SECONDS
        for chosen in self._choices():
            self._gave_up = time.monotonic() > deadline
            if self._gave_up:
                break
            if len({each.number for each in chosen}) < len(chosen):
                continue
            key = _key_of(chosen)
            try:
                content = AESGCM(key).decrypt(self.backup.nonce, self.backup.box, _PURPOSE)
            except InvalidTag:
                continue
            self._name_false_parts(chosen, key)
            return msgspec.json.decode(content, type=dict[str, bytes])
        return None

    def failure(self) -> InputError:
        needed = self.backup.needed
        cause = f"{self._path} needs {needed} different parts, and got {needed - self.missing}"
        if self._gave_up:
            cause = f"no choice of these parts opened {self._path} in time; give fewer at once"
        elif not self.missing:
            cause = f"{self._path} is damaged, or a part is false: its parts do not open it"
        return InputError("; ".join([*self.faults, cause]))

    def _choices(self) -> Iterator[list[Part]]:
        """Those that need the fewest spare parts come first. A file with many parts comes last."""
        held, needed = Counter(self._sources.values()), self.backup.needed
        parts = sorted(self._sources, key=lambda each: held[self._sources[each]])
        for last in range(needed - 1, len(parts)):
            for others in combinations(parts[:last], needed - 1):
                yield [*others, parts[last]]

    def _name_false_parts(self, chosen: list[Part], key: bytes) -> None:
        named: set[str] = set()
        for part, source in self._sources.items():
            if part not in chosen and source not in named:
                others = [each for each in chosen if each.number != part.number][: len(chosen) - 1]
                if _key_of([*others, part]) != key:
                    named.add(source)
                    self.faults.append(
                        f"part {part.number} in {source} disagrees with those that open the backup"
                    )


def _key_of(parts: Sequence[Part]) -> bytes:
    return Shamir.combine([(each.number, each.share) for each in parts])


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
