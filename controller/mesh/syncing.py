"""Bringing the controller and the routers up to date with each other.

`survey_and_learn` and `survey_and_examine` send only questions, so a dry run may use them.
`synchronise`, `push` and `introduce` change what routers hold.
"""

import asyncio
import secrets
from collections.abc import Collection, Mapping
from dataclasses import replace

from ...protocol.wire import envelope
from ...protocol.wire.manifest import Core, Peer, SignedManifest
from ...protocol.wire.messages import (
    DELEGATES,
    MAX_NEIGHBOURS,
    Hold,
    Introduction,
    Page,
    PageRequest,
    Report,
)
from .calls import WINDOW, Caller
from .charters import digests, directory_pages
from .examination import examine
from .learning import drop_if_overtaken, learn, learn_directory, learn_successors
from .revocations import find_keys
from .survey import Survey, take_survey


async def survey_and_learn(caller: Caller, peers: list[Peer] | None = None) -> Survey:
    """A survey that takes in the cores and revocations which a restored folder never heard of."""
    inventory = caller.inventory

    def enrolled() -> list[Core]:
        return [inventory.core(peer.name) for peer in inventory.peers]

    while True:
        asked, survey = enrolled(), await take_survey(caller, peers)
        ours, held = survey.manifests[:1], survey.manifests[1:]
        if any(each.by_root in ours for each in held):
            inventory.update(signed_on=None)
        if drop_if_overtaken(inventory, held):
            continue
        learn(inventory, survey.manifests)
        if inventory.state.is_behind_directory or not inventory.keys.is_root:
            await fetch_directory(caller, survey)
        if inventory.keys.is_root and inventory.lost_track_of:
            learn_successors(inventory, await find_keys(caller, list(inventory.lost_track_of)))
        if enrolled() == asked:
            return survey


async def survey_and_examine(caller: Caller) -> Survey:
    """`survey_and_learn`, and find out which cores of the newest manifest can sign."""
    survey = await survey_and_learn(caller)
    if survey.manifest is None:
        return survey
    return replace(survey, signing=await examine(caller, survey.manifest, survey.reports))


async def synchronise(caller: Caller) -> Survey:
    """`survey_and_examine`, and push a manifest that an interrupted command has signed."""
    return await catch_up(caller, await survey_and_examine(caller))


async def catch_up(caller: Caller, survey: Survey) -> Survey:
    """Push our manifest to the routers that are behind, if there are any, and survey again."""
    if not lagging(survey) or survey.is_forked:
        return survey
    await push(caller, lagging(survey))
    return await survey_and_examine(caller)


def lagging(survey: Survey) -> list[str]:
    """A router that knows no delegates can have no more than the root's manifest."""
    if (signed := survey.manifest) is None:
        return []
    able = survey.able_to(DELEGATES)
    return [
        name
        for name, each in survey.reports.items()
        if each.status.manifest_version < (signed if name in able else signed.by_root).body.version
    ]


async def push(caller: Caller, names: list[str]) -> dict[str, Report]:
    """Returns the reports of the routers that now hold our manifest."""
    manifest: SignedManifest | None = caller.inventory.manifest
    assert manifest is not None
    reports = await caller.inquire(caller.peers({*names}), push=manifest)
    version = manifest.body.version
    holders = {n: each for n, each in reports.items() if each.status.manifest_version == version}
    if holders:
        caller.inventory.update(signed_on=None)
    return holders


async def introduce(
    caller: Caller, survey: Survey, nearest: Mapping[str, tuple[str, ...]] | None = None
) -> None:
    """Tell each router where its neighbours' brokers are, and which cores are `nearest` to it."""
    if not caller.is_root:  # A delegate's thief could cut routers off from their neighbours.
        return
    serial = survey.manifest.body.version if survey.manifest else 0
    peers = {peer.name: peer for peer in caller.inventory.peers}

    window = asyncio.Semaphore(WINDOW)

    async def tell(name: str) -> None:
        near = [each for each in survey.neighbours[name] if each in peers][:MAX_NEIGHBOURS]
        if near:
            listed = tuple(peers[each] for each in sorted(near))
            cores = nearest.get(name, ()) if nearest else ()
            async with window:
                await caller.call([peers[name]], Introduction(name, serial, listed, cores))

    await asyncio.gather(*(tell(name) for name in survey.reports if name in peers))


async def hold(caller: Caller, survey: Survey) -> bool:
    """Keep tenders out of the root's way. False if one may have acted since the survey."""
    assert survey.manifest is not None
    peers = caller.peers(survey.able_to(DELEGATES))
    await caller.call(peers, Hold(secrets.token_bytes(16), survey.manifest.by_root.body.version))
    surveyed = caller.peers(survey.reports.keys() & survey.core_names)
    cores = await caller.inquire(surveyed)
    # Those that have fallen silent could be the very ones that consented to an amendment.
    if len(cores) <= len(survey.core_names) - survey.manifest.body.threshold < len(surveyed):
        return False
    return all(
        each.body.version <= survey.manifest.body.version for each in caller.manifests(cores)
    )


async def fetch_directory(caller: Caller, survey: Survey) -> None:
    """From the cores, or else from any router, since former cores keep it too."""
    inventory = caller.inventory
    wanted = inventory.charter.directory
    pages = dict(zip(digests(inventory.state.directory), inventory.state.directory, strict=True))
    if not wanted or tuple(pages) == wanted:
        return
    able = survey.able_to(DELEGATES)
    for names in (able.intersection(survey.core_names), able):
        for digest in (each for each in wanted if each not in pages):
            asked = PageRequest(secrets.token_bytes(16), digest)
            for reply, _ in (await caller.call(caller.peers(names), asked)).values():
                if isinstance(reply, Page) and envelope.digest(reply.page) == digest:
                    pages[digest] = reply.page
    if pages.keys() >= set(wanted):
        learn_directory(inventory, tuple(pages[each] for each in wanted))


async def leave_directory(caller: Caller, present: Collection[str]) -> None:
    """With the cores, for delegates to fetch."""
    inventory = caller.inventory
    pages, signed = directory_pages(inventory), inventory.manifest
    if signed and digests(pages) == inventory.charter.directory:
        cores = caller.peers(set(present).intersection(signed.body.core_names))
        for page in pages:
            await caller.call(
                cores, PageRequest(secrets.token_bytes(16), envelope.digest(page), page)
            )
