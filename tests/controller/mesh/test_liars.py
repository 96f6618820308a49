"""One router that lies, or that is stolen later, hurts nobody else."""

import pytest
from msgspec.structs import replace

from meshkey.controller.mesh import choosing, examination, marks
from meshkey.controller.mesh.changes import ChangeRequest, propose
from meshkey.controller.mesh.syncing import survey_and_examine
from meshkey.controller.mesh.watching import Policy, Watcher
from meshkey.crypto import bls
from meshkey.host.errors import OperationError
from meshkey.protocol.errors import Reason
from meshkey.protocol.wire.links import Link, Links
from meshkey.protocol.wire.manifest import Schedule
from meshkey.protocol.wire.messages import (
    Answer,
    Confirmation,
    Deal,
    DealOrder,
    Offer,
    Refusal,
    Report,
)
from support.invariants import Invariants
from support.liars import Liar, misreport, padded, with_padded_envelope, wrong_status
from support.thief import body_of
from support.world import CONTROLLER, GRACE, keyed_world, mac


@pytest.fixture
def world(tmp_path):
    return keyed_world(tmp_path, cores="abcde")


@pytest.fixture
def radios(tmp_path):
    return keyed_world(tmp_path, (3, 2), cores="abc", radios=True)


def watch(world, rounds, hours=1):
    watcher, reasons = Watcher(Policy(900, 0.2, 3000)), []
    for round_ in range(rounds):
        verdict = watcher.judge(
            world.inventory, world.control(survey_and_examine), round_ * hours * 3600
        )
        reasons.append(verdict.reason)
        if verdict.request:
            world.operate(verdict.request)
    return reasons


def liars(world):
    return [name for name, router in world.inventory.state.routers.items() if router.lied]


# The time


@pytest.mark.parametrize("said", [0.0, 1e9, 1e12 - GRACE - 5, 1e12])
@pytest.mark.parametrize("running", ["defgh", "dh", "h"])
def test_no_lone_report_dates_a_generation(world, said, running):
    world.run(100)
    for name in "abcdefgh":
        world.kill(name)
    for name in running:
        world.boot(name)
    world.run(3)
    wrong_status(world, "h", time=said, settled=True)
    world.operate(ChangeRequest((1, 1), cores=(running[0],), rekey=True))
    proven = (70, 170)  # from the opening of session 3 to the end of session 4
    least, most = (world.now - 15, world.now) if len(running) > 2 else proven
    assert least <= world.manifest.generation.announced_at <= most
    Invariants(world).converges()


# The map


def own_the_map(world, name):
    others = tuple(mac(each) for each in world.machines if each != name)
    world.machines[name].links = Links(others, (Link("f", 54), Link("g", 54)))


def test_claimed_addresses_move_no_core(radios):
    own_the_map(radios, "h")
    assert not radios.operate(ChangeRequest(max_moves=0)).needed
    radios.kill("c")
    assert watch(radios, 4) == ["waiting", "dead_core", "steady", "steady"]
    assert {"a", "b"} < set(radios.manifest.core_names)


def test_invented_links_give_watch_no_reason_to_move_cores(tmp_path):
    world = keyed_world(tmp_path, (1, 1))
    liar = next(name for name in world.machines if name not in world.manifest.core_names)
    world.machines[liar].links = Links(links=tuple(Link(name, 1e6) for name in world.machines))
    before = world.manifest.core_names
    watch(world, 3)
    assert world.manifest.core_names == before


def test_a_core_that_answers_stays_though_the_map_lacks_it(radios):
    for machine in radios.machines.values():
        machine.links = Links()
    change = radios.operate(ChangeRequest())
    assert not change.needed
    assert "the map has no path to b, c" in change.plan.warnings[0]


def test_a_router_cannot_block_its_own_revocation(radios):
    radios.kill("a")
    own_the_map(radios, "c")
    radios.operate(ChangeRequest(revoke=("c",)))
    radios.run(GRACE + 2)
    assert "b" in radios.manifest.core_names
    assert radios.the_key(but="c").position.generation == 2


def test_a_revocation_outlives_the_planner(radios, monkeypatch):
    monkeypatch.setattr(choosing, "marked_map", lambda *_: 1 / 0)
    marks.mark(radios.inventory, ("d",), no_core=True)
    assert radios.operate(ChangeRequest(revoke=("c",))).cores == tuple("abe")


def test_marks_give_way_to_a_revocation_that_has_no_quorum(radios):
    marks.mark(radios.inventory, ("a", "c", "h"), tamper_resistant=True)
    radios.kill("a")
    assert radios.operate(ChangeRequest(revoke=("c",))).cores == tuple("bdh")


# The ceremony


def a_wrong_proof(deal):
    return replace(deal, proof=bls.sign(1, b"x"))


def a_wrong_piece(deal):
    return replace(deal, boxes=deal.boxes[::-1])


