"""Keys change, daemons restart and routers are revoked, on a virtual clock."""

import pytest

from meshkey.protocol.keyring import BOOTSTRAP, Key, KeyRing
from meshkey.protocol.membership.channels import MAX_PACKETS
from meshkey.protocol.membership.events import OWN
from meshkey.protocol.membership.frames import EVERYONE
from meshkey.protocol.wire.manifest import (
    Core,
    Generation,
    Manifest,
    Peer,
    Revocation,
    Schedule,
    SignedManifest,
)
from support.virtual_link import TOLERANCE, every, joined, key, timetable


def revoke(link, name, grace):
    """Tells all but the revoked router, which never gets generation 2."""
    service = bytes(96)
    generation = Generation(2, service, Schedule(60, 4), link.now, link.now + grace, 1)
    revoked = Revocation(name, link[name].identity.public_key, 2)
    core = Core(Peer("core", "host", 1), bytes(32))
    manifest = SignedManifest(Manifest(2, (core,), (service,), (generation,), (revoked,)), b"")
    for other in link.keys() - {name}:
        link[other].manifest = manifest


def test_senders_switch_at_their_own_boundary_and_nothing_is_lost():
    link = joined()
    link["b"].lead, link["c"].lead = 2, -2
    assert not link.run_until(190)
    for name, first in [("a", 60), ("b", 58), ("c", 62)]:
        assert link[name].switches[1:] == [(first + 60 * i, True) for i in range(3)]


@pytest.mark.parametrize(("behind", "loses"), [(TOLERANCE - 1, False), (TOLERANCE + 1, True)])
def test_the_previous_key_is_accepted_for_the_tolerance(behind, loses):
    link = joined("ab")
    link["b"].lead = -behind
    assert set(link.run_until(119)) == ({"ba"} if loses else set())


def test_a_neighbours_previous_key_goes_as_soon_as_it_has_switched():
    link = joined("ab")
    link.run_until(59)
    unseen = link["a"].kernel.encrypt()
    link.run_until(64)
    assert unseen[1] not in link["b"].kernel.channels[link["a"].address]


def test_a_sender_waits_for_a_neighbour_that_learns_the_key_late():
    link = joined("ab")
    link["b"].ring = lambda time: KeyRing(key(0)) if time < 65 else every(60)(time)
    assert not link.run_until(100)
    assert link["a"].switches[1] == (pytest.approx(65.5, abs=0.5), True)


def test_it_waits_no_longer_than_half_the_tolerance():
    link = joined()
    link["b"].ring = lambda time: KeyRing(key(0))
    assert set(link.run_until(100)) == {"ab", "ba", "bc", "cb"}
    assert link["a"].switches[1] == (60 + TOLERANCE / 2, False)


def test_the_bootstrap_key_carries_the_mesh_until_the_first_real_one_and_no_longer():
    bootstrap = Key(BOOTSTRAP, b"old password")
    link = joined(ring=timetable((0, bootstrap), (20, key(0))))
    assert not link.run_until(20 + TOLERANCE)
    late = link.add("d", timetable((0, bootstrap)))
    link.run_until(60)
    assert (link["a"].proven, late.proven) == ("bc", "")
    assert link["a"].rejected["no_common_key"]


@pytest.mark.parametrize("down_at", [10, 50, 59.75, 60.25])
def test_a_daemon_restarts_unnoticed(down_at):
    link = joined()
    link["b"].lead = -2
    link.run_until(down_at)
    link["a"].stop()
    assert not link.run_until(down_at + 20)
    link["a"].restart()
    assert not link.run_until(link.now + 0.25)
    assert link["a"].proven == "bc"
    assert not link.run_until(130)


def test_traffic_outlasts_a_stopped_daemon_while_the_key_lasts():
    link = joined("ab", timetable((0, key(0))))
    link["a"].stop()
    assert not link.run_until(600)
    assert link["b"].proven == ""


def test_a_channel_found_in_the_kernel_must_be_proven_again():
    link = joined("ab", timetable((0, key(0))))
    link["b"].stop()
    link["a"].restart()
    assert not link.run_until(4 + TOLERANCE)
    assert set(link.run_until(6 + TOLERANCE)) == {"ba"}


def test_every_reboot_on_the_last_key_brings_a_new_sender_key():
    link = joined("ab", timetable((0, key(0))))
    seen = {link["a"].sender_key, link["b"].sender_key}
    for _ in range(5):
        link["a"].reboot()
        link.run_until(link.now + 3)
        assert not link.run_until(link.now + 5)
        seen.add(link["a"].sender_key)
    assert len(seen) == 7


def test_a_router_enrolled_anew_does_not_go_on_under_its_old_identitys_key():
    link = joined("ab")
    old = link["a"].sender_key
    link["a"].identity = link.authority.new_router("z")
    link["a"].restart()
    assert not link.run_until(20)
    assert (link["b"].proven, link["a"].sender_key == old) == ("z", False)


