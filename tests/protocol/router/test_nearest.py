"""Routers ask the t nearest cores, and keep what asking all gave them. On the default schedule."""

from collections import Counter

import pytest
from msgspec.structs import replace

from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.crypto import bls
from meshkey.protocol.router import events
from meshkey.protocol.router.nearness import Nearness, nearest_first
from meshkey.protocol.stored import Records, SessionsRecord
from meshkey.protocol.wire.links import Link, Links
from meshkey.protocol.wire.manifest import Schedule
from meshkey.protocol.wire.messages import Answer, Request
from support.liars import be_honest, misreport
from support.thief import body_of
from support.world import CONTROLLER, World

CHECK, LEAD, DAY = 300, 1800, 86400
CORES = "abcde"


class Street(World):
    """The cores a to e stand in a row, 10 ms apart. g is beyond e, and so is h."""

    def __init__(self, folder, size=(5, 3), on_the_map=True, session=DAY):
        super().__init__(folder, names=CORES[-size[0] :] + "gh", schedule=Schedule(session / 4, 4))
        row, self.most_delay, self.asked, self.done = list(self.machines), 0.002, [], []
        self.distance = lambda *ends: 0 if CONTROLLER in ends else 0.01 * self._apart(row, *ends)
        wired = row if on_the_map else [*row[:-2][::-1], "g", "h"]
        for name, machine in self.machines.items():
            near = (each for each in wired if self._apart(wired, name, each) == 1)
            machine.links = Links(links=tuple(Link(each, 24) for each in near))
        self.operate(ChangeRequest(size, cores=tuple(row[:-2])))

    @staticmethod
    def _apart(row, one, other):
        return abs(row.index(one) - row.index(other))

    def _act(self, name, event):
        if name == "h" and isinstance(event, events.Send):
            if isinstance(body_of(event.payload), Request):
                self.asked.append(event.peer.name)
        elif name == "h" and isinstance(event, events.Exchanged):
            self.done.append(event)
        super()._act(name, event)

    def next_request(self):
        """The cores that h's next request goes to."""
        self.asked.clear()
        self.run(DAY, until=lambda: self.asked)
        self.run(6)
        return "".join(sorted(self.asked))

    def usual_request(self):
        return Counter(self.next_request() for _ in range(5)).most_common(1)[0][0]

    def next_fetch(self):
        """How long h takes to get a session. It fetches the present one, to spare us the day."""
        self.done.clear()
        fetcher, present = self.running["h"]._fetcher, self.said("h").newest
        fetcher._wanted, fetcher._is_news = lambda *_: (present,), lambda _: not self.done
        fetcher.wake_at = 0
        self._flush("h")
        self.run(6)
        del fetcher._wanted, fetcher._is_news
        assert self.done[0].outcome == "success"
        return self.done[0].seconds

    def said(self, name):
        return self.running[name].status(self.clock(name))


@pytest.fixture
def street(tmp_path):
    street = Street(tmp_path)
    street.run(LEAD + CHECK)
    return street


def wrong_partials(street, name):
    street.running[name]._shares.partial = lambda slot: bls.sign(7, b"something else")


def test_with_the_controllers_order_a_router_asks_the_nearest_from_the_start(tmp_path):
    street = Street(tmp_path)
    street.run(10)
    street.boot("h")
    assert street.next_request() == "cde"
    assert street.said("h").cores_reachable == 5


def test_it_finds_the_fastest_by_itself_and_remembers_them_after_a_reboot(tmp_path):
    street = Street(tmp_path, on_the_map=False)
    street.run(10)
    assert street.running["h"]._nearness.advised[:3] == tuple("abc")
    assert street.running["h"]._fetcher.latency > 0.1
    street.run(4 * 3600)
    assert street.usual_request() == "cde"
    street.boot("h")
    assert street.next_request() == "cde"


