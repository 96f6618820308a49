"""The routers as the inventory has them, with no network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from typing import Literal

from .caches import LastSeen, last_seen
from .inventory import Inventory
from .state import Place

RouterState = Literal["active", "silent", "new", "revoked", "retired"]


@dataclass(frozen=True)
class ListedRouter:
    """Its fields are those of `meshkey routers --json`."""

    name: str
    host: str | None
    """None for a router that was revoked without ever being enrolled in this folder."""
    port: int | None
    role: Literal["core", "generic"]
    state: RouterState
    version: str | None = None
    last_seen: str | None = None
    tamper_resistant: bool = False
    no_core: bool = False
    site: str = ""
    position: Place | None = None


@dataclass(frozen=True)
class Filter:
    """A router must pass each part that is given."""

    patterns: Sequence[str] = ()
    """Of the shell's kind, for its name or its address."""
    role: str | None = None
    state: str | None = None
    site: str | None = None
    version: str | None = None

    def passes(self, router: ListedRouter) -> bool:
        wanted = (self.role, self.state, self.site, self.version)
        found = (router.role, router.state, router.site, router.version)
        texts = (router.name, router.host or "")
        return all(a is None or a == b for a, b in zip(wanted, found, strict=True)) and (
            not self.patterns or any(fnmatchcase(t, p) for t in texts for p in self.patterns)
        )


def as_iso(seconds: float) -> str:
    return datetime.fromtimestamp(int(seconds), UTC).isoformat().replace("+00:00", "Z")


def list_routers(inventory: Inventory, only: Filter) -> list[ListedRouter]:
    """A retired router is listed until its name is used again. A replaced key is not listed."""
    state, seen = inventory.state, last_seen(inventory)
    cores = (
        {each.public_key for each in inventory.manifest.body.cores} if inventory.manifest else ()
    )
    rows = {n: ListedRouter(n, None, None, "generic", "revoked") for n in state.revoked}
    for name, router in state.routers.items():
        answer = seen.get(name)
        rows[name] = ListedRouter(
            name,
            router.host,
            router.port,
            "core" if router.public_key in cores and name not in state.revoked else "generic",
            "revoked" if name in state.revoked else _state_of(answer),
            answer.version if answer else None,
            as_iso(answer.time) if answer else None,
            router.tamper_resistant,
            router.no_core,
            router.site,
            router.position or None,
        )
    for alias, former in state.former.items():
        row = rows.pop(alias, None)
        if row and former.retired and not former.delegate and former.name not in state.routers:
            rows[former.name] = replace(row, name=former.name, state="retired")
    return [rows[name] for name in sorted(rows) if only.passes(rows[name])]


def _state_of(answer: LastSeen | None) -> RouterState:
    return "new" if answer is None else "silent" if answer.is_silent else "active"
