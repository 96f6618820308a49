"""What has changed between two states of the inventory, in sentences for the log."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, Self

import msgspec

from ...host.names import name_some
from ...protocol.wire.manifest import Manifest
from .inventory import Inventory
from .marks import describe_marks, marks
from .state import Enrolled, State


class Snapshot(NamedTuple):
    """The inventory at one moment."""

    state: State
    manifest: Manifest | None

    @classmethod
    def of(cls, inventory: Inventory) -> Self:
        return cls(inventory.state, inventory.manifest.body if inventory.manifest else None)


def differences(before: Snapshot, after: Snapshot) -> dict[str, list[str]]:
    """Each sentence, with the routers that it is about."""
    old, new = before.state, after.state
    groups: dict[str, list[str]] = defaultdict(list)
    for name, router in new.routers.items():
        if router != old.routers.get(name) and name not in new.former:
            for words in _of_router(old.routers.get(name), router):
                groups[words].append(name)
    for name in sorted(new.revoked.keys() - old.revoked.keys()):
        if (former := new.former.get(name)) is None:
            groups["Set out to revoke {}."].append(name)
        elif former.delegate:
            groups["Set out to revoke the delegate {}."].append(former.name)
        elif former.retired:
            groups["Retired {}, which has erased its secrets."].append(former.name)
        else:
            groups["Set out to revoke the old key of {}."].append(former.name)
    for name, delegate in new.delegates.items():
        if delegate != old.delegates.get(name):
            groups[f"Made {{}} a delegate that may {delegate.power}."].append(name)
    found = {words.replace("{}", name_some(names), 1): names for words, names in groups.items()}
    if after.manifest and after.manifest != before.manifest:
        found |= _of_manifest(before.manifest, after.manifest, new)
    if new.schedule != old.schedule:
        key_seconds, keys = msgspec.structs.astuple(new.schedule)
        found[f"Set the schedule to keys of {key_seconds:g} s, {keys} to a session."] = []
    if new.limits != old.limits:
        limits = msgspec.structs.asdict(new.limits).items()
        found[f"Set the limits to {', '.join(f'{k} {v}' for k, v in limits)}."] = []
    if new.verdict != old.verdict:
        found["Confirmed that the links have moved."] = []
    return found


def _of_router(old: Enrolled | None, new: Enrolled) -> Iterator[str]:
    """`{}` stands for the router."""
    if old is None:
        yield "Enrolled {}."
        return
    if new.public_key != old.public_key:
        yield "Gave {} a new key."
    if (new.host, new.port) != (old.host, old.port):
        yield f"Moved {{}} from {old.host} port {old.port} to {new.host} port {new.port}."
    if new.position != old.position:
        yield "Set the position of {}."
    if marks(new) != marks(old):
        yield f"Set the marks of {{}} to: {describe_marks(marks(new)) or 'none'}."
    if new.lied != old.lied:
        yield f"Caught {{}} lying: {new.lied}." if new.lied else "Forgave {} its lie."


def _of_manifest(old: Manifest | None, new: Manifest, state: State) -> dict[str, list[str]]:
    had = set(old.core_names if old else ())
    known = {each.name for each in old.revoked} if old else set()
    barred = [each.name for each in new.revoked if each.name not in known]
    parts = {
        "new cores {}": sorted(set(new.core_names) - had),
        "no longer cores {}": sorted(had - set(new.core_names)),
        "revokes {}": barred,
    }
    facts = [f"a ({len(new.cores)},{new.threshold}) service"]
    facts += [words.format(name_some(names, 15)) for words, names in parts.items() if names]
    if old is None or old.commitments[0] != new.commitments[0]:
        facts.append("a fresh service key")
    elif old.commitments != new.commitments:
        facts.append("new shares")
    if old is None or old.generation != new.generation:
        facts.append(f"generation {new.generation.number}")
    names = {name for each in parts.values() for name in each}
    names |= set(new.core_names) if not old or old.commitments != new.commitments else set()
    routers = sorted(state.former[n].name if n in state.former else n for n in names)
    return {f"Manifest {new.version}: {'; '.join(facts)}.": routers}