def test_a_quiet_day_takes_little_more_than_t_requests_a_check(street):
    street.asked.clear()
    street.run(3 * 3600)
    assert 3 <= len(street.asked) / (3 * 3600 / CHECK) < 3.25
    assert set(street.asked) == set(CORES)


@pytest.mark.parametrize("delays", [[], [0.0031, 0.003, 0.0032, 0.0031, 0.003]])
def test_equally_near_cores_share_the_load(delays):
    load = Counter()
    for number in range(1000):
        nearness = Nearness(f"r{number}", ())
        for core, seconds in zip(CORES, delays, strict=False):
            nearness.note(core, seconds, 0)
        load.update(nearness.rank(CORES, 3, ())[:3])
    assert all(540 < load[core] < 660 for core in CORES)


def test_a_tie_is_broken_by_lot_and_a_difference_is_not():
    firsts = {nearest_first(f"r{number}", {"a": 2, "b": 2, "c": 2.1})[0] for number in range(30)}
    assert firsts == {"a", "b"}


def test_two_frozen_cores_cost_a_moment_once_and_are_found_again(street):
    usual, frozen = street.next_fetch(), {name: street.running[name] for name in "de"}
    for name in frozen:
        street.kill(name)
    assert usual < street.next_fetch() < 1
    assert street.next_fetch() < usual + 0.05
    assert (street.said("h").cores_reachable, street.said("h").unheard_cores) == (3, ("d", "e"))
    for name in frozen:
        street.boot(name)
    street.run(2 * CHECK + 10)
    assert (street.usual_request(), street.said("h").cores_reachable) == ("cde", 5)


def test_a_wrong_partial_brings_in_one_more_core_at_once(street):
    usual = street.next_fetch()
    wrong_partials(street, "e")
    street.asked.clear()
    assert street.next_fetch() < 2.5 * usual
    assert (sorted(street.asked), street.said("h").bad_cores) == (list("bcde"), ("e",))


@pytest.mark.parametrize(("size", "liars"), [((3, 2), "e"), ((5, 3), "e"), ((5, 3), "de")])
@pytest.mark.parametrize("lie", [-900, -0.15, 0.15, 900])
def test_liars_that_answer_first_move_no_clock(tmp_path, size, liars, lie):
    street = Street(tmp_path, size)
    for machine in street.machines.values():
        machine.speed = 1.0
    for name in street.machines:
        street.boot(name)
    street.run(CHECK)

    def lead():
        return street.said("h").time - street.said("c").time

    before = lead()
    for name in liars:
        misreport(street, name, Answer, lambda a: replace(a, time=a.time + lie), to="h".__eq__)
    street.run(4 * CHECK)
    assert abs(lead()) <= abs(before) + 0.04  # which is a round trip
    if liars == "e":
        street.boot("h")
        street.run(30)
        assert street.said("h").settled
        assert abs(lead()) < 0.1


@pytest.mark.parametrize("fault", ["dead", "wrong", "withholding"])
def test_a_far_core_is_missed_by_the_cores_in_five_minutes_and_by_all_a_check_later(street, fault):
    if fault == "dead":
        street.kill("a")
    elif fault == "wrong":
        wrong_partials(street, "a")
    else:
        misreport(street, "a", Answer, lambda answer: replace(answer, box=b""))

    def accuses(name):
        said = street.said(name)
        complaints = {"dead": said.unheard_cores, "wrong": said.bad_cores}
        return (complaints.get(fault, said.missing_cores), said.cores_reachable) == (("a",), 4)

    street.run(CHECK)
    assert all(map(accuses, "bcde"))
    street.run(CHECK + 6)
    assert fault != "dead" or street.said("h").cores_reachable == 4
    street.run(CHECK + 6)
    assert accuses("h")


