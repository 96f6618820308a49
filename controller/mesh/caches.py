"""What the controller remembers of its last look at the routers. Each file may be deleted."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TypeVar

import msgspec

from ...host.files import write_private
from ...protocol.stored import Damaged, NewerFormat, Stored, decode_stored
from ...protocol.wire.fields import Name
from ...protocol.wire.links import Mac
from ...protocol.wire.messages import DELEGATES, Report
from .inventory import Inventory

MACS_FILE = "macs.json"
SEEN_FILE = "seen.json"
# The first release does not say which it is.
FIRST_VERSION = "0.1"

S = TypeVar("S", bound=Stored)


class LastSeen(msgspec.Struct, frozen=True, array_like=True):
    """A router's last answer."""

    time: int
    """In seconds since 1970, by the controller's clock."""
    version: str
    is_silent: bool = False
    """It has not answered when it was last asked."""
    knows_delegates: bool = False


class _Seen(Stored, frozen=True):
    routers: dict[str, LastSeen] = msgspec.field(default_factory=dict)
    """By the router's public key in hex, so that a name's next owner starts as never seen."""


def read_cache(inventory: Inventory, name: str, kind: type[S]) -> S:
    with contextlib.suppress(OSError, Damaged, NewerFormat):
        return decode_stored((inventory.folder / name).read_bytes(), kind)
    return kind()


def write_cache(inventory: Inventory, name: str, record: Stored) -> None:
    with contextlib.suppress(OSError):
        write_private(inventory.folder / name, msgspec.json.encode(record), for_folder_owner=True)


def last_seen(inventory: Inventory) -> dict[str, LastSeen]:
    """By the routers' names."""
    seen = read_cache(inventory, SEEN_FILE, _Seen).routers
    keys = ((name, each.public_key.hex()) for name, each in inventory.state.routers.items())
    return {name: seen[key] for name, key in keys if key in seen}


def remember_answers(
    inventory: Inventory, asked: Iterable[str], reports: Mapping[str, Report]
) -> None:
    seen, now = last_seen(inventory), int(time.time())
    for name in asked:
        if name in reports:
            said = reports[name].status
            version = said.version or FIRST_VERSION
            seen[name] = LastSeen(now, version, knows_delegates=DELEGATES in said.capabilities)
        elif name in seen:
            seen[name] = msgspec.structs.replace(seen[name], is_silent=True)
    by_key = {inventory.state.routers[name].public_key.hex(): each for name, each in seen.items()}
    write_cache(inventory, SEEN_FILE, _Seen(routers=by_key))


class _KnownMacs(Stored, frozen=True):
    routers: dict[Name, tuple[Mac, ...]] = msgspec.field(default_factory=dict)


def known_macs(inventory: Inventory) -> dict[str, tuple[str, ...]]:
    """What each router last reported, by which its neighbours name it while it is silent."""
    return read_cache(inventory, MACS_FILE, _KnownMacs).routers


def remember_macs(
    inventory: Inventory, seen: dict[str, tuple[str, ...]]
) -> dict[str, tuple[str, ...]]:
    """An address that several claim stays with the router that had it before."""
    known = known_macs(inventory)
    claims = Counter(mac for each in seen.values() for mac in set(each))
    macs = known | {
        name: tuple(mac for mac in each if claims[mac] == 1 or mac in known.get(name, ()))
        for name, each in seen.items()
        if each
    }
    if macs != known:
        write_cache(inventory, MACS_FILE, _KnownMacs(routers=macs))
    return macs
