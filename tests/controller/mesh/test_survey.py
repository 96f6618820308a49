"""The survey, with the routers' state machines in place of the brokers."""

import asyncio

import pytest

from meshkey.agent.config import load_credentials
from meshkey.agent.state import FolderStore
from meshkey.controller.mesh.caches import MACS_FILE
from meshkey.controller.mesh.calls import Caller
from meshkey.controller.mesh.enrolment import enrol
from meshkey.controller.mesh.inventory import Inventory
from meshkey.controller.mesh.live_map import marked_map
from meshkey.controller.mesh.survey import take_survey
from meshkey.crypto import bls
from meshkey.protocol.router.router import Router
from meshkey.protocol.wire.links import Link, Links
from meshkey.protocol.wire.manifest import (
    Generation,
    Manifest,
    Revocation,
    Schedule,
    SignedManifest,
)

A, B, STRANGER = (f"02:00:00:00:00:0{end}" for end in "abf")


@pytest.fixture
def inventory(tmp_path):
    inventory = Inventory.create(tmp_path, Schedule(60, 4), b"bootstrap")
    for name in "ab":
        enrol(inventory, name, "127.0.0.1", 1883, tmp_path / name, None)
    return inventory


def router(inventory, name, links):
    folder = inventory.folder / name
    credentials = load_credentials(folder)
    return Router(*credentials, FolderStore(folder), now=0, boot_id="", links=lambda: links)


def survey(inventory, **routers):
    async def main():
        def send(peer, payload):
            if peer.name in routers:
                caller._hear(peer.name, routers[peer.name].serve("operator", payload, 0))

        caller = Caller(inventory, inventory.authority.operator(), timeout=0.2)
        caller.dialer.send = send
        return await take_survey(caller)

    return asyncio.run(main())


def test_addresses_become_names_even_once_their_router_is_silent(inventory):
    a = router(inventory, "a", Links((A,), (Link(B, 16, 0), Link(STRANGER, 6, 0))))
    b = router(inventory, "b", Links((B,), (Link(A, None, 0, signal_dbm=-80),)))
    both = marked_map(inventory, survey(inventory, a=a, b=b))
    assert [(each["cost"], each["properties"]) for each in both["links"]] == [
        (8 / 16, {"rate_mbps": 16, "basis": "tx"}),
        (8 / 24, {"rate_mbps": 24, "basis": "signal"}),
    ]
    assert both["properties"]["unknown_peers"] == [{"peer": STRANGER, "seen_by": ["a"]}]

    alone = survey(inventory, a=a)
    assert (alone.rates, alone.neighbours) == ({}, {"a": ["b"], "b": ["a"]})
    assert list(alone.unknown_peers) == [STRANGER]
    (inventory.folder / MACS_FILE).write_bytes(b"\xff")
    assert list(survey(inventory, a=a).unknown_peers) == [B, STRANGER]


def test_a_router_with_many_links_hands_over_a_long_manifest(inventory):
    key = bls.public_key(7)
    generation = Generation(1, key, Schedule(60, 4), 0, 0, 1)
    revoked = tuple(Revocation(f"gone{i}", bytes(32), 1) for i in range(1250))
    body = Manifest(1, (inventory.core("b"),), (key,), (generation,), revoked)
    signed = SignedManifest.sign(inventory.authority.operator(), body)
    links = Links(links=(Link("b", 54.0), *[Link("n" * 63, 1.0)] * 255))
    a = router(inventory, "a", links)
    a.serve("operator", signed.payload, 0)
    found = survey(inventory, a=a)
    assert (found.manifest, found.reports["a"].links) == (signed, links)

    inventory.adopt(signed)
    assert survey(inventory, a=a).reports["a"].manifest == signed.payload, "or it passes for a fork"