@pytest.mark.parametrize("spoil", [a_wrong_proof, a_wrong_piece, padded])
def test_others_deal_in_place_of_a_bad_dealer(world, spoil):
    service_key = world.manifest.commitments[0]
    misreport(world, "a", Deal, spoil)
    world.operate(ChangeRequest(refresh=True))
    assert (world.manifest.version, world.manifest.commitments[0]) == (2, service_key)
    assert liars(world) == ["a"]
    assert "another core deals in place of a" in world.warnings[0]
    assert "a" not in world.operate(ChangeRequest()).cores


def test_a_core_that_is_marked_is_not_asked_to_deal(world):
    marks.mark(world.inventory, ("a",), no_core=True)
    sent = []
    world.tap = lambda sender, payload: sent.append(body_of(payload))
    assert world.operate(ChangeRequest()).ceremony == "reshare"
    assert {each.agenda.old_dealers for each in sent if isinstance(each, DealOrder)} == {
        tuple("bcd")
    }


def blame_a(message):
    return Refusal(message.request, Reason.CEREMONY, "bad deal", "a", bytes(32))


@pytest.mark.parametrize(
    ("kind", "lie"),
    [
        (Offer, padded),
        (Offer, lambda offer: replace(offer, sealing_key=bytes(32))),
        (Offer, lambda offer: replace(offer, dealer_keys=offer.dealer_keys[1:])),
        (Offer, blame_a),
        (Confirmation, blame_a),
        (Confirmation, lambda each: replace(each, commitments=each.commitments[1:])),
    ],
)
@pytest.mark.parametrize("asked", [ChangeRequest(refresh=True), ChangeRequest(rekey=True)])
def test_a_member_that_lies_is_named_and_left_out(world, kind, lie, asked):
    misreport(world, "e", kind, lie)
    cores = world.operate(asked).cores
    assert liars(world) == ["e"]
    assert set("abcd") < set(cores) and "e" not in cores
    marks.mark(world.inventory, ("e",), no_core=False)
    assert not liars(world)


def test_a_claim_that_cannot_be_checked_blames_nobody(world):
    def as_the_first_release(message):
        return replace(message, dealer_keys=()) if isinstance(message, Offer) else blame_a(message)

    misreport(world, "e", Offer | Confirmation | Refusal, as_the_first_release)
    with pytest.raises(OperationError, match=r"e claims that a dealt it a bad piece\. Either may"):
        world.operate(ChangeRequest(rekey=True))
    assert (liars(world), world.manifest.version) == ([], 1)


@pytest.mark.parametrize("kind", [Offer | Deal, Confirmation])
def test_padding_that_a_broker_adds_blames_nobody(world, kind):
    def pad(payload, receiver):
        return with_padded_envelope(payload, 50_000 * isinstance(body_of(payload), kind))

    world.machines["a"].rewrite = pad
    world.operate(ChangeRequest(refresh=True))
    assert (liars(world), world.warnings) == ([], [])


def test_a_padded_manifest_is_no_fork(world):
    misreport(
        world,
        "h",
        Report,
        lambda r: replace(r, manifest=r.manifest and with_padded_envelope(r.manifest, 9)),
    )
    assert world.status()["health"] == "healthy"
    assert not world.operate(ChangeRequest()).needed


@pytest.mark.parametrize("full", "de")
def test_a_newcomer_that_cannot_store_a_share_makes_way_for_another(tmp_path, full):
    world = keyed_world(tmp_path, (3, 2), cores="abc", names="abcde")
    world.kill("a")
    world.machines[full].store.full = True
    assert set(world.operate(ChangeRequest()).cores) == set("bcde") - {full}


# The partials


@pytest.mark.parametrize(
    "plot",
    [
        "to_withhold",
        "to_serve_only_the_controller",
        "to_tell_routers_that_it_has_no_share",
        "partials_of_the_far_future",
        "to_give_routers_the_session_after",
        "wrong_partials",
    ],
)
@pytest.mark.parametrize(("size", "dead"), [((3, 3), ""), ((3, 2), "c")])
def test_keys_that_a_core_has_stopped_are_critical_and_revoke_mends_it(tmp_path, size, dead, plot):
    world = keyed_world(tmp_path, size, cores="abc")
    world.machines["a"].rewrite = Liar(world, "a", world.rng, plot)
    for name in dead:
        world.kill(name)
    world.run(130)
    status = world.status()
    assert status["health"] == "critical"
    assert {each["code"]: each["routers"] for each in status["findings"]}["failing_cores"] == ["a"]
    assert "a" not in world.operate(ChangeRequest(revoke=("h",))).cores
    world.run(GRACE + 2)
    assert world.key("h") != world.key("b")


def test_revoke_reports_no_success_while_the_thief_keeps_the_key(tmp_path):
    world = keyed_world(tmp_path, (3, 3), cores="abc")
    # It is honest until the revocation, and then claims a session that it keeps from the others.
    misreport(world, "a", Answer, lambda a: replace(a, box=b"") if a.manifest_version > 1 else a)
    with pytest.raises(OperationError, match="the mesh stays on a key that h may have"):
        world.operate(ChangeRequest(revoke=("h",)))
    assert world.status()["health"] == "critical"


