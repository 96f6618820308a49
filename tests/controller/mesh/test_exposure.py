"""A revoked router computes no later key, whatever it was sent and has kept."""

import contextlib
import itertools
import json

import pytest

from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.controller.mesh.state import STATE_FILE
from meshkey.protocol.wire.manifest import Generation, Manifest, Revocation, SignedManifest
from support.invariants import Invariants
from support.thief import keeping_discarded_keys
from support.world import GRACE, Killed, World


@pytest.fixture(autouse=True)
def discarded_keys():
    with keeping_discarded_keys():
        yield


def watched_world(folder, cores="abc", names="abcde"):
    world = World(folder, names=names)
    checks = Invariants(world)
    world.operate(ChangeRequest((len(cores), len(cores) // 2 + 1), cores=tuple(cores)))
    world.run(GRACE + 2)
    return world, checks


def stop_in_round_two(world, checks):
    """The deals cross the network, but the controller is gone."""

    def at_step(label):
        if "Transcript" in label:
            raise Killed

    world.at_step = at_step
    with pytest.raises(Killed):
        world.operate(ChangeRequest((1, 1), cores=("e",)))
    world.at_step = lambda _: None
    assert world.manifest.commitments[0] in checks.thief.service_keys({"e"})


def as_the_first_release_wrote_it(world):
    path = world.folder / STATE_FILE
    state = json.loads(path.read_text()) | {"retiring": [], "knew_key": []}
    del state["knew_key_is_whole"]
    path.write_text(json.dumps(state))


def test_a_reshare_may_stop_after_any_message(tmp_path):
    exposed = 0
    for fatal in itertools.count():
        world, checks = watched_world(tmp_path / str(fatal))
        steps = []

        def at_step(label, steps=steps, fatal=fatal):
            if steps or "Invitation" in label:
                steps.append(label)
            if len(steps) > fatal:
                raise Killed

        world.at_step = at_step
        with contextlib.suppress(Killed):
            world.operate(ChangeRequest((1, 1), cores=("e",)))
            break
        world.at_step = lambda _: None
        world.run(1)
        exposed += world.manifest.commitments[0] in checks.thief.service_keys({"e"})
        world.operate(
            ChangeRequest((3, 2), cores=tuple("abc"))
        )  # e confirms that it has erased all
        world.operate(ChangeRequest(revoke=("e",)))
        checks.revoked_learn_nothing()
    assert 5 < exposed < fatal


def test_former_cores_that_are_stolen_one_by_one_learn_nothing(tmp_path):
    world, checks = watched_world(tmp_path, names="abcdef")
    world.operate(ChangeRequest((3, 2), cores=tuple("def")))
    assert world.manifest.commitments[0] in checks.thief.service_keys({"a", "b"})
    assert [world.operate(ChangeRequest(revoke=(name,))).ceremony for name in "ab"] == [
        "fresh",
        None,
    ]
    checks.revoked_learn_nothing()


def test_the_first_revocation_in_a_folder_of_the_first_release_takes_a_fresh_key(tmp_path):
    world, checks = watched_world(tmp_path)
    stop_in_round_two(world, checks)
    as_the_first_release_wrote_it(world)
    assert world.status()["health"] == "healthy"
    assert [world.operate(ChangeRequest(revoke=(name,))).ceremony for name in "ed"] == [
        "fresh",
        None,
    ]
    checks.revoked_learn_nothing()


def test_a_router_that_the_first_release_revoked_is_shut_out_for_good(tmp_path):
    world, checks = watched_world(tmp_path)
    stop_in_round_two(world, checks)
    inventory, old = world.inventory, world.manifest
    last = old.generation
    second = Generation(2, last.service_key, last.schedule, 15, 25, 4)
    revoked = (Revocation("e", inventory.core("e").public_key, 2),)
    manifest = Manifest(2, old.cores, old.commitments, (last, second), revoked)
    signed = SignedManifest.sign(inventory.authority.operator(), manifest)
    inventory.revoke(["e"])
    inventory.adopt(signed)
    as_the_first_release_wrote_it(world)
    world.send("@", "a", signed.payload)
    world.run(30)
    assert [each["code"] for each in world.status()["findings"]] == ["perhaps_exposed"]
    assert world.operate(ChangeRequest()).ceremony == "fresh"
    assert [each["code"] for each in world.status()["findings"]] == ["grace"]
    world.run(GRACE + 2)
    assert checks.status_is_true()["health"] == "healthy"
