import random

import pytest
from msgspec.structs import replace

from meshkey.crypto import bls
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.messages import Answer
from support.lockstep_mesh import LockstepMesh, keyed_mesh


def test_the_bootstrap_key_serves_until_the_first_generation_starts():
    mesh = LockstepMesh()
    mesh.push(mesh.ceremony("abcde", 3))
    mesh.run_until(8)
    assert mesh.the_key().password == "old password"
    mesh.run_until(15)
    assert mesh.the_key().position == (1, 1, 0)


def test_keys_follow_the_schedule_with_two_cores_down():
    mesh = keyed_mesh()
    mesh.stop("ac")
    keys = []
    for step in range(1, 9):
        mesh.run_until(22 + 25 * step)
        keys.append(mesh.the_key())
        assert keys[-1].position == (1, 1 + step // 4, step % 4)
    assert len({key.material for key in keys}) == 8
    assert mesh.outcomes("g") == {"success": 3}


def test_without_a_quorum_all_keep_the_last_key_and_then_go_on():
    mesh = keyed_mesh()
    mesh.stop("abc")
    mesh.run_until(300)
    assert mesh.the_key().position == (1, 1, 3)
    assert mesh.outcomes("g")["no_quorum"] > 0
    mesh.boot("a")
    mesh.run_until(400)
    assert mesh.the_key().position[:2] == (1, 2)


def test_a_session_that_one_router_fetched_reaches_all_by_handover():
    mesh = keyed_mesh()
    mesh.in_transit = lambda sender, receiver, reply: reply if receiver == "g" else None
    mesh.run_until(88)
    assert [n for n, r in mesh.routers.items() if r.status(88).newest == (1, 2)] == ["g"]
    mesh.stop("abc")
    mesh.in_transit = lambda sender, receiver, reply: reply
    mesh.run_until(300)
    assert mesh.the_key().position == (1, 2, 3)
    assert mesh.outcomes("d")["handover"] == 1


def test_a_wrong_partial_names_its_core_and_the_exchange_succeeds():
    mesh = keyed_mesh()
    mesh.routers["a"]._shares.partial = lambda slot: bls.sign(7, b"something else")
    mesh.run_until(120)
    assert mesh.the_key().position == (1, 2, 0)
    assert mesh.routers["g"].status(120).bad_cores == ("a",)
    assert mesh.outcomes("g") == {"success": 2}


@pytest.mark.parametrize("lie", [0.0, 1e9])
def test_one_core_that_lies_about_the_time_moves_nobody(lie):
    mesh = keyed_mesh()

    def forge(sender, receiver, reply):
        answer = replace(envelope.read(mesh.root, reply, Answer)[1], time=lie)
        return envelope.sign(mesh.identities["a"], answer) if sender == "a" else reply

    mesh.in_transit = forge
    mesh.run_until(222)
    assert mesh.the_key().position == (1, 3, 0)


@pytest.mark.parametrize("seed", range(6))
def test_the_mesh_agrees_again_after_a_blackout(seed):
    rng, mesh = random.Random(seed), keyed_mesh()
    mesh.run_until(rng.uniform(20, 130))
    before = max(router.status(mesh.now).position for router in mesh.routers.values())
    mesh.stop("abcdefg")
    for name in rng.sample("abcdefg", 7):
        mesh.run_until(mesh.now + rng.uniform(0, 30))
        mesh.boot(name)
    mesh.run_until(mesh.now + 200)
    mesh.run_until(mesh.routers["a"].ring(mesh.now).next_at + 5)
    assert mesh.the_key().position.session > before.session


def test_a_core_that_missed_many_sessions_catches_up_and_completes_a_quorum():
    mesh = keyed_mesh()
    mesh.stop("a")
    mesh.run_until(420)
    mesh.stop("bc")
    mesh.boot("a")
    mesh.run_until(520)
    assert mesh.the_key().position == (1, 6, 0)


def test_a_lone_core_that_lost_its_sessions_learns_them_from_its_neighbours():
    mesh = LockstepMesh("abc")
    mesh.push(mesh.ceremony("a", 1))
    mesh.run_until(920)
    del mesh.stores["a"]["sessions"]
    mesh.boot("a")
    mesh.run_until(1200)
    assert min(r.status(mesh.now).position.session for r in mesh.routers.values()) > 10


def test_uptime_before_the_first_manifest_is_not_network_time():
    mesh = LockstepMesh()
    mesh.run_until(200)
    for name in "defg":
        mesh.stores[name].clear()
        mesh.boot(name)
    mesh.push(mesh.ceremony("abcde", 3))
    mesh.run_until(208)
    assert mesh.the_key().password == "old password"
    mesh.run_until(220)
    assert mesh.the_key().position == (1, 1, 0)


def test_cores_that_were_all_off_take_the_time_from_their_neighbours():
    mesh = LockstepMesh()
    mesh.push(mesh.ceremony("bdf", 2))
    mesh.run_until(15)
    mesh.stop("bdf")
    mesh.run_until(65)
    for name in "bdf":
        mesh.boot(name)
    mesh.run_until(80)
    assert mesh.the_key().position == (1, 1, 2)


def test_a_lone_router_that_is_ahead_returns_to_the_others_key():
    mesh = LockstepMesh()
    mesh.push(mesh.ceremony("abc", 2))
    mesh.run_until(11)
    mesh.stop("abcdef")
    mesh.run_until(100)
    assert mesh.the_key().position == (1, 1, 3)
    for name in "abcdef":
        mesh.boot(name)
    mesh.run_until(145)
    assert mesh.the_key().position == (1, 1, 1)


def test_a_lone_liar_cannot_move_a_rebooted_router_into_the_next_session():
    mesh = keyed_mesh()
    mesh.run_until(88)
    assert mesh.routers["g"].status(88).newest == (1, 2)
    mesh.stop("bcdef")

    def forge(sender, receiver, reply):
        answer = replace(envelope.read(mesh.root, reply, Answer)[1], time=1e9)
        return envelope.sign(mesh.identities[sender], answer) if sender == "a" else reply

    mesh.in_transit = forge
    mesh.boot("g")
    mesh.run_until(105)
    assert mesh.routers["g"].status(105).position.session == 1


def test_a_clock_that_was_told_an_impossible_time_runs_on():
    mesh = LockstepMesh("ab")
    mesh.push(mesh.ceremony("a", 1))
    mesh.run_until(520)
    mesh.routers["a"]._clock.follow_cores([-500], 1, mesh.now)
    mesh.run_until(720)
    assert mesh.the_key().position.session == 7


def test_a_core_that_lacks_the_newest_manifest_is_not_blamed_for_its_old_share():
    mesh = keyed_mesh()
    manifest, serve = mesh.ceremony("abcde", 3, dealers="bcd"), mesh.routers["a"].serve
    mesh.routers["a"].serve = lambda origin, payload, now: (
        None if payload == mesh.manifest.payload else serve(origin, payload, now)
    )
    mesh.in_transit = lambda sender, receiver, reply: None if receiver == "a" else reply
    mesh.push(manifest, to="b")
    mesh.run_until(90)
    status = mesh.routers["g"].status(90)
    assert (status.newest, status.bad_cores, status.missing_cores) == ((1, 2), (), ("a",))