def test_a_core_that_names_the_others_gets_none_of_them_accused(street):
    misreport(street, "e", Answer, lambda answer: replace(answer, ask_also=("a", "b", "nobody")))
    street.run(3 * CHECK)
    said = street.said("h")
    assert (said.cores_reachable, said.unheard_cores + said.missing_cores) == (5, ())
    be_honest(street, "e")
    street.run(2 * CHECK)
    assert street.usual_request() == "cde"


def test_beside_a_core_of_the_first_release_all_are_asked(street):
    misreport(street, "e", Answer, lambda answer: replace(answer, ask_also=None))
    assert street.next_request() == CORES


def test_a_manifest_that_one_router_is_given_reaches_the_far_cores_at_once(street):
    operator = street.inventory.authority.operator()
    signed = type(street.inventory.manifest).sign(operator, replace(street.manifest, version=2))
    street.kill("g")
    misreport(street, "e", type(street.manifest), lambda _: None)
    street.kill("d")
    street.send(CONTROLLER, "h", signed.payload)
    street.run(0.2)
    assert {router.version for router in street.running.values()} == {2}


def test_silence_after_a_boot_is_taken_for_a_backlog_only_twice(street):
    for name in "cdeg":
        street.kill(name)
    street.boot("h")
    assert [street.next_request() for _ in range(3)] == ["cde", "cde", CORES]


def test_the_wait_for_a_connection_does_not_count_as_distance(street):
    router, far = street.running["h"], street.distance
    street.distance = lambda *ends: far(*ends) + 0.04 * (ends == ("h", "c"))
    street.asked.clear()
    for _ in range(5):
        street.run(DAY, until=lambda: street.asked)
        street.run(0.04)
        router.note_departure("c", street.clock("h"))
        street.run(6)
        street.asked.clear()
    assert street.usual_request() == "cde"


def test_a_router_checks_the_time_early_only_while_a_rebooted_core_may_jump(street):
    def requests_after_a_boot():
        street.boot("h")
        street.asked.clear()
        street.run(CHECK - 10)
        return street.asked.count("e")

    assert requests_after_a_boot() == 1
    street.boot("d")
    street.run(30)
    assert requests_after_a_boot() > 3


@pytest.mark.parametrize(("size", "liars"), [((3, 2), "e"), ((5, 3), "de")])
def test_a_liar_that_answers_at_the_last_moment_is_outvoted_too(tmp_path, size, liars):
    street = Street(tmp_path, size)
    street.run(CHECK)
    fetcher, near = street.running["h"]._fetcher, street.distance
    street.distance = lambda *ends: 2 if ends == ("e", "h") else near(*ends)
    for _ in range(3):
        street.next_request()
    for name in liars:
        misreport(street, name, Answer, lambda a: replace(a, time=a.time + 9000), to="h".__eq__)

    def last_moment(*ends):
        return (
            max(0, fetcher._ends_at - street.clock("h") - 0.05)
            if ends == ("e", "h")
            else near(*ends)
        )

    street.distance = last_moment
    street.next_request()
    street.run(6)
    assert abs(street.said("h").time - street.said("c").time) < 0.25
    assert street.said("h").quorum


def test_dead_far_cores_stay_missed_under_a_new_manifest(street):
    street.kill("a")
    street.run(3 * CHECK + 20)
    street.operate(ChangeRequest(revoke=("g",)))
    assert street.said("h").unheard_cores == ("a",)


def test_a_slow_core_does_not_hide_a_dead_one(street):
    near = street.distance

    def last_moment(source, target):
        if source != "b" or target not in "cde":
            return near(source, target)
        return max(0, street.running[target]._fetcher._ends_at - street.clock(target) - 0.3)

    street.distance = last_moment
    street.run(6 * CHECK)
    fetcher = street.running["e"]._fetcher
    street.run(CHECK, until=lambda: fetcher._round is None)
    street.run(CHECK, until=lambda: fetcher._round)
    street.run(1)
    street.kill("a")
    street.run(CHECK)
    assert street.said("e").unheard_cores == ("a",)


