import random

import pytest

from meshkey.controller.mesh.syncing import survey_and_examine
from meshkey.controller.mesh.watching import Policy, Watcher
from meshkey.host.errors import OperationError
from meshkey.protocol.wire.links import Link, Links
from support.world import keyed_world


@pytest.fixture
def world(tmp_path):
    world = keyed_world(tmp_path, (3, 2))
    world.watcher = Watcher(Policy(dead_seconds=300, gain=0.2, gain_seconds=600))
    return world


def judge(world, minute):
    return world.watcher.judge(world.inventory, world.control(survey_and_examine), 60.0 * minute)


def set_rates(world, rate):
    for name, machine in world.machines.items():
        links = tuple(Link(each.peer, rate(name, each.peer)) for each in machine.links.links)
        machine.links = Links(links=links)


def test_only_a_core_that_stays_dead_is_replaced(world):
    core = world.manifest.core_names[0]
    world.kill(core)
    assert [judge(world, minute).reason for minute in (0, 4)] == ["waiting"] * 2
    world.boot(core)
    assert judge(world, 5).reason == "steady"
    world.kill(core)
    assert [judge(world, minute).reason for minute in (6, 10)] == ["waiting"] * 2
    world.operate(judge(world, 11).request)
    assert core not in world.manifest.core_names
    assert judge(world, 12).spare_cores == 1


def test_nothing_is_changed_without_a_quorum(world):
    world.cut_off = set(world.manifest.core_names[:2])
    assert [judge(world, minute).request for minute in (0, 1000)] == [None, None]


def test_a_revoked_core_is_replaced_without_a_wait(world):
    thief = world.manifest.core_names[0]
    world.inventory.revoke([thief])
    verdict = judge(world, 0)
    assert verdict.reason == "unfinished"
    assert world.operate(verdict.request).ceremony == "fresh"
    assert thief not in world.manifest.core_names


def test_a_lost_share_is_refreshed(world):
    core = world.manifest.core_names[0]
    del world.machines[core].store["shares"]
    world.boot(core)
    assert judge(world, 0).request.refresh


def test_noise_moves_no_core(world):
    rng, verdicts = random.Random(1), []
    for minute in range(30):
        set_rates(world, lambda *_: rng.choice([6, 12, 24, 54]))
        verdicts.append(judge(world, minute))
    assert max(each.gain for each in verdicts) > 0.2
    assert not any(each.request for each in verdicts)


def test_a_lasting_gain_moves_cores(tmp_path):
    world = keyed_world(tmp_path, (1, 1), cores="a")
    world.watcher = Watcher(Policy(dead_seconds=300, gain=0.2, gain_seconds=600))
    set_rates(world, lambda a, b: 1 if abs(ord(a) - ord(b)) > 2 else 54)  # a line, from a to h
    assert [judge(world, minute).reason for minute in (0, 9)] == ["waiting"] * 2
    world.operate(judge(world, 10).request)
    assert world.manifest.core_names != ["a"]
    assert judge(world, 11).reason == "steady"


def test_a_quorum_that_is_lost_just_after_the_verdict_stops_the_change(world):
    first, second, _ = world.manifest.core_names
    world.kill(first)
    request = judge(world, 0).request or judge(world, 5).request
    world.kill(second)
    with pytest.raises(OperationError, match="fallen silent"):
        world.operate(request)
