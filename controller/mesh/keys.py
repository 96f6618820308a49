"""The keys in a controller's folder: the root's, a delegate's, or both.

The root's folder has a delegate of its own once its key has a passphrase, so that looking needs
none.
"""

import contextlib
import secrets
import ssl
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec import Meta

from ...crypto import identity
from ...crypto.errors import Invalid
from ...crypto.identity import DELEGATE_NAMES, Identity, Root, Subject
from ...crypto.passphrase import is_protected
from ...host.bundle import ROOT_FILE
from ...host.errors import InputError, OperationError
from ...host.files import read_bytes
from ...host.locks import first_free
from ...host.mqtt.sockets import tls_context
from ...host.passphrases import PASSPHRASES
from ...protocol.errors import Refused
from ...protocol.stored import Damaged, NewerFormat, Stored, decode_stored
from ...protocol.wire.fields import Name

ROOT_KEY_FILE = "operator.key"
DELEGATE_KEY_FILE, DELEGATE_FILE = "delegate.key", "delegate.json"
MAY_BE_REVOKED = "This delegate may be revoked, which it is not told."


class Grant(Stored, frozen=True):
    """The contents of delegate.json: all that the root has signed for one delegate."""

    name: Name
    certificates: Annotated[tuple[bytes, ...], Meta(min_length=1, max_length=DELEGATE_NAMES)]
    standing_inquiries: Annotated[tuple[bytes, ...], Meta(min_length=2, max_length=2)]
    """For routers that know no delegates: one for the manifest, and one for the links."""


_opened: dict[bytes, Ed25519PrivateKey] = {}
"""Root keys by their files' contents, so that a command asks for a passphrase only once."""


def _open(pem: bytes, path: Path) -> Ed25519PrivateKey:
    if not is_protected(pem):
        return identity.key_from_pem(pem)
    for each in () if pem in _opened else PASSPHRASES.ask(path):
        with contextlib.suppress(Invalid):
            _opened[pem] = identity.key_from_pem(pem, each)
            break
    if pem not in _opened:
        raise InputError(
            f"that is not the passphrase of {path}. If it is forgotten, `meshkey restore` gets the "
            "key from a backup"
        )
    return _opened[pem]


class Keys:
    """Signs as the root or as the delegate. It reads the root key only when that is needed."""

    def __init__(self, folder: Path, root: Root) -> None:
        self._folder, self._root = folder, root
        self.grant: Grant | None = None
        self.delegate: Subject | None = None
        self._root_pem: bytes | None = None
        if (folder / DELEGATE_FILE).exists():
            with reading(folder / DELEGATE_FILE) as data:
                self.grant = decode_stored(data, Grant)
                self.delegate = root.check(self.grant.certificates[0])
        if (folder / ROOT_KEY_FILE).exists() or self.grant is None:
            with reading(folder / ROOT_KEY_FILE) as self._root_pem:
                if not is_protected(self._root_pem):
                    self.authority()

    @property
    def is_root(self) -> bool:
        return self._root_pem is not None

    @property
    def may_tend(self) -> bool:
        return self.is_root or (self.delegate is not None and self.delegate.power == "tend")

    @property
    def has_passphrase(self) -> bool:
        return self._root_pem is not None and is_protected(self._root_pem)

    @property
    def is_locked(self) -> bool:
        """Whether the root key is missing, or would have to be asked for."""
        return not self.is_root or (self.has_passphrase and self._root_pem not in _opened)

    def check_root(self, *, or_tender: bool = False) -> None:
        if not (self.may_tend if or_tender else self.is_root):
            whose = "the root key, or a delegate that may tend" if or_tender else "the root key"
            assert self.grant and self.delegate
            raise OperationError(
                f"{self._folder} is the folder of the delegate {self.grant.name}, which may only "
                f"{self.delegate.power}. This takes {whose}: give its folder as --dir"
            )

    def authority(self) -> identity.Authority:
        self.check_root()
        assert self._root_pem is not None
        key = _open(self._root_pem, self._folder / ROOT_KEY_FILE)
        return identity.Authority(key, self._root)

    @contextlib.contextmanager
    def as_delegate(self) -> Iterator[Identity]:
        """Under a name that no other running command has, since brokers would evict that one."""
        assert self.grant is not None
        with first_free(self._folder, len(self.grant.certificates)) as number:
            with reading(self._folder / DELEGATE_KEY_FILE) as pem:
                key = identity.key_from_pem(pem)
                speaker = self._root.identity(key, self.grant.certificates[number])
            yield speaker

    def tls(self, speaker: Identity) -> ssl.SSLContext:
        """OpenSSL reads keys only from files, so this one gets there under a one-time password."""
        password = secrets.token_hex(32).encode()
        with tempfile.NamedTemporaryFile(buffering=0) as file:
            file.write(identity.certificate_to_pem(speaker.certificate))
            file.write(identity.key_to_pem(speaker.key, password))
            both = Path(file.name)
            return tls_context(self._folder / ROOT_FILE, both, both, password=password)


@contextlib.contextmanager
def reading(path: Path, limit: int = 1 << 20) -> Iterator[bytes]:
    """A file of the folder. What goes wrong with its contents becomes an error that names it."""
    try:
        yield read_bytes(path, limit)
    except NewerFormat as error:
        raise InputError(f"{path} has format {error.found}: upgrade meshkey") from None
    except (Invalid, Refused, Damaged) as error:
        raise InputError(f"{path} is damaged: {error}") from None