def test_the_key_changes_before_the_packet_number_runs_out():
    link = joined(ring=timetable((0, key(0))))
    sender = link["a"]
    old = sender.sender_key
    sender.kernel.channels[OWN][sender.kernel.sending].packet = MAX_PACKETS
    assert not link.run_until(10)
    assert sender.sender_key != old


@pytest.mark.parametrize("sent_at", [10, 10.25, 11, 11.75])
def test_the_replay_window_closes_on_a_quiet_link(sent_at):
    link = joined("ab")
    link.run_until(sent_at)
    frame = link["a"].kernel.encrypt()
    assert link["b"].kernel.accepts(frame)
    link.run_until(sent_at + 1)
    assert link["b"].kernel.accepts(frame), "a frame that is merely late must pass"
    link.run_until(sent_at + 7)
    assert not link["b"].kernel.accepts(frame)


def test_a_rebooted_receiver_takes_no_frame_from_before():
    link = joined("ab")
    frame = link["a"].kernel.encrypt()
    link.run_until(8)
    link["b"].reboot()
    link.run_until(11)
    assert link["b"].proven == "a"
    assert not link["b"].kernel.accepts(frame)


# The new generation may begin an instant after a key, so that nobody sees it coming.
@pytest.mark.parametrize("ends", [40, 60.25, 61, 70])
def test_a_revoked_router_is_cut_off_when_the_grace_ends_and_the_others_lose_nothing(ends):
    link = joined()
    revoke(link, "c", grace=ends - 5)
    starts = [(start, key(i)) for i, start in enumerate([0, 60]) if start < ends]
    link["a"].ring = link["b"].ring = timetable(*starts, (ends, key(0, generation=2)))
    link["b"].lead = -2
    assert not link.run_until(ends - 0.25)
    lost = link.run_until(ends)
    assert (lost["ca"], lost["ab"], lost["ba"], link["a"].proven) == (1, 0, 0, "b")
    assert not {"ab", "ba"} & set(link.run_until(ends + 6))
    assert link.run_until(ends + 7) == dict.fromkeys(["ac", "ca", "bc", "cb"], 4)
    assert link["a"].rejected["revoked"]
    assert len(link["a"].kernel.channels[link["b"].address]) == 1, "the old generation is gone"


def test_it_is_cut_off_even_by_a_router_that_never_gets_the_new_generation():
    link = joined("ac")
    revoke(link, "c", grace=20)
    assert not link.run_until(25)
    assert link.run_until(26)["ca"]


def test_lost_broadcasts_cost_nothing():
    link = joined()
    link.drops = lambda sender, receiver, event: event.address == EVERYONE
    assert not link.run_until(200)
    assert all(confirmed for _, confirmed in link["a"].switches)


@pytest.mark.parametrize("seed", range(4))
def test_nothing_is_lost_to_skew_lossy_handshakes_and_restarts(seed):
    link = joined(ring=every(12), seed=seed)
    chance = link.random
    link.drops = lambda *_: chance.random() < 0.15
    for station in link.values():
        station.lead = chance.uniform(-2, 2)
    while link.now < 150:
        assert not link.run_until(link.now + chance.uniform(3, 15))
        station = link[chance.choice("abc")]
        station.stop()
        assert not link.run_until(link.now + chance.uniform(0, 3))
        station.restart()


@pytest.mark.parametrize("seed", range(4))
def test_after_any_upheaval_the_link_heals_and_no_transmit_key_was_installed_twice(seed):
    link = joined(ring=every(7), seed=seed)
    chance = link.random
    link.drops = lambda *_: chance.random() < 0.5
    for _ in range(40):
        station = link[chance.choice("abc")]
        station.lead = chance.uniform(-20, 20)
        chance.choice([station.stop, station.restart, station.reboot])()
        link.run_until(link.now + chance.uniform(0, 5))
    link.drops = lambda *_: False
    for station in link.values():
        station.lead = 0
        station.restart()
    link.run_until(link.now + TOLERANCE)
    assert not link.run_until(link.now + 20)


def test_a_restart_across_the_end_of_a_grace_does_not_prolong_it():
    link = joined()
    revoke(link, "c", grace=35)
    link["a"].ring = link["b"].ring = timetable((0, key(0)), (40, key(0, generation=2)))
    link["c"].ring = timetable((0, key(0)))
    link.run_until(38)
    link["a"].stop()
    link.run_until(41)
    link["a"].restart()
    link.run_until(48)
    lost = link.run_until(49)
    assert lost["ca"]
    assert not lost["ba"]


def test_a_reboot_does_not_begin_a_grace_again():
    link = joined("ac")
    revoke(link, "c", grace=60)
    link.run_until(70)
    link["a"].reboot()
    link.run_until(80)
    assert link.run_until(81)["ca"]
