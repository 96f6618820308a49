"""Revocations by the thousand, and of routers that the folder never enrolled."""

import pytest
from msgspec.structs import replace

from meshkey.controller.mesh import revocations
from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.controller.mesh.enrolment import check_name, entry_for
from meshkey.controller.mesh.state import Enrolled
from meshkey.crypto.identity import Subject
from meshkey.crypto.sealing import Recipient
from meshkey.host.errors import InputError, OperationError
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.fields import MAX_CORES, MAX_GENERATIONS, REVOCATION_BYTES
from meshkey.protocol.wire.manifest import Core, Peer, Revocation, SignedManifest, tag_of
from meshkey.protocol.wire.messages import Request
from support.invariants import Invariants
from support.liars import be_honest, wrong_status
from support.world import GRACE, keyed_world


@pytest.fixture
def world(tmp_path):
    return keyed_world(tmp_path, cores="abcde")


def names(count, first=0):
    return tuple(f"r{number}".ljust(63, "x") for number in range(first, first + count))


def is_served(world, identity, instance=b"new"):
    request = Request(Recipient().public_key, world.manifest.version, None, b"", instance)
    core = world.manifest.core_names[0]
    payload = envelope.sign(identity, request)
    return world.running[core].serve(identity.name, payload, world.clock(core)) is not None


def codes(world):
    world.run(GRACE + 2)
    return [each["code"] for each in world.status()["findings"]]


def test_the_largest_service_fits_beside_the_most_revocations(world):
    cores = tuple(Core(Peer(name, "h" * 253, 65535), bytes(32)) for name in names(MAX_CORES))
    last = replace(world.manifest.generation, number=2**53, first_session=2**53)
    largest = replace(
        world.manifest,
        cores=cores,
        commitments=(last.service_key,) * MAX_CORES,
        generations=(last,) * MAX_GENERATIONS,
        shortened=bytes(REVOCATION_BYTES),
    )
    assert len(SignedManifest.sign(world.inventory.authority.operator(), largest).payload) < 60_000


def test_shortened_revocations_keep_the_revoked_out(world):
    thief = world.machines["h"].identity
    world.operate(ChangeRequest(revoke=("h",)))
    for first in range(0, 1500, 500):
        world.operate(ChangeRequest(revoke=names(500, first)))
        assert codes(world) == []
    assert not world.manifest.revoked and world.manifest.revocations_fill < 0.2
    assert not is_served(world, thief)
    assert world.key("h").position.generation == 1
    assert is_served(world, world.machines["g"].identity)
    # A folder from an early backup knows them by their tags alone.
    world.inventory.update(revoked={})
    with pytest.raises(InputError, match="revoked for good"):
        check_name(world.inventory, names(1)[0])
    with pytest.raises(InputError, match="this key is revoked"):
        entry_for(world.inventory, Subject("other", thief.public_key), "host", 1)
    assert world.status()["revoked"] == ["h"]


def test_a_manifest_that_drops_a_shortened_revocation_is_refused(world):
    listed = replace(world.manifest, revoked=(Revocation("x", bytes(32), 1),))
    short = replace(listed, version=2, revoked=(), shortened=b"".join(listed.revoked[0].tags))
    assert short.follows(listed) and replace(listed, version=3).follows(short)
    assert not replace(short, version=3, shortened=short.shortened[:4]).follows(short)
    assert not replace(short, shortened=b"").follows(listed)


def test_a_revocation_whose_tag_fits_an_innocent_router_stays_whole():
    listed = tuple(Revocation(name, name.encode() * 32, 1) for name in "xy")
    short = revocations.Revocations(listed, frozenset()).shorten({tag_of("x")}, 1)
    assert (short.listed, short.tags) == (listed[:1], listed[1].tags)


def test_an_old_router_keeps_them_long_and_is_named_well_before_they_are_full(world):
    wrong_status(world, "g", capabilities=())
    world.operate(ChangeRequest(revoke=names(300)))
    assert codes(world) == []
    world.operate(ChangeRequest(revoke=names(200, 300)))
    assert "with a later release: g" in world.warnings[-1]
    assert codes(world) == ["crowded"]
    with pytest.raises(OperationError, match=r"no room for more revocations.*release: g"):
        world.operate(ChangeRequest(revoke=names(20, 500)))
    world.kill("a")
    assert world.operate(ChangeRequest((7, 4))).ceremony == "fresh"
    be_honest(world, "g")
    world.boot("a")
    world.operate(ChangeRequest(revoke=names(20, 500)))
    assert world.manifest.shortened


def test_a_manifest_that_the_first_release_filled_still_takes_a_new_core(world):
    inventory = world.inventory
    revoked = tuple(Revocation(name, bytes(32), 1) for name in names(583))
    full = SignedManifest.sign(
        inventory.authority.operator(), replace(world.manifest, version=2, revoked=revoked)
    )
    assert 59_800 < len(full.payload) <= 60_000
    inventory.adopt(full)
    inventory.revoke(names(585))  # The last two did not fit.
    wrong_status(world, "g", capabilities=())
    world.kill("a")
    assert "a" not in world.operate(ChangeRequest((7, 4))).cores
    Invariants(world).converges()
    assert codes(world)[0] == "unrevoked"


def test_a_router_that_cannot_read_shortened_revocations_gets_no_key(world):
    g = world.machines["g"].identity
    assert is_served(world, g, instance=b"")
    world.operate(ChangeRequest(revoke=names(500)))
    assert not is_served(world, g, instance=b"")


def forget(world, name):
    routers = world.inventory.state.routers
    world.inventory.update(routers={each: routers[each] for each in routers if each != name})
    return routers[name].public_key


def test_the_key_of_an_unlisted_router_is_learnt_from_the_others(world):
    key = forget(world, "h")
    world.kill("h")
    world.operate(ChangeRequest(revoke=("h",)))
    assert world.manifest.revoked[0].public_key == key
    assert "no router knows" not in str(world.warnings)
    with pytest.raises(InputError, match="this key is revoked"):
        entry_for(world.inventory, Subject("h2", key), "host", 1)


def test_a_key_that_nobody_knows_is_said_to_be_so_and_learnt_later(world):
    key = forget(world, "h")
    world.kill("h")
    for name in "abcdefg":
        world.boot(name)
    world.run(5)
    world.operate(ChangeRequest(revoke=("h",)))
    assert "no router knows the key of h" in str(world.warnings)
    world.boot("h")
    world.run(5)
    world.operate(ChangeRequest(revoke=("h",)))
    assert world.manifest.revoked[0].public_key == world.inventory.state.revoked["h"] == key


def test_a_key_that_was_enrolled_again_is_revoked_under_both_names(world):
    key = forget(world, "h")
    world.inventory.update(routers=world.inventory.state.routers | {"h2": Enrolled("h", 1, key)})
    world.machines["h2"] = world.machines["h"]
    assert world.operate(ChangeRequest(revoke=("h",))).revoke == ("h", "h2")
