"""The controller's folder: the operator's key, the inventory of routers, the newest manifest."""

import contextlib
import ssl
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Self

import msgspec

from ...agent.config import BOOTSTRAP_FILE, ROOT_FILE
from ...agent.errors import InputError
from ...agent.files import read_bytes, write_private
from ...agent.state import locked
from ...crypto import identity
from ...crypto.errors import Invalid
from ...protocol.errors import Refused
from ...protocol.fields import Bytes32, Count, Host, Name, Port, Time
from ...protocol.manifest import Core, Peer, Schedule, SignedManifest, newest_of
from ...protocol.mqtt_socket import tls_context
from ...protocol.stored import Damaged, NewerFormat, Stored, decode_stored

KEY_FILE = "operator.key"
STATE_FILE = "controller.json"
MAX_STATE_BYTES = 64 << 20
MAX_DEFAULT_GRACE_SECONDS = 30.0
# For a router that is revoked by name alone, since this folder never saw its key.
_NO_KEY = bytes(32)


class Enrolled(msgspec.Struct, frozen=True):
    host: Host
    port: Port
    public_key: Bytes32
    tamper_resistant: bool = False
    no_core: bool = False
    site: str = ""
    entry: bool = False
    """The controller reaches it without crossing a radio link of the mesh."""


class MeshDefaults(msgspec.Struct, frozen=True):
    """What `adopt` last set up, and gives the next router too."""

    backend: str
    mesh_id: bytes = b""
    channel: str | None = None
    country: str | None = None
    network: str | None = None
    gateway: str | None = None


class Limits(msgspec.Struct, frozen=True):
    survive: Count = 0
    max_moves: Count | None = None
    time_limit: Time = 60.0


class State(Stored, frozen=True):
    schedule: Schedule
    routers: dict[Name, Enrolled] = msgspec.field(default_factory=dict)
    manifest: bytes = b""
    retiring: tuple[Name, ...] = ()
    """Routers that may hold a share of the service key which the manifest does not give them."""
    revoked: dict[Name, Bytes32] = msgspec.field(default_factory=dict)
    """With their public keys. A name is here before it is in a manifest."""
    knew_key: tuple[Name, ...] = ()
    """Routers that have held the present service key whole, as the core of a (1,1) service."""
    limits: Limits = Limits()
    restored: bool = False
    """From a backup, and not yet brought up to date by the routers."""
    mesh: MeshDefaults | None = None
    verdict: bytes = b""
    """Of the last cutover that was confirmed. It is here before any router has it."""


