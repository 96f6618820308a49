"""Taking in what was signed elsewhere: by a delegate, by the root, or since this backup."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import msgspec

from ...protocol.wire.charter import Charter
from ...protocol.wire.manifest import SignedManifest, newest_of
from .charters import read_directory
from .inventory import Inventory
from .state import NO_KEY, Enrolled, Former, State, alias_of

ROOT = "the operator"


def learn(inventory: Inventory, manifests: Sequence[SignedManifest]) -> None:
    if drop_if_overtaken(inventory, manifests):
        return
    ours, newest = inventory.manifest, newest_of(manifests)
    if newest is None:
        return
    is_news = ours is None or newest.body.version > ours.body.version
    amends_ours = ours is not None and newest.by_root.payload == ours.by_root.payload
    authors = [*[ROOT] * (not amends_ours), *(f"delegate {name}" for name in newest.tenders)]
    if not (amends_ours or newest.amends) and ours and ours.body.charter.tenders:
        authors = [f"{ROOT}, perhaps after a delegate"]  # The root signs what they have done anew.
    with _by(inventory, " and ".join(authors) or ROOT):
        _learn_revocations(inventory, manifests)
        if is_news and (amends_ours or not inventory.keys.is_root):
            # Whoever signed it has seen to the erasure of old shares, or has made a fresh key.
            same_key = ours is not None and ours.body.commitments[0] == newest.body.commitments[0]
            state = inventory.state
            routers = state.routers if inventory.keys.is_root else _with_cores_of(newest, state)
            inventory.adopt(
                newest,
                routers=routers,
                retiring=state.retiring if same_key else (),
                # The root goes on counting every candidate, since a tender may deal to any.
                knew_key=state.knew_key if same_key or inventory.keys.is_root else (),
            )
        elif is_news:
            _learn_from_another_root(inventory, newest)
        if is_news:
            inventory.update(signed_on=None)
            _learn_delegates(inventory, newest.body.charter)


def drop_if_overtaken(inventory: Inventory, held: Sequence[SignedManifest]) -> bool:
    """Give up a manifest that no router has confirmed, if a tender has changed the service since.

    It would outrank the amendment, and so make the cores erase the only shares that they have. Its
    revocations stay in the inventory. It may yet turn up, and it may have had a fresh key, so the
    root owes one from now on.
    """
    ours, newest, base = inventory.manifest, newest_of(held), inventory.state.signed_on
    if not (ours and newest and newest.amends and base is not None):
        return False
    if not base < newest.body.version < ours.body.version:
        return False
    charter, undo = newest.body.charter, inventory.undo
    if not charter.tenders.keys().isdisjoint(inventory.state.revoked.values()):
        undo = undo or charter.placed or tuple(newest.amends.body.core_names)
    with _by(inventory, " and ".join(f"delegate {name}" for name in newest.tenders)):
        inventory.adopt(
            newest,
            signed_on=None,
            dropped_version=ours.body.version,
            undo=undo,
            knew_key_is_whole=False,
        )
    return True


def learn_directory(inventory: Inventory, pages: tuple[bytes, ...]) -> None:
    """A delegate takes the root's word. So does a restored root, but it drops no router."""
    theirs, state = read_directory(pages), inventory.state
    with _by(inventory, ROOT):
        if inventory.keys.is_root:
            inventory.update(
                routers=_merged(state.routers, theirs.routers),
                former=theirs.former | state.former,
                limits=theirs.limits,
                is_behind_directory=False,
            )
            return
        lies = {r.public_key: r.lied for r in state.routers.values() if r.lied}
        routers = {
            name: msgspec.structs.replace(each, lied=each.lied or lies.get(each.public_key, ""))
            for name, each in theirs.routers.items()
        }
        inventory.update(
            routers=routers,
            former=theirs.former,
            limits=theirs.limits,
            revoked=state.revoked
            | {alias: routers[alias].public_key for alias in theirs.former.keys() & routers},
            retiring=tuple(name for name in state.retiring if name in routers),
            directory=pages,
        )


