"""The charter of the root's next manifest, and the directory that it vouches for."""

import zlib
from collections.abc import Collection, Sequence

import msgspec
from msgspec import msgpack

from ...protocol.wire import envelope
from ...protocol.wire.charter import MAX_CANDIDATES, MAX_PAGES, PAGE_BYTES, Charter, end_of_room
from ...protocol.wire.fields import Name
from .caches import last_seen
from .inventory import Inventory
from .state import Enrolled, Former, Limits

# The delegate with which the root's own folder looks. It needs no charter and no directory.
OWN_DELEGATE = "own-look"


class Directory(msgspec.Struct, frozen=True, omit_defaults=True):
    """What delegates know of the inventory."""

    routers: dict[Name, Enrolled]
    former: dict[Name, Former]
    limits: Limits


def directory_pages(inventory: Inventory) -> tuple[bytes, ...]:
    state = inventory.state
    if not inventory.keys.is_root:
        return state.directory
    if not state.delegates.keys() - {OWN_DELEGATE}:
        return ()
    whole = Directory(state.routers, state.former, state.limits)
    data = zlib.compress(msgpack.encode(whole, order="deterministic"))
    return tuple(data[at : at + PAGE_BYTES] for at in range(0, len(data), PAGE_BYTES))


def read_directory(pages: Sequence[bytes]) -> Directory:
    """The pages have the digests that the root has signed."""
    return msgpack.decode(zlib.decompress(b"".join(pages)), type=Directory)


def digests(pages: Sequence[bytes]) -> tuple[bytes, ...]:
    return tuple(map(envelope.digest, pages))


def candidates(inventory: Inventory) -> list[str]:
    """The routers that the charter in force lets a tender make cores."""
    allowed = inventory.charter.candidate_digests
    return [p.name for p in inventory.peers if allowed and inventory.core(p.name).digest in allowed]


def dropped_candidates(inventory: Inventory) -> list[str]:
    """Also one that has moved since: a core that missed that still has its old address."""
    routers = inventory.state.routers
    names = sorted({*candidates(inventory), *inventory.state.candidates} & routers.keys())
    return [name for name in names if routers[name].no_core or routers[name].lied]


def next_candidates(inventory: Inventory, cores: Collection[str], *, fresh: bool) -> list[str]:
    """One is dropped only with a fresh key: a core that missed the news might still deal to it."""
    if not any(each.power == "tend" for each in inventory.state.delegates.values()):
        return []
    routers, seen, old = inventory.state.routers, last_seen(inventory), set(candidates(inventory))
    able = old | {name for name, each in seen.items() if each.knows_delegates}
    kept = set() if fresh else old
    fit = [
        peer.name
        for peer in inventory.peers
        if peer.name in kept
        or (peer.name in able and not (routers[peer.name].no_core or routers[peer.name].lied))
    ]
    fit.sort(
        key=lambda n: (n not in kept, n not in cores, not routers[n].tamper_resistant, n not in old)
    )
    return fit[:MAX_CANDIDATES]


def next_charter(
    inventory: Inventory, cores: Collection[str], *, fresh: bool, is_placed: bool = False
) -> Charter:
    """A directory that is too large is left out, so that it holds up no revocation."""
    pages, undo = directory_pages(inventory), () if fresh else inventory.undo
    if not pages:
        return Charter(undo=undo)
    chosen = next_candidates(inventory, cores, fresh=fresh)
    return Charter(
        tuple(each for _, each in sorted(inventory.state.delegates.items())),
        b"".join(sorted(inventory.core(name).digest for name in chosen)),
        digests(pages) if len(pages) <= MAX_PAGES else (),
        undo,
        _placed(inventory) if chosen and not (is_placed or inventory.undo) else (),
    )


def _placed(inventory: Inventory) -> tuple[str, ...]:
    """A tender's placement does not become the root's because the root replaces a core of it."""
    today = inventory.manifest.body.core_names if inventory.manifest else ()
    return () if {*today} == {*inventory.roots_cores} else inventory.roots_cores


def new_candidates(inventory: Inventory, cores: Collection[str]) -> list[str]:
    """Those that the next charter adds to a tender's choice."""
    return sorted({*next_candidates(inventory, cores, fresh=False)} - {*candidates(inventory)})


def is_outdated(inventory: Inventory) -> bool:
    """Whether the root has changed something that its delegates have yet to hear of."""
    if not (inventory.keys.is_root and inventory.manifest):
        return False
    due = next_charter(inventory, inventory.manifest.body.core_names, fresh=False)
    return inventory.charter != msgspec.structs.replace(due, placed=inventory.charter.placed)


def next_version(inventory: Inventory) -> int:
    """Of the root's next manifest. It is above all that a tender could have signed meanwhile."""
    if (signed := inventory.manifest) is None:
        return 1
    version = max(signed.body.version, inventory.state.dropped_version)
    return end_of_room(version) if signed.body.charter.tenders else version + 1