class Office:
    """With `dry_run`, changes stay in memory."""

    def __init__(self, folder: Path, *, dry_run: bool = False) -> None:
        self.folder, self.dry_run = folder, dry_run
        if not (folder / STATE_FILE).exists():
            raise InputError(f"{folder} holds no network: run `meshkey init`, or give --dir")
        path = folder / ROOT_FILE
        try:
            self.root = identity.Root(identity.certificate_from_pem(read_bytes(path)))
            key = identity.key_from_pem(read_bytes(path := folder / KEY_FILE))
            self.authority = identity.Authority(key, self.root)
            data = read_bytes(path := folder / STATE_FILE, MAX_STATE_BYTES)
            self.state = decode_stored(data, State)
            stored = self.state.manifest
            self.manifest = SignedManifest.read(self.root, stored) if stored else None
        except NewerFormat as error:
            raise InputError(f"{path} has format {error.found}: upgrade meshkey") from None
        except (Invalid, Refused, Damaged) as error:
            raise InputError(f"{path} is damaged: {error}") from None

    @classmethod
    def create(cls, folder: Path, schedule: Schedule, bootstrap_key: bytes) -> Self:
        if (folder / STATE_FILE).exists() or (folder / KEY_FILE).exists():
            raise InputError(f"{folder} already holds a network; give another --dir")
        authority = identity.Authority.create()
        write_private(folder / ROOT_FILE, identity.certificate_to_pem(authority.root.certificate))
        write_private(folder / BOOTSTRAP_FILE, bootstrap_key + b"\n")
        write_private(folder / KEY_FILE, identity.key_to_pem(authority.key))
        write_private(folder / STATE_FILE, msgspec.json.encode(State(schedule=schedule)))
        return cls(folder)

    @classmethod
    @contextlib.contextmanager
    def changing(cls, folder: Path, *, dry_run: bool = False) -> Iterator[Self]:
        """One command at a time, so that no two sign manifests of one version."""
        cls(folder)  # a mistyped folder is reported before the lock would make it
        with locked(folder, "meshkey command"):
            yield cls(folder, dry_run=dry_run)

    @property
    def peers(self) -> list[Peer]:
        names = self.state.routers.keys() - self.state.revoked.keys()
        return [self.core(name).peer for name in sorted(names)]

    @property
    def exposed_to(self) -> set[str]:
        """Revoked routers that may hold a share of the present service key."""
        cores = self.manifest.body.core_names if self.manifest else []
        return {*cores, *self.state.retiring, *self.state.knew_key} & set(self.state.revoked)

    @property
    def unrevoked(self) -> set[str]:
        """Routers that we have set out to revoke, and that the manifest does not name yet."""
        return {n for n in self.state.revoked if not (self.manifest and self.manifest.revokes(n))}

    @property
    def default_grace(self) -> float:
        return min(self.state.schedule.lead, MAX_DEFAULT_GRACE_SECONDS)

    def core(self, name: str) -> Core:
        router = self.state.routers[name]
        return Core(Peer(name, router.host, router.port), router.public_key)

    def tls(self, operator: identity.Identity) -> ssl.SSLContext:
        with tempfile.NamedTemporaryFile(buffering=0) as certificate:
            certificate.write(identity.certificate_to_pem(operator.certificate))
            folder = self.folder
            return tls_context(folder / ROOT_FILE, Path(certificate.name), folder / KEY_FILE)

    def update(self, **changes: object) -> None:
        state = msgspec.structs.replace(self.state, **changes)
        if state != self.state and not self.dry_run:
            # `meshkey watch` runs as the folder's user, and must read what root has changed.
            data = msgspec.json.format(msgspec.json.encode(state))
            write_private(self.folder / STATE_FILE, data, for_folder_owner=True)
        self.state = state

    def adopt(self, manifest: SignedManifest, **changes: object) -> None:
        self.update(manifest=manifest.payload, **changes)
        self.manifest = manifest
        if not self.dry_run:
            (self.folder / BOOTSTRAP_FILE).unlink(missing_ok=True)

    def revoke(self, names: Iterable[str]) -> None:
        routers = self.state.routers
        keys = {name: routers[name].public_key if name in routers else _NO_KEY for name in names}
        self.update(revoked=keys | self.state.revoked)

    def learn(self, manifests: Sequence[SignedManifest]) -> None:
        """Take in what we signed elsewhere, or after the backup that this folder comes from."""
        known = self.manifest.body.version if self.manifest else 0
        revoked = {each.name: each.public_key for m in manifests for each in m.body.revoked}
        self.update(revoked=revoked | self.state.revoked)
        newest = newest_of(manifests)
        if newest is None or newest.body.version <= known:
            return
        routers = dict(self.state.routers)
        for core in newest.body.cores:
            name, host, port = msgspec.structs.astuple(core.peer)
            entry = routers.get(name, Enrolled(host, port, core.public_key))
            routers[name] = msgspec.structs.replace(
                entry, host=host, port=port, public_key=core.public_key
            )
        # We did not see the cores change, so any router may have been one and kept its share.
        others = routers.keys() - self.state.revoked.keys() - set(newest.body.core_names)
        central = newest.body.core_names if newest.body.threshold == 1 else []
        knew_key = {*self.state.knew_key, *central}
        self.adopt(
            newest,
            routers=routers,
            retiring=tuple(sorted(others)),
            knew_key=tuple(sorted(knew_key)),
        )
