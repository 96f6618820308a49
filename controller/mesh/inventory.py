"""The controller's folder: the operator's key, the inventory of routers, the newest manifest."""

import contextlib
import ssl
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal, Self

import msgspec

from ...crypto import identity
from ...crypto.errors import Invalid
from ...host.bundle import BOOTSTRAP_FILE, ROOT_FILE
from ...host.errors import InputError, OperationError
from ...host.files import read_bytes, write_private
from ...host.locks import locked
from ...host.mqtt.sockets import tls_context
from ...protocol.errors import Refused
from ...protocol.stored import Damaged, NewerFormat, Stored, decode_stored
from ...protocol.trust import Role, read_manifest, role_of
from ...protocol.wire import envelope
from ...protocol.wire.fields import Bytes32, Count, Host, Name, Port, Time
from ...protocol.wire.manifest import Core, Manifest, Peer, Schedule, SignedManifest, newest_of

KEY_FILE = "operator.key"
STATE_FILE = "controller.json"
MAX_STATE_BYTES = 64 << 20
MAX_DEFAULT_GRACE_SECONDS = 30.0
# For a router that is revoked by name alone, since this folder never saw its key.
NO_KEY = bytes(32)

Axis = Literal["lat", "lon", "x", "y"]
Place = dict[Axis, float]


class Enrolled(msgspec.Struct, frozen=True):
    """A router's line in the inventory: where it is, its key, and the operator's marks."""

    host: Host
    port: Port
    public_key: Bytes32
    tamper_resistant: bool = False
    no_core: bool = False
    site: str = ""
    entry: bool = False
    """The controller reaches it without crossing a radio link of the mesh."""
    lied: str = ""
    """The lie that the controller has caught it at in a ceremony. It is made a core no more."""
    position: Place = msgspec.field(default_factory=dict)
    """In degrees, or in metres if it comes from a map that has those."""


class Former(msgspec.Struct, frozen=True):
    """A key that a router no longer uses. It is revoked under an alias, so the name stays free."""

    name: Name
    retired: bool = False
    """The router has confirmed erasing all that it held, so nothing needs to be kept from it."""


class MeshDefaults(msgspec.Struct, frozen=True):
    """What `adopt` last set up, and gives the next router too."""

    backend: str
    mesh_id: bytes = b""
    channel: str | None = None
    country: str | None = None
    network: str | None = None
    gateway: str | None = None


class Limits(msgspec.Struct, frozen=True):
    """What `meshkey limits` sets for the planner."""

    survive: Count = 0
    max_moves: Count | None = None
    time_limit: Time = 60.0


class State(Stored, frozen=True):
    """The contents of controller.json."""

    schedule: Schedule
    routers: dict[Name, Enrolled] = msgspec.field(default_factory=dict)
    manifest: bytes = b""
    retiring: tuple[Name, ...] = ()
    """Routers that may hold a share of the service key which the manifest does not give them."""
    revoked: dict[Name, Bytes32] = msgspec.field(default_factory=dict)
    """With their public keys. A name is here before it is in a manifest."""
    knew_key: tuple[Name, ...] = ()
    """Routers that were ever dealt a piece of the present service key, erased since or not."""
    limits: Limits = Limits()
    restored: bool = False
    """From a backup, and not yet brought up to date by the routers."""
    mesh: MeshDefaults | None = None
    verdict: bytes = b""
    """Of the last cutover that was confirmed. It is here before any router has it."""
    knew_key_is_whole: bool = False
    """False if this folder may have missed a ceremony, or the first release has written to it."""
    former: dict[Name, Former] = msgspec.field(default_factory=dict)
    """By alias. Each alias is in `routers` and `revoked` too."""


def alias_of(name: str, public_key: bytes) -> str:
    """Every release refuses a key that a manifest revokes, under whatever name that lists it."""
    return f"{name[:44]}.was.{public_key[:7].hex()}"


