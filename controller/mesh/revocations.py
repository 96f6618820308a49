"""The revocations of the next manifest, and the room that they may take.

They may fill only their own part of a manifest, so that every other change always fits. From
`CROWDED` on the old ones are shortened to tags, but only if every router can read those.
"""

import contextlib
import secrets
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from ...crypto.errors import Invalid
from ...crypto.identity import NAME_RULE, is_router_name
from ...host.errors import InputError
from ...host.names import name_some
from ...protocol.wire.fields import CROWDED
from ...protocol.wire.manifest import Revocation, fill_of, tag_of
from ...protocol.wire.messages import MAX_NAMES_ASKED, SHORT_REVOCATIONS, Inquiry, Report
from .calls import Caller
from .inventory import Inventory
from .state import NO_KEY, Former, is_alias
from .survey import Survey


@dataclass(frozen=True)
class Revocations:
    """Those of one manifest: some listed in full, and the older ones as tags."""

    listed: tuple[Revocation, ...]
    tags: frozenset[bytes]

    @property
    def fill(self) -> float:
        return fill_of(self.listed, len(self.tags))

    @property
    def shortened(self) -> bytes:
        return b"".join(sorted(self.tags))

    def shorten(self, innocent: Collection[bytes], running: int) -> "Revocations":
        """Those still in their grace keep it, if there is room. `innocent` tags are never used."""
        for last in (running, max((each.generation for each in self.listed), default=0)):
            old = {e for e in self.listed if e.generation <= last and e.tags.isdisjoint(innocent)}
            listed = tuple(each for each in self.listed if each not in old)
            shorter = Revocations(listed, self.tags.union(*(each.tags for each in old)))
            if shorter.fill <= CROWDED:
                break
        return shorter


def next_revocations(
    inventory: Inventory,
    survey: Survey,
    new: Mapping[str, bytes],
    generation: int = 0,
    *,
    upgraded: bool = False,
) -> Revocations:
    """Today's, and the `new` names with their keys, which are kept from `generation`.

    That is by default the next one. With `upgraded`, the result is as if no router were old.
    """

    def entry(name: str, key: bytes, number: int) -> Revocation:
        return Revocation(name, key, 0 if name in retired else number)

    retired = inventory.retired
    if inventory.manifest is None:
        return Revocations(tuple(entry(name, key, 1) for name, key in new.items()), frozenset())
    old, manifests = inventory.manifest.body, [each.body for each in survey.manifests]
    number = generation or old.generation.number + 1
    keys = inventory.keys_of([each.name for each in old.revoked], new)
    listed = [Revocation(e.name, keys[e.name], e.generation) for e in old.revoked]
    listed += [entry(name, key, number) for name, key in new.items() if name not in keys]
    found = Revocations(tuple(listed), frozenset(old.tags.union(*(m.tags for m in manifests))))
    if found.fill <= CROWDED or (unable_to_shorten(inventory, survey, new) and not upgraded):
        return found
    staying = [inventory.core(peer.name) for peer in inventory.peers if peer.name not in new]
    innocent = {tag_of(alias) for core in staying for alias in (core.peer.name, core.public_key)}
    return found.shorten(innocent, old.generations[0].number)


def unable_to_shorten(
    inventory: Inventory, survey: Survey, leaving: Collection[str] = ()
) -> list[str]:
    """The routers that do not say that they can read shortened revocations."""
    able = survey.able_to(SHORT_REVOCATIONS)
    return [
        peer.name for peer in inventory.peers if peer.name not in able and peer.name not in leaving
    ]


def advise_on_room(inventory: Inventory, survey: Survey, new: Mapping[str, bytes]) -> str:
    """The way on, where revocations are crowded."""
    best = next_revocations(inventory, survey, new, upgraded=True).fill
    unable = unable_to_shorten(inventory, survey, new)
    if best > (1 if unable else CROWDED):
        return "Once they fill it, only a new network can keep more routers out."
    if unable:
        return (
            f"They can be shortened once these answer with a later release: {name_some(unable)}. "
            "Upgrade them with `meshkey adopt`, or revoke those that are gone; then run "
            "`meshkey apply`."
        )
    return "Run `meshkey apply`, which shortens them."


async def find_keys(caller: Caller, names: Sequence[str]) -> dict[str, bytes]:
    """The keys that routers have seen under these names. Each comes in our own certificate."""
    seen: dict[str, Counter[bytes]] = defaultdict(Counter)
    peers, state = caller.inventory.peers, caller.inventory.state
    # A key that a router had before it was replaced is not the one that is sought.
    given_up = {key for alias, key in state.revoked.items() if is_alias(alias, key)}
    for at in range(0, len(names), MAX_NAMES_ASKED):
        asked = tuple(names[at : at + MAX_NAMES_ASKED])
        replies = await caller.call(peers, Inquiry(secrets.token_bytes(16), about=asked))
        peers = caller.peers(replies)
        for report, _ in replies.values():
            for certificate in set(report.certificates) if isinstance(report, Report) else ():
                with contextlib.suppress(Invalid):
                    subject = caller.inventory.root.check(certificate)
                    if subject.public_key not in given_up:
                        seen[subject.name][subject.public_key] += 1
    return {name: seen[name].most_common(1)[0][0] for name in names if name in seen}


def keyless(inventory: Inventory, names: Collection[str]) -> list[str]:
    return sorted(name for name, key in inventory.keys_of(names).items() if key == NO_KEY)


def check_revocable(inventory: Inventory, names: Sequence[str], *, unlisted: bool) -> None:
    """A mistyped name would be burnt for good, and the stolen router would stay in."""
    for name in names:
        if not is_router_name(name):
            raise InputError(f"{name!r} cannot name a router: use {NAME_RULE}")
        if Former(name, retired=True) in inventory.state.former.values() and not (
            unlisted or name in inventory.state.routers
        ):
            raise InputError(
                f"{name} is retired, and its key is barred. If it may have kept its secrets, run "
                "`meshkey rekey`. If it was enrolled again after the backup that this folder comes "
                "from, add --unlisted"
            )
        if not (unlisted or name in inventory.state.routers or name in inventory.state.revoked):
            raise InputError(
                f"no router named {name!r} is enrolled. If it was enrolled after the backup that "
                "this folder comes from, add --unlisted"
            )
