"""Bringing the controller and the routers up to date with each other.

`survey_and_learn` and `survey_and_examine` send only questions, so a dry run may use them.
`synchronise`, `push` and `introduce` change what routers hold.
"""

import asyncio
from collections.abc import Sequence
from dataclasses import replace

from ...protocol.wire.manifest import Peer, SignedManifest, newest_of
from ...protocol.wire.messages import MAX_NEIGHBOURS, Introduction, Report
from .calls import Caller
from .examination import examine
from .survey import Survey, take_survey


async def survey_and_learn(caller: Caller, peers: list[Peer] | None = None) -> Survey:
    """A survey that takes in the cores and revocations which a restored folder never heard of."""
    inventory = caller.inventory
    while True:
        asked, survey = inventory.peers, await take_survey(caller, peers)
        inventory.learn(survey.manifests)
        if inventory.peers == asked:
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
    if not lagging(survey) or is_forked(survey.manifests):
        return survey
    await push(caller, lagging(survey))
    return await survey_and_examine(caller)


def lagging(survey: Survey) -> list[str]:
    version = survey.manifest.body.version if survey.manifest else 0
    return [name for name, each in survey.reports.items() if each.status.manifest_version < version]


def is_forked(manifests: Sequence[SignedManifest]) -> bool:
    """Whether they come from two controllers that did not know of each other."""
    newest = newest_of(manifests)
    return newest is not None and any(
        each.payload != newest.payload and not newest.body.follows(each.body) for each in manifests
    )


async def push(caller: Caller, names: list[str]) -> dict[str, Report]:
    """Returns the reports of the routers that now hold our manifest."""
    manifest: SignedManifest | None = caller.inventory.manifest
    assert manifest is not None
    reports = await caller.inquire(caller.peers({*names}), push=manifest)
    version = manifest.body.version
    return {name: each for name, each in reports.items() if each.status.manifest_version == version}


async def introduce(caller: Caller, survey: Survey) -> None:
    """Tell each router where its neighbours' brokers are, for manifests and the last resort."""
    serial = survey.manifest.body.version if survey.manifest else 0
    peers = {peer.name: peer for peer in caller.inventory.peers}

    async def tell(name: str) -> None:
        near = [each for each in survey.neighbours[name] if each in peers][:MAX_NEIGHBOURS]
        if near:
            listed = tuple(peers[each] for each in sorted(near))
            await caller.call([peers[name]], Introduction(name, serial, listed))

    await asyncio.gather(*(tell(name) for name in survey.reports if name in peers))
