"""Routers whose clocks have parted are on one key within two minutes of hearing each other.

Sessions last an hour, so the lead is the default's 30 minutes.
"""

import pytest
from msgspec.structs import replace

from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.protocol.wire.manifest import Schedule
from meshkey.protocol.wire.messages import Answer, Request
from support.invariants import Invariants
from support.liars import misreport
from support.world import World


@pytest.fixture
def world(tmp_path):
    world = World(tmp_path, schedule=Schedule(900, 4))
    Invariants(world)
    world.operate(ChangeRequest((3, 2), cores=tuple("abc")))
    return world


def time_of(world, name):
    return world.running[name].status(world.clock(name)).time


def stay_together(world):
    world.run(120)
    for _ in range(40):
        times = [time_of(world, name) for name in world.running]
        assert max(times) - min(times) < 5
        if len({world.key(name) for name in world.running}) > 1:
            world.run(5)  # A key may be changing at this very moment.
            assert world.the_key()
        world.run(45)


@pytest.mark.parametrize("healed_at", [-1500, 60, 1000])
def test_after_a_rekey_across_a_partition(world, healed_at):
    """`healed_at` counts from when the new cores begin to sign their second session."""
    world.run(20)
    world.cut_off = set("abc")
    world.run(3500)
    for name in "defgh":  # They would only stand still and ask again.
        world.kill(name)
    world.run(7200)
    for name in "defgh":
        world.boot(name)
    world.run(120)
    world.operate(ChangeRequest((3, 2), cores=tuple("def"), rekey=True))
    generation = world.manifest.generation
    world.run(generation.opens_at(generation.first_session + 1) + healed_at - time_of(world, "d"))
    world.cut_off = set()
    stay_together(world)


def black_out_the_cores(world):
    world.run(2800)  # All hold the next session, and the others move into it.
    for name in "abc":
        world.kill(name)
    world.run(900)
    for name in "abc":
        world.boot(name)


@pytest.mark.parametrize("lag", [0.5, 6, 40])
@pytest.mark.parametrize("slow_side", ["abc", "defgh"])
def test_after_a_blackout_of_the_cores_with_slow_neighbours(world, lag, slow_side):
    black_out_the_cores(world)
    send, end = world.send, world.now + 60

    def slow(sender, receiver, *rest):
        late = world.now < end and sender in slow_side and receiver not in slow_side
        world.later(lag * late, send, sender, receiver, *rest)

    world.send = slow
    world.run(lag)
    stay_together(world)
    assert time_of(world, "a") == pytest.approx(world.now, abs=100)


def test_after_a_blackout_in_which_the_survivors_were_cut_off(world):
    black_out_the_cores(world)
    world.cut_off = set("gh")
    for name in "def":
        world.machines[name].store.pop("sessions")
        world.boot(name)
    world.observe = lambda *_: None
    world.run(400)
    world.cut_off = set()
    stay_together(world)


@pytest.mark.parametrize(("liars", "after"), [("h", 0), ("gh", 1900)])
def test_one_witness_moves_no_core_and_two_none_that_has_long_been_up(world, liars, after):
    world.run(100)
    for name in "abc":
        world.boot(name)
    world.run(after)
    for name in liars:
        misreport(world, name, Request | Answer, lambda each: replace(each, time=1e9))
    world.run(700)
    assert time_of(world, "a") == pytest.approx(world.now, abs=5)
