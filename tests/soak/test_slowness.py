"""Whole meshes in which some messages take longer than a round usually waits."""

import pytest

from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.protocol.wire.manifest import Schedule
from support.world import World


class SlowWorld(World):
    def __init__(self, folder, schedule, cores):
        self.lag = lambda sender, receiver: 0
        super().__init__(folder, schedule=schedule)
        self.operate(ChangeRequest((5, 3), cores=tuple(cores)))

    def send(self, sender, receiver, payload, arrive=None):
        """Only the way there is slow, as at a core with a backlog."""
        lag = 0 if arrive or sender == receiver else self.lag(sender, receiver)
        self.later(lag, super().send, sender, receiver, payload, arrive)

    def times(self):
        return [router.status(self.clock(name)).time for name, router in self.running.items()]


@pytest.mark.parametrize("lag", [6, 20, 70])
def test_slow_cores_that_were_all_off_still_take_the_time_from_their_neighbours(tmp_path, lag):
    world = SlowWorld(tmp_path, Schedule(1800, 4), "abceg")
    world.run(1000)
    for name in "abceg":
        world.kill(name)
    world.run(1200)
    until = world.now + 4 * lag + 30
    world.lag = lambda *_: lag * (world.now < until)
    for name in "abceg":
        world.boot(name)
    world.run(700)
    assert world.times() == pytest.approx([world.now] * 8, abs=5)
    assert world.the_key().position == (1, 1, 1)


def test_a_session_that_only_slow_cores_hold_reaches_all(tmp_path):
    world = SlowWorld(tmp_path, Schedule(40, 4), "abcde")
    world.run(80)
    world.cut_off = set("fgh")
    world.run(60)
    for name in "cde":
        world.kill(name)
    world.lag = lambda _, receiver: 30 * (receiver in "ab")  # longer than any round here
    world.cut_off = set()
    world.run(300)
    assert world.the_key().position == (1, 2, 3)


def test_stopped_clocks_are_not_taken_to_have_run_while_a_slow_core_answered(tmp_path):
    world = SlowWorld(tmp_path, Schedule(20, 4), "abcde")
    world.run(15)
    for name in "cde":
        world.kill(name)
    world.run(120)
    (stopped_at,), until = set(world.times()), world.now + 60
    # What waited for c reaches it at once, and in order.
    world.lag = lambda *ends: 0.99 * max(0, until - world.now) * ("c" in ends)
    world.boot("c")
    world.run(62)
    assert stopped_at < max(world.times()) < stopped_at + 10
