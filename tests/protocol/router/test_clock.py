"""The clock alone. Session s runs from 100 s - 90 to 100 s + 10, and opens 50 s before that."""

import random

import pytest

from meshkey.protocol.router.clock import NEXT, ClockEvent, ClockState, NetworkClock
from meshkey.protocol.router.rotation import Rotation
from meshkey.protocol.stored import HeldSession, SessionsRecord
from meshkey.protocol.wire.manifest import Generation, Position, Schedule

FIRST = Generation(1, bytes(96), Schedule(25, 4), 0, 10, 1)


def session(number, generation=FIRST):
    return HeldSession(generation, number, bytes(48))


def clock_at(time, *, rebooted, sessions=(1,)):
    """At uptime 0."""
    record = SessionsRecord(
        sessions=tuple(map(session, sessions)),
        position=Position(1, sessions[0], 0),
        time=time,
        settled=True,
        boot_id="first",
    )
    return NetworkClock(Rotation(record), record, "second" if rebooted else "first", 0.0)


def test_every_state_has_a_successor_for_every_event_and_can_be_reached():
    assert set(NEXT) == set(ClockState) == {to for row in NEXT.values() for to in row.values()}
    assert all(set(row) == set(ClockEvent) for row in NEXT.values())


def test_a_restart_keeps_the_clock_and_a_reboot_leaves_a_lower_bound():
    assert clock_at(20, rebooted=False).state is ClockState.COASTING
    assert clock_at(20, rebooted=True).state is ClockState.LOWER_BOUND


def test_a_generic_router_settles_on_a_quorum():
    clock = clock_at(20, rebooted=True)
    clock.note(ClockEvent.PLEA_ENDED, 1)
    assert not clock.settled
    clock.note(ClockEvent.GENERIC_SERVED, 2)
    assert clock.settled


def test_a_core_settles_only_after_a_quorum_and_then_its_neighbours():
    clock = clock_at(20, rebooted=True)
    for event in (ClockEvent.CORE_SERVED, ClockEvent.REQUEST_FAILED, ClockEvent.PLEA_ENDED):
        clock.note(event, 1)
        assert not clock.settled
    clock.note(ClockEvent.CORE_SERVED, 2)
    clock.note(ClockEvent.PLEA_ENDED, 3)
    assert clock.settled


def test_it_stops_at_the_end_of_its_newest_session_and_is_unsettled_by_the_next():
    clock = clock_at(100, rebooted=False)
    assert (clock.time(5), clock.time(500), clock.stopped(500)) == (105, 110, True)
    assert clock.testimony(FIRST, 500) == (110, False)
    clock.add_session(session(2), 500)
    assert (clock.time(501), clock.settled) == (111, False)


def test_a_generation_that_should_have_begun_sets_it_back_to_the_announcement():
    clock, later = clock_at(90, rebooted=False), Generation(2, bytes(96), FIRST.schedule, 30, 40, 3)
    assert clock.testimony(later, 0) == (30, False)
    clock.add_session(session(3, later), 0)
    assert (clock.time(0), clock.settled) == (30, False)


@pytest.mark.parametrize(
    ("leads", "sessions", "moved"),
    [([30], (1,), 30), ([30], (1, 2), 0), ([40, 10, 30], (1, 2), 30), ([-9, -9], (1,), 0)],
)
def test_a_lower_bound_goes_as_far_as_two_agree(leads, sessions, moved):
    clock = clock_at(70, rebooted=True, sessions=sessions)
    clock.catch_up(leads, 0)
    assert clock.time(0) == 70 + moved


def test_each_state_listens_only_to_its_own_kind_of_word():
    settled, rebooted = clock_at(50, rebooted=False), clock_at(50, rebooted=True)
    settled.catch_up([20, 20], 0)
    rebooted.follow_cores([20, 20, 20], 2, 0)
    assert settled.time(0) == rebooted.time(0) == 50


def test_one_liar_among_three_cores_moves_no_settled_clock_past_the_honest():
    rng = random.Random(1)
    for _ in range(200):
        clock, honest = clock_at(50, rebooted=False), sorted(rng.uniform(-9, 9) for _ in "ab")
        clock.follow_cores([rng.uniform(-1e6, 1e6), *honest], 2, 0)
        assert honest[0] - 1e-9 <= clock.time(0) - 50 <= honest[1] + 1e-9


def test_between_two_cores_that_disagree_it_only_creeps():
    clock = clock_at(20, rebooted=False)
    clock.follow_cores([0, 60], 2, 10)
    assert clock.time(10) == pytest.approx(30.1)


def test_a_rebooted_core_hears_two_witnesses_for_one_lead_after_it_has_settled():
    clock = clock_at(10, rebooted=True)
    clock.note(ClockEvent.CORE_SERVED, 0)
    clock.note(ClockEvent.PLEA_ENDED, 0)
    clock.hear_witness("a", 40, 1)
    assert clock.time(1) == 11
    clock.hear_witness("b", 30, 1)
    assert clock.time(1) == 30
    for name in "ab":
        clock.hear_witness(name, 105, 51)
    assert clock.time(51) == 80


def test_checks_come_often_for_one_lead_after_a_lost_quorum():
    clock = clock_at(20, rebooted=False)
    assert clock.until_check(300, 1800, 0) == 300
    clock.miss_quorum(0)
    assert [clock.until_check(300, 1800, now) for now in (1, 50, 900, 1801)] == [20, 50, 80, 300]