def test_a_round_does_not_fail_while_a_spare_is_unasked(street):
    near = street.distance
    street.distance = lambda *ends: near(*ends) + 0.25 * ("h" in ends)
    for _ in range(40):
        street.next_request()
    fetcher = street.running["h"]._fetcher
    street.run(fetcher.wake_at - street.clock("h") - 1)
    chosen, spares = fetcher._split(street.manifest)
    street.kill(chosen[0])
    street.kill(spares[0])
    street.run(2)
    assert fetcher._round
    street.run(60, until=lambda: fetcher._round is None or not fetcher.quorum)
    assert fetcher.quorum


def test_a_core_that_declines_at_once_does_not_keep_rounds_too_short_for_slow_ones(street):
    near = street.distance
    street.distance = lambda *ends: 7 if ends in (("a", "h"), ("b", "h")) else near(*ends)
    misreport(street, "e", Answer, lambda answer: replace(answer, box=b""), to="h".__eq__)
    street.boot("h")
    street.run(CHECK)
    assert (street.said("h").quorum, street.said("h").settled) == (True, True)


@pytest.mark.parametrize("is_new", [False, True])
def test_a_router_that_has_missed_sessions_asks_only_the_nearest(tmp_path, is_new):
    street = Street(tmp_path, session=2 * LEAD)
    street.run(CHECK)
    street.kill("h")
    if is_new:
        Records(street.machines["h"].store).save(SessionsRecord())
    street.run(4 * LEAD)
    street.boot("h")
    assert street.next_request() == "cde"
    assert street.said("h").newest == street.said("c").newest


def test_a_spare_is_asked_if_the_next_session_falls_due_as_the_clock_catches_up(tmp_path):
    street = Street(tmp_path, session=4 * LEAD)
    street.run(CHECK)
    street.kill("h")
    opens = street.manifest.generation.opens_at(street.said("c").newest.session + 2)
    street.run(opens - 4 * LEAD + 0.7 * LEAD - street.said("c").time)
    responder = street.running["e"]._responder
    honest = responder._open_slots
    responder._open_slots = lambda *arguments: honest(*arguments)[:1]
    street.done.clear()
    street.boot("h")
    street.run(0.5)
    assert [each.outcome for each in street.done] == ["success"]


def test_a_run_in_which_no_core_answers_keeps_the_order_of_the_last():
    assert Nearness("h", "edcba").rank(CORES, 3, failing=CORES) == list("edcba")


@pytest.mark.parametrize(("size", "slow"), [((3, 2), 2.2), ((3, 2), 3.0), ((5, 3), 2.2)])
def test_a_slow_liar_holds_a_correction_of_the_clock_up_for_one_check(tmp_path, size, slow):
    street = Street(tmp_path, size)
    for name, machine in street.machines.items():
        machine.speed = 1.0
        street.boot(name)
    street.run(LEAD + 2 * CHECK)
    near, delay = street.distance, 0.8
    street.distance = lambda *ends: delay if ends == ("e", "h") else near(*ends)
    for _ in range(3):
        street.next_request()
    delay = slow
    misreport(street, "e", Answer, lambda a: replace(a, time=a.time + 2, box=b"junk"), "h".__eq__)
    street.running["h"]._clock._offset += 2
    for _ in range(2):
        street.next_request()
    assert street.said("h").time == pytest.approx(street.said("c").time, abs=0.25)


def test_a_slow_neighbour_does_not_delay_the_return_of_the_quorum(street):
    near = street.distance
    street.distance = lambda *ends: 40 if ends == ("g", "h") else near(*ends)
    for outage in range(600, 650, 13):
        for name in "abc":
            misreport(street, name, Answer, lambda _: None, "h".__eq__)
        street.run(outage)
        assert not street.said("h").quorum
        for name in "abc":
            be_honest(street, name)
        street.run(20)
        assert street.said("h").quorum