def learn_successors(inventory: Inventory, keys: Mapping[str, bytes]) -> None:
    """Routers that were replaced since the backup get their lines back, with these keys."""
    routers, aliases = inventory.state.routers, inventory.lost_track_of
    lines = {n: msgspec.structs.replace(routers[aliases[n]], public_key=k) for n, k in keys.items()}
    with _by(inventory, ROOT):
        inventory.update(routers=routers | lines)


@contextlib.contextmanager
def _by(inventory: Inventory, author: str) -> Iterator[None]:
    """For the log."""
    inventory.author = author
    try:
        yield
    finally:
        inventory.author = None


def _merged(ours: Mapping[str, Enrolled], later: Mapping[str, Enrolled]) -> dict[str, Enrolled]:
    """A router that either keeps from being a core stays so, or a tender's thief could use it."""
    known = {each.public_key for each in ours.values()}
    routers = {n: r for n, r in later.items() if r.public_key not in known} | dict(ours)
    for name, mine in ours.items():
        if (new := later.get(name)) and new.public_key == mine.public_key:
            routers[name] = msgspec.structs.replace(
                new, no_core=new.no_core or mine.no_core, lied=new.lied or mine.lied
            )
    return routers


def _with_cores_of(newest: SignedManifest, state: State) -> dict[str, Enrolled]:
    """A core that is missing from the routers would be taken for dead."""
    routers, barred = dict(state.routers), set(state.revoked.values())
    for core in newest.body.cores:
        name, host, port = msgspec.structs.astuple(core.peer)
        if core.public_key not in barred or name in state.revoked:
            entry = routers.get(name, Enrolled(host, port, core.public_key))
            routers[name] = msgspec.structs.replace(
                entry, host=host, port=port, public_key=core.public_key
            )
    return routers


def _learn_from_another_root(inventory: Inventory, newest: SignedManifest) -> None:
    state = inventory.state
    routers = _with_cores_of(newest, state)
    is_behind = newest.body.charter.directory != inventory.charter.directory
    # We did not see the cores change, so any router may have been one and kept its share.
    others = routers.keys() - state.revoked.keys() - set(newest.body.core_names)
    inventory.adopt(
        newest,
        routers=routers,
        retiring=tuple(sorted(others)),
        knew_key_is_whole=False,
        is_behind_directory=is_behind or state.is_behind_directory,
    )


def _learn_delegates(inventory: Inventory, charter: Charter) -> None:
    state, signed = inventory.state, inventory.manifest
    assert signed is not None
    barred = set(state.revoked.values())
    known = [*state.delegates.values(), *charter.delegates]
    standing = (
        d for d in known if d.public_key not in barred and not signed.revokes("", d.public_key)
    )
    inventory.update(delegates={each.name: each for each in standing})


def _learn_revocations(inventory: Inventory, manifests: Sequence[SignedManifest]) -> None:
    listed = {each.name: each for signed in manifests for each in signed.body.revoked}
    revoked = {name: each.public_key for name, each in listed.items()}
    given_up = []
    for name, router in inventory.state.routers.items():
        if any(signed.revokes(name) for signed in manifests):
            revoked.setdefault(name, router.public_key)
        elif name not in inventory.state.revoked and any(
            signed.revokes(name, router.public_key) for signed in manifests
        ):
            given_up.append(name)
    for name in given_up:  # Its old key must not pass for it, or it could be made a core.
        alias = listed.get(alias_of(name, inventory.state.routers[name].public_key))
        inventory.give_up_key(name, retired=alias is not None and not alias.generation)
    ours = {name: key for name, key in inventory.state.revoked.items() if key != NO_KEY}
    ended = {
        as_listed: Former(each.name, retired=True, delegate=True)
        for each in inventory.state.delegates.values()
        if (as_listed := alias_of(each.name, each.public_key)) in revoked
    }
    inventory.update(
        revoked=inventory.state.revoked | revoked | ours, former=ended | inventory.state.former
    )