def test_one_routers_accusation_is_shown_as_its_claim(world):
    wrong_status(world, "h", bad_cores=("a", "b"), missing_cores=("a",), unheard_cores=("c",))
    (advice,) = world.status()["advice"]
    assert "h says so of a and b" in advice and "revoke" not in advice
    assert not world.operate(ChangeRequest()).needed


@pytest.mark.parametrize("fault", ["read-only disk", "says no share"])
def test_watch_replaces_a_core_that_cannot_keep_a_share(world, fault):
    if fault == "says no share":
        wrong_status(world, "e", has_share=False)
    else:
        del world.machines["e"].store["shares"]
        world.machines["e"].store.full = True
        world.boot("e")
    assert watch(world, 3, hours=0.01).count("lost_share") <= 2
    assert set("abcd") < set(world.manifest.core_names) and "e" not in world.manifest.core_names
    assert [each._shares.stale for each in world.running.values()] == [0] * 8


def test_watch_replaces_a_core_that_goes_on_withholding(world):
    misreport(world, "e", Answer, lambda answer: replace(answer, box=b""))
    assert watch(world, 2) == ["waiting", "dead_core"]
    assert "e" not in world.manifest.core_names


def test_a_generation_that_never_comes_is_critical_long_before_keys_run_out(tmp_path):
    world = keyed_world(tmp_path, (3, 3), cores="abc", schedule=Schedule(21600, 4))
    misreport(world, "a", Answer, lambda _: None, to=lambda name: name != CONTROLLER)
    with pytest.raises(OperationError, match="the mesh stays on a key"):
        world.operate(ChangeRequest(revoke=("h",)))
    world.run(10)
    assert [each["code"] for each in world.status()["findings"]] == ["stopped", "unheard_cores"]


def test_cores_that_sign_a_far_session_get_no_honest_core_blamed(tmp_path):
    world = keyed_world(tmp_path, (5, 4), cores="abcde")
    for name in "abc":
        world.machines[name].rewrite = Liar(world, name, world.rng, "partials_of_the_far_future")
    assert sorted(world.control(survey_and_examine).signing.failing) == list("abc")


def test_half_of_the_routers_are_not_believed(tmp_path):
    world = keyed_world(tmp_path, (3, 2), cores="abc", names="abcd")
    for name in "cd":
        wrong_status(world, name, bad_cores=("a",))
    assert not world.operate(ChangeRequest()).needed


def test_lost_answers_never_lower_the_threshold(tmp_path):
    world = keyed_world(tmp_path, names="abcde")
    for name in "bcd":
        misreport(world, name, Answer, lambda _: None, to=lambda to: to == CONTROLLER)
    with pytest.raises(OperationError, match=r"e cannot be shut out yet.*--cores"):
        world.operate(ChangeRequest(revoke=("e",)))


def test_a_newcomer_whose_accusation_cannot_be_checked_is_left_out(tmp_path):
    world = keyed_world(tmp_path, (3, 2), cores="abc", names="abcde")
    world.machines["d"].links = Links(links=tuple(Link(name, 1e4) for name in "abce"))
    world.machines["d"].rewrite = Liar(world, "d", world.rng, "to_accuse_as_the_first_release")
    world.machines["d"].rewrite._victim = "a"
    assert world.operate(ChangeRequest(revoke=("c",), avoid=("c",))).cores == tuple("abe")
    assert "Going on without d" in world.warnings[0]


def test_a_core_cannot_pick_the_new_cores_by_accusing_newcomers(tmp_path):
    world = keyed_world(tmp_path, (3, 2), cores="abc")
    world.machines["a"].rewrite = liar = Liar(
        world, "a", world.rng, "to_accuse_as_the_first_release"
    )
    (liar._victim,) = set(
        propose(
            world.inventory, world.control(survey_and_examine), ChangeRequest(revoke=("c",))
        ).cores
    ) - set("ab")
    with pytest.raises(OperationError, match=r"revocation is in force.*a claims"):
        world.operate(ChangeRequest(revoke=("c",)))
    assert not world.warnings


def test_slow_and_lost_answers_to_the_controller_make_no_core_failing(tmp_path):
    world = keyed_world(tmp_path, (3, 2), cores="abc", schedule=Schedule(1, 2))
    misreport(world, "f", Answer, lambda _: None, to=lambda name: name == CONTROLLER)
    lost = iter(range(10))  # every try of one plea and one request
    misreport(
        world,
        "a",
        Answer,
        lambda a: a if next(lost, None) is None else None,
        to=lambda n: n == CONTROLLER,
    )
    assert world.control(survey_and_examine).signing.signers == set("abc")


@pytest.mark.parametrize("shown", [None, 1])
def test_a_lost_or_old_proof_of_the_session_makes_no_core_failing(world, monkeypatch, shown):
    async def newest_session(*_):
        return shown and (world.manifest.generation, shown)

    world.run(200)
    monkeypatch.setattr(examination, "newest_session", newest_session)
    assert world.status()["health"] == "healthy"
