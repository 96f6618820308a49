"""Whether the last backup still holds all that a restored folder could not learn from routers."""

import time
from typing import Annotated

import msgspec
from msgspec import Meta

from ...protocol.stored import Stored
from ...protocol.wire import envelope
from .caches import read_cache, write_cache
from .inventory import Inventory
from .listing import as_iso

BACKED_UP_FILE = "backed-up.json"


class _BackedUp(Stored, frozen=True):
    time: Annotated[int, Meta(ge=0, le=10**11)] = 0
    digests: dict[str, bytes] = msgspec.field(default_factory=dict)


def note_backup(inventory: Inventory) -> None:
    record = _BackedUp(time=int(time.time()), digests=_digests(inventory))
    write_cache(inventory, BACKED_UP_FILE, record)


def advise_on_backup(inventory: Inventory) -> str | None:
    last = read_cache(inventory, BACKED_UP_FILE, _BackedUp)
    if not last.time:
        return "This folder has no record of a backup. Run `meshkey backup FILE`."
    now = _digests(inventory)
    if not (stale := [what for what in now if now[what] != last.digests.get(what)]):
        return None
    return (
        f"The backup of {as_iso(last.time)[:10]} lacks later changes to the {' and '.join(stale)}. "
        "Run `meshkey backup FILE`."
    )


def _digests(inventory: Inventory) -> dict[str, bytes]:
    """Cores, revocations and the schedule are left out, since the manifest has them."""
    state = inventory.state
    parts = {"routers": sorted(state.routers.items()), "limits": state.limits}
    parts |= {"delegates": sorted(state.delegates.items())} if state.delegates else {}
    return {what: envelope.digest(msgspec.json.encode(each)) for what, each in parts.items()}
