"""The controller's folder: its keys, its routers and the newest manifest."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Self

import msgspec

from ...crypto import identity
from ...host.bundle import BOOTSTRAP_FILE, ROOT_FILE
from ...host.errors import InputError, OperationError
from ...host.files import write_private
from ...host.locks import locked
from ...protocol.errors import Refused
from ...protocol.stored import Damaged, decode_stored
from ...protocol.trust import Role, read_manifest, role_of
from ...protocol.wire import envelope
from ...protocol.wire.charter import Charter
from ...protocol.wire.manifest import Core, Manifest, Peer, Schedule, SignedManifest
from .keys import DELEGATE_KEY_FILE, ROOT_KEY_FILE, Keys, reading
from .state import MAX_STATE_BYTES, NO_KEY, STATE_FILE, Former, State, alias_of

MAX_DEFAULT_GRACE_SECONDS = 30.0
# A command that only looks takes the lock for a moment, to store what it has learnt.
LOCK_SECONDS = 1.0


class Inventory:
    """All that the controller knows of one network. Each change is stored as it is made."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.is_tentative = folder, False
        self.on_stored: Callable[[], None] = lambda: None
        self.note: Callable[[str, Iterable[str]], None] = lambda did, routers: None
        """Puts in the log what a command does to routers, where that leaves no trace here."""
        if not (folder / STATE_FILE).exists() and (folder / DELEGATE_KEY_FILE).exists():
            raise InputError(
                f"{folder} holds only a delegate's key: copy in the files that `meshkey delegate "
                "--request` has written for it"
            )
        if not (folder / STATE_FILE).exists():
            raise InputError(f"{folder} holds no network: run `meshkey init`, or give --dir")
        with reading(folder / ROOT_FILE) as pem:
            self.root = identity.Root(identity.certificate_from_pem(pem))
        self.keys = Keys(folder, self.root)
        with reading(folder / STATE_FILE, MAX_STATE_BYTES) as data:
            self.state = decode_stored(data, State)
            self.manifest = self._stored_manifest()
        self.author: str | None = None
        """Who has made what is being stored just now, if that was not this command."""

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
        if (folder / STATE_FILE).exists() or (folder / ROOT_KEY_FILE).exists():
            raise InputError(f"{folder} already holds a network; give another --dir")
        authority = identity.Authority.create()
        write_private(folder / ROOT_FILE, identity.certificate_to_pem(authority.root.certificate))
        write_private(folder / BOOTSTRAP_FILE, bootstrap_key + b"\n")
        write_private(folder / ROOT_KEY_FILE, identity.key_to_pem(authority.key))
        write_private(folder / STATE_FILE, msgspec.json.encode(State(schedule=schedule)))
        return cls(folder)

    @classmethod
    @contextlib.contextmanager
    def changing(cls, folder: Path) -> Iterator[Self]:
        """One command at a time, so that no two sign manifests of one version."""
        cls(folder)  # a mistyped folder is reported before the lock would make it
        with locked(folder, "meshkey command", LOCK_SECONDS):
            yield cls(folder)

    @property
    def authority(self) -> identity.Authority:
        """It asks for the passphrase, if there is one."""
        return self.keys.authority()

    @property
    def charter(self) -> Charter:
        return self.manifest.body.charter if self.manifest else Charter()

    @property
    def undo(self) -> tuple[str, ...]:
        """The cores to return to, while a tender's revocation is unfinished."""
        return self.state.undo or self.charter.undo

    @property
    def roots_cores(self) -> tuple[str, ...]:
        """Where the root last put the cores."""
        signed = self.manifest.by_root.body.core_names if self.manifest else ()
        return self.charter.placed or tuple(signed)

    @property
    def speaks_as_root(self) -> bool:
        return self.keys.is_root

    @contextlib.contextmanager
    def speaker(self) -> Iterator[identity.Identity]:
        """Who this command is to the routers."""
        if self.speaks_as_root:
            yield self.authority.operator()
        else:
            with self.keys.as_delegate() as delegate:
                yield delegate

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

    def old_keys(self, name: str) -> tuple[str, ...]:
        """The aliases of the keys that this router had before it was replaced."""
        return tuple(alias for alias, each in self.state.former.items() if each == Former(name))

    @property
    def lost_track_of(self) -> dict[str, str]:
        """Routers that were replaced since this folder's backup, each with an alias of its own."""
        state = self.state
        former = (item for item in state.former.items() if not item[1].retired)
        return {
            f.name: alias for alias, f in former if f.name not in {*state.routers, *state.revoked}
        }

    @property
    def default_grace(self) -> float:
        return min(self.state.schedule.lead, MAX_DEFAULT_GRACE_SECONDS)

    def core(self, name: str) -> Core:
        router = self.state.routers[name]
        return Core(Peer(name, router.host, router.port), router.public_key)

    def update(self, **changes: object) -> None:
        self._change(msgspec.structs.replace(self.state, **changes), self.manifest)

    def adopt(self, manifest: SignedManifest, **changes: object) -> None:
        changes |= {"manifest": manifest.payload, "schedule": manifest.body.generation.schedule}
        self._change(msgspec.structs.replace(self.state, **changes), manifest)
        self._erase_bootstrap_key()

    @contextlib.contextmanager
    def tentative(self) -> Iterator[Callable[[], None]]:
        """Changes stay in memory until what this yields is called, as once a plan is approved."""
        before, self.is_tentative = (self.state, self.manifest), True

        def commit() -> None:
            if self.is_tentative:
                self._store(self.state)
                self.is_tentative = False
                self.on_stored()

        try:
            yield commit
        finally:
            if self.is_tentative:
                (self.state, self.manifest), self.is_tentative = before, False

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

    def give_up_delegate(self, name: str) -> str:
        """Set out to revoke a delegate's key. Returns the key's alias."""
        state, delegate = self.state, self.state.delegates[name]
        alias, has_tended = (
            alias_of(name, delegate.public_key),
            delegate.public_key in self.charter.tenders,
        )
        self.update(
            delegates={n: each for n, each in state.delegates.items() if n != name},
            revoked=state.revoked | {alias: delegate.public_key},
            former=state.former | {alias: Former(name, retired=True, delegate=True)},
            undo=self.undo or (self.roots_cores if has_tended else ()),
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

    def _change(self, state: State, manifest: SignedManifest | None) -> None:
        stores = state != self.state and not self.is_tentative
        if stores:
            self._store(state)
        self.state, self.manifest = state, manifest
        if stores:
            self.on_stored()


class InventoryCopy(Inventory):
    """An inventory whose changes stay in memory, for commands that only look and for dry runs.

    It does not keep a command from sending. That is decided by which operation is called.
    """

    @property
    def speaks_as_root(self) -> bool:
        """Looking asks for no passphrase, if the folder has a delegate of its own."""
        own = self.keys.delegate
        can_look = own is not None and own.public_key not in self.state.revoked.values()
        return self.keys.is_root and not (self.keys.is_locked and can_look)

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