class Inventory:
    """All that the controller knows of one network. Each change is stored as it is made."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._tentative = folder, False
        self.on_stored: Callable[[], None] = lambda: None
        self.note: Callable[[str, Iterable[str]], None] = lambda did, routers: None
        """Puts in the log what a command does to routers, where that leaves no trace here."""
        if not (folder / STATE_FILE).exists():
            raise InputError(f"{folder} holds no network: run `meshkey init`, or give --dir")
        path = folder / ROOT_FILE
        try:
            self.root = identity.Root(identity.certificate_from_pem(read_bytes(path)))
            key = identity.key_from_pem(read_bytes(path := folder / KEY_FILE))
            self.authority = identity.Authority(key, self.root)
            data = read_bytes(path := folder / STATE_FILE, MAX_STATE_BYTES)
            self.state = decode_stored(data, State)
            self.manifest = self._stored_manifest()
        except NewerFormat as error:
            raise InputError(f"{path} has format {error.found}: upgrade meshkey") from None
        except (Invalid, Refused, Damaged) as error:
            raise InputError(f"{path} is damaged: {error}") from None

    def _stored_manifest(self) -> SignedManifest | None:
        """The first release could sign one that nobody can read. The routers have the last."""
        if not (stored := self.state.manifest):
            return None
        try:
            return read_manifest(self.root, stored)
        except Refused:
            if role_of(self.root, envelope.authenticate(self.root, stored)[0]) is not Role.OPERATOR:
                raise
            return None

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
    def changing(cls, folder: Path) -> Iterator[Self]:
        """One command at a time, so that no two sign manifests of one version."""
        cls(folder)  # a mistyped folder is reported before the lock would make it
        with locked(folder, "meshkey command"):
            yield cls(folder)

    @property
    def peers(self) -> list[Peer]:
        names = self.state.routers.keys() - self.state.revoked.keys()
        return [self.core(name).peer for name in sorted(names)]

    @property
    def liars(self) -> set[str]:
        return {name for name, router in self.state.routers.items() if router.lied}

    @property
    def dealt_to(self) -> set[str]:
        """Routers that may hold a share of the present service key."""
        cores = map(self._known_as, self.manifest.body.cores if self.manifest else ())
        return {*cores, *self.state.retiring, *self.state.knew_key}

    @property
    def exposed_to(self) -> set[str]:
        """Those of them that are revoked."""
        return self.dealt_to & set(self.state.revoked)

    @property
    def perhaps_exposed_to(self) -> set[str]:
        """Revoked routers of which no record says that they were never dealt a piece."""
        if self.state.knew_key_is_whole or self.manifest is None:
            return set()
        return (self.unrevoked | _revoked_in_doubt(self.manifest.body)) - self.retired

    @property
    def unrevoked(self) -> set[str]:
        """Routers that we have set out to revoke, and that the manifest does not name yet."""
        return {n for n in self.state.revoked if not (self.manifest and self.manifest.revokes(n))}

    @property
    def retired(self) -> set[str]:
        """The aliases of keys that were given up freely."""
        return {alias for alias, each in self.state.former.items() if each.retired}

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
        self._change(msgspec.structs.replace(self.state, **changes), self.manifest)

    def adopt(self, manifest: SignedManifest, **changes: object) -> None:
        changes |= {"manifest": manifest.payload, "schedule": manifest.body.generation.schedule}
        self._change(msgspec.structs.replace(self.state, **changes), manifest)
        self._erase_bootstrap_key()

    @contextlib.contextmanager
    def tentative(self) -> Iterator[Callable[[], None]]:
        """Changes stay in memory until what this yields is called, as once a plan is approved."""
        before, self._tentative = (self.state, self.manifest), True

        def commit() -> None:
            if self._tentative:
                self._store(self.state)
                self._tentative = False
                self.on_stored()

        try:
            yield commit
        finally:
            if self._tentative:
                (self.state, self.manifest), self._tentative = before, False

    def give_up_key(self, name: str, *, retired: bool = False, new_key: bytes = b"") -> str:
        """Set out to revoke a router's key, but not its name. Returns the key's alias."""
        state, old = self.state, self.state.routers[name]
        alias = alias_of(name, old.public_key)
        routers = {n: each for n, each in state.routers.items() if n != name} | {alias: old}
        if new_key:
            routers[name] = msgspec.structs.replace(old, public_key=new_key, lied="")

        def renamed(names: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(alias if n == name else n for n in names if not (retired and n == name))

        self.update(
            routers=routers,
            revoked=state.revoked | {alias: old.public_key},
            former=state.former | {alias: Former(name, retired)},
            knew_key=renamed(state.knew_key),
            retiring=renamed(state.retiring),
        )
        return alias

    def revoke(self, names: Iterable[str], found: Mapping[str, bytes] = {}) -> None:
        """`found` has the keys of routers that this folder never enrolled."""
        self.update(revoked=self.state.revoked | self.keys_of([*names, *found], found))

    def keys_of(self, names: Iterable[str], found: Mapping[str, bytes] = {}) -> dict[str, bytes]:
        """The public keys to bar, with `NO_KEY` for one that is not known."""
        known = {name: each.public_key for name, each in self.state.routers.items()}
        known |= {name: key for name, key in self.state.revoked.items() if key != NO_KEY}
        return {name: known.get(name) or found.get(name, NO_KEY) for name in names}

    def learn(self, manifests: Sequence[SignedManifest]) -> None:
        """Take in what we signed elsewhere, or after the backup that this folder comes from."""
        self._learn_revocations(manifests)
        newest = newest_of(manifests)
        if newest is None or (self.manifest and newest.body.version <= self.manifest.body.version):
            return
        routers, barred = dict(self.state.routers), set(self.state.revoked.values())
        for core in newest.body.cores:
            name, host, port = msgspec.structs.astuple(core.peer)
            if core.public_key not in barred or name in self.state.revoked:
                entry = routers.get(name, Enrolled(host, port, core.public_key))
                routers[name] = msgspec.structs.replace(
                    entry, host=host, port=port, public_key=core.public_key
                )
        # We did not see the cores change, so any router may have been one and kept its share.
        others = routers.keys() - self.state.revoked.keys() - set(newest.body.core_names)
        self.adopt(newest, routers=routers, retiring=tuple(sorted(others)), knew_key_is_whole=False)

    def _known_as(self, core: Core) -> str:
        alias = alias_of(core.peer.name, core.public_key)
        return alias if alias in self.state.revoked else core.peer.name

    def _store(self, state: State) -> None:
        data = msgspec.json.format(msgspec.json.encode(state))
        try:
            decode_stored(data, State)
        except Damaged as error:
            raise OperationError(f"not stored, as it could not be read back: {error}") from None
        # `meshkey watch` runs as the folder's user, and must read what root has changed.
        write_private(self.folder / STATE_FILE, data, for_folder_owner=True)

    def _erase_bootstrap_key(self) -> None:
        (self.folder / BOOTSTRAP_FILE).unlink(missing_ok=True)

    def _learn_revocations(self, manifests: Sequence[SignedManifest]) -> None:
        listed = {each.name: each for signed in manifests for each in signed.body.revoked}
        revoked = {name: each.public_key for name, each in listed.items()}
        given_up = []
        for name, router in self.state.routers.items():
            if any(signed.revokes(name) for signed in manifests):
                revoked.setdefault(name, router.public_key)
            elif name not in self.state.revoked and any(
                signed.revokes(name, router.public_key) for signed in manifests
            ):
                given_up.append(name)
        for name in given_up:  # Its old key must not pass for it, or it could be made a core.
            alias = listed.get(alias_of(name, self.state.routers[name].public_key))
            self.give_up_key(name, retired=alias is not None and not alias.generation)
        ours = {name: key for name, key in self.state.revoked.items() if key != NO_KEY}
        self.update(revoked=self.state.revoked | revoked | ours)

    def _change(self, state: State, manifest: SignedManifest | None) -> None:
        stores = state != self.state and not self._tentative
        if stores:
            self._store(state)
        self.state, self.manifest = state, manifest
        if stores:
            self.on_stored()


class InventoryCopy(Inventory):
    """An inventory whose changes stay in memory, for commands that only look and for dry runs.

    It does not keep a command from sending. That is decided by which operation is called.
    """

    def _store(self, state: State) -> None:
        pass

    def _erase_bootstrap_key(self) -> None:
        pass


def _revoked_in_doubt(manifest: Manifest) -> set[str]:
    """Those revoked since the service key was made, unless the signer has cleared them."""
    if manifest.clean_from:
        return set()
    key = manifest.generation.service_key
    made = max(
        (each.number + 1 for each in manifest.generations if each.service_key != key), default=0
    )
    return {each.name for each in manifest.revoked if each.generation > made}
