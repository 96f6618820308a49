import random

import pytest
from msgspec.structs import replace

from meshkey.protocol.router.stages import SPREAD_SECONDS, Progress
from meshkey.protocol.wire.cutover import Stage, Terms

OLD, READY, BOTH, DRAINED, KEYED = Stage
ATTEMPT = b"a" * 16
GET_READY = Terms(ATTEMPT, "boot", 10, READY, 10, 20, 200)
MOVE = Terms(ATTEMPT, "boot", 20, KEYED, 30, 20, 130)


def on_trial():
    return Progress().booted("boot").begin(GET_READY).advance(10).begin(MOVE)


def steps(progress, until):
    """When it takes each step, if it is woken when it asks to be."""
    taken = []
    while (now := progress.wake_at) <= until:
        before, progress = progress.stage, progress.advance(now)
        taken += [(now, progress.stage)] * (progress.stage != before)
    return taken


def test_without_a_verdict_it_goes_there_and_back_step_by_step():
    there = [(30, BOTH), (50, DRAINED), (70, KEYED)]
    assert steps(on_trial(), 1000) == [*there, (130, BOTH), (150, READY), (170, OLD)]
    assert on_trial().advance(1000).in_doubt


def test_with_no_dwell_it_switches_in_one_step():
    progress = on_trial().begin(replace(MOVE, dwell=0))
    assert steps(progress, 1000) == [(30, KEYED), (130, OLD)]


def test_a_confirmation_outlasts_the_trial_and_a_reboot():
    confirmed = on_trial().advance(80).decide(ATTEMPT, KEYED, 80)
    assert confirmed.advance(1000).booted("next").advance(1000).stage == KEYED


def test_a_reboot_ends_the_trial_and_a_late_confirmation_still_counts():
    rebooted = on_trial().advance(80).booted("next")
    assert (rebooted.stage, rebooted.in_doubt, steps(rebooted, 1000)) == (OLD, True, [])
    assert steps(rebooted.decide(ATTEMPT, KEYED, 5), 1000) == [
        (5, BOTH),
        (25, DRAINED),
        (45, KEYED),
    ]


def test_calling_off_leaves_time_for_the_word_to_spread_and_ends_the_doubt():
    called_off = on_trial().advance(80).decide(ATTEMPT, None, 80)
    assert steps(called_off, 1000)[0] == (80 + SPREAD_SECONDS, BOTH)
    assert not called_off.in_doubt
    assert called_off.decide(ATTEMPT, KEYED, 81) == called_off


def test_a_verdict_on_another_attempt_changes_nothing():
    assert on_trial().decide(b"b" * 16, KEYED, 80) == on_trial()


@pytest.mark.parametrize(
    "terms",
    [
        GET_READY,
        MOVE,
        replace(MOVE, issued_at=21, boot_id="other"),
        replace(MOVE, issued_at=21, ends_at=22),
        replace(MOVE, issued_at=21, attempt=b"b" * 16),
    ],
)
def test_a_recorded_ended_or_rival_trial_is_not_taken(terms):
    assert on_trial().accepts(replace(MOVE, issued_at=21), 25)
    assert not on_trial().accepts(terms, 25)


def test_an_attempt_that_has_ended_is_not_taken_up_again():
    later = replace(MOVE, issued_at=300, ends_at=400)
    assert not on_trial().advance(300).accepts(later, 300)
    assert on_trial().advance(300).accepts(replace(later, attempt=b"b" * 16), 300)


@pytest.mark.parametrize("seed", range(50))
def test_whatever_happens_it_rests_where_the_last_confirmation_put_it(seed):
    rng, progress, now, confirmed = random.Random(seed), Progress().booted("0"), 0.0, OLD
    for _ in range(60):
        now += rng.expovariate(1 / 20)
        attempt, event = bytes([rng.randrange(3)]) * 16, rng.randrange(4)
        goal = rng.choice([OLD, READY, KEYED])
        terms = Terms(attempt, progress.boot_id, now, goal, now + 5, rng.choice([0, 20]), now + 99)
        if event < 2 and progress.accepts(terms, now):
            progress = progress.begin(terms)
        elif event == 2:
            outcome = rng.choice([OLD, KEYED, None])
            if outcome and progress.terms and progress.terms.attempt == attempt:
                confirmed = confirmed if progress.decided else outcome
            progress = progress.decide(attempt, outcome, now)
        elif rng.random() < 0.3:
            progress, now = progress.booted(str(now)), 0.0
        progress = progress.advance(now)
        assert progress.wake_at > now
        assert progress.advance(now + 200).stage == confirmed
