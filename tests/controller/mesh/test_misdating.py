"""The first release believed one router's time, and left meshes dated at the end of time."""

import pytest
from msgspec.structs import replace

from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.host.errors import OperationError
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.manifest import SignedManifest
from support.invariants import Invariants
from support.world import GRACE, keyed_world

CURES = [ChangeRequest(), ChangeRequest(rekey=True), ChangeRequest(revoke=("h",))]


@pytest.fixture
def world(tmp_path):
    return keyed_world(tmp_path, cores="abcde")


def dated(world, time):
    old = world.manifest
    late = replace(
        old.generation, number=2, announced_at=time, starts_at=time + GRACE, first_session=10**10
    )
    return replace(old, version=2, generations=(old.generation, late))


def misdate(world):
    signed = SignedManifest.sign(world.inventory.authority.operator(), dated(world, 1e12 - 15))
    world.inventory.adopt(signed)
    world.send("@", "a", signed.payload)
    world.run(200)


@pytest.mark.parametrize("asked", CURES)
@pytest.mark.parametrize("rebooted", ["", "abfg", "abcdefgh"])
def test_any_change_starts_the_clock_anew(world, asked, rebooted):
    misdate(world)
    for name in rebooted:
        world.boot(name)
    world.run(5)
    assert world.status()["findings"][0]["code"] == "misdated"
    world.operate(asked)
    world.run(GRACE)
    Invariants(world).converges(100)
    assert world.key("a").position[:2] == (3, 2)
    assert world.status()["health"] == "healthy"


@pytest.mark.parametrize("asked", CURES)
def test_a_folder_whose_manifest_cannot_be_read_takes_the_routers(world, asked):
    inventory = world.inventory
    inventory.update(manifest=envelope.sign(inventory.authority.operator(), dated(world, 1e12)))
    world.cut_off = set(world.machines)
    with pytest.raises(OperationError, match="cannot be read, and no router"):
        world.operate(asked)
    world.cut_off = set()
    world.operate(asked)
    Invariants(world).converges(100)
    assert world.status()["health"] == "healthy"


def test_nothing_is_signed_or_stored_that_would_not_read_back(world):
    inventory = world.inventory
    with pytest.raises(ValueError, match="no router could read"):
        SignedManifest.sign(inventory.authority.operator(), dated(world, 1e12))
    with pytest.raises(OperationError, match="could not be read back"):
        inventory.update(retiring=("no name!",))
    assert world.inventory.state == inventory.state
