"""Honest delegates beside the root. tests/protocol/test_amendments.py has the thieves."""

import dataclasses
import shutil
from functools import partial

import pytest
from msgspec.structs import replace

from meshkey.controller.mesh import marks
from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.controller.mesh.charters import candidates
from meshkey.controller.mesh.delegating import revoke_delegates
from meshkey.controller.mesh.enrolment import enrol
from meshkey.controller.mesh.inventory import Inventory
from meshkey.controller.mesh.log import read_log, recording
from meshkey.controller.mesh.operation import change_mesh, check_result
from meshkey.controller.mesh.syncing import hold, survey_and_examine, survey_and_learn, synchronise
from meshkey.controller.mesh.watching import Policy, Watcher
from meshkey.controller.views.delegates import describe_ended
from meshkey.host.errors import InputError, OperationError
from meshkey.protocol.router.tending import HELD_SECONDS, TURN_SECONDS
from meshkey.protocol.wire.charter import ROOM
from meshkey.protocol.wire.links import Link, Links
from meshkey.protocol.wire.manifest import Schedule
from meshkey.protocol.wire.messages import Ask, Report
from support.burglar import Burglar
from support.liars import misreport, wrong_status
from support.thief import body_of
from support.world import CONTROLLER, GRACE, Killed, Machine, keyed_world

APPLY, REFRESH, REKEY = ChangeRequest(), ChangeRequest(refresh=True), ChangeRequest(rekey=True)


@pytest.fixture
def world(tmp_path):
    world = keyed_world(tmp_path / "root", cores="abcde")
    marks.mark(world.inventory, ("h",), no_core=True)
    world.box = world.delegate("box")
    return world


def tend(world, asked, folder=None):
    with world.using(folder or world.box):
        return world.operate(asked)


def add_router_i(world, tmp_path):
    world.machines["i"] = Machine(world.machines["a"].identity, 1.0)
    world.machines["i"].host, world.machines["i"].links = "i", Links(links=(Link("a", 54),))
    enrol(world.inventory, "i", "i", 1, tmp_path / "bundle", None)
    world.reflash("i", tmp_path / "bundle")


def all_is_well(world, but=()):
    world.run(GRACE + 45)
    for folder in (world.folder, world.box):
        with world.using(folder):
            assert [each["code"] for each in world.status()["findings"]] == list(but)


def test_a_tender_refreshes_moves_and_rekeys_and_the_root_has_nothing_to_add(world):
    key = world.manifest.commitments[0].hex()
    for asked in (REFRESH, ChangeRequest((5, 3), cores=tuple("cdefg")), REKEY):
        assert world.status()["service_key"] == key
        tend(world, asked)
        all_is_well(world)
        assert not world.operate(APPLY).needed
    assert (world.manifest.version, world.manifest.core_names) == (5, list("cdefg"))
    assert world.manifest.commitments[0].hex() != key
    world.operate(REFRESH)
    assert not tend(world, APPLY).needed
    assert tend(world, REFRESH).ceremony == "reshare"
    assert world.status()["manifest_version"] == ROOM + 1
    all_is_well(world)


def test_watch_on_a_tender_replaces_a_dead_core_by_a_candidate(world):
    for name in "af":
        world.kill(name)
    with world.using(world.box):
        survey = world.control(survey_and_examine)
        decision = Watcher(Policy(0, 1, 0)).judge(world.inventory, survey, 0)
    assert (decision.reason, tend(world, decision.request).cores) == ("dead_core", tuple("bcdeg"))
    all_is_well(world, but=["silent"])


@pytest.mark.parametrize(
    ("asked", "dead", "why"),
    [
        (ChangeRequest((3, 2)), "", "only the root sets n and t"),
        (ChangeRequest((5, 3), cores=tuple("abcdh")), "", "h"),
        (REKEY, "abc", "cannot serve|no quorum"),
    ],
)
def test_a_tender_is_told_what_takes_the_root(world, asked, dead, why):
    for name in dead:
        world.kill(name)
    with pytest.raises((OperationError, InputError), match=why):
        tend(world, asked)
    assert {each.version for each in world.running.values()} == {2}


def test_a_tender_hears_of_new_routers_marks_and_revocations(world, tmp_path):
    add_router_i(world, tmp_path)
    marks.mark(world.inventory, ("i",), site="the barn")
    assert "have not been told" in str(world.status()["notes"])
    assert "make these routers cores: i" in str(world.operate(ChangeRequest(revoke=("g",))).repairs)
    world.run(GRACE + 2)
    assert "i" in tend(world, ChangeRequest((5, 3), cores=tuple("bcdfi"))).cores
    assert Inventory(world.box).state.routers["i"].site == "the barn"
    all_is_well(world)


def test_new_cores_get_the_directory_from_the_tender(tmp_path):
    world = keyed_world(tmp_path / "root", (1, 1), cores="a")
    box, eye = world.delegate("box"), world.delegate("eye", "look")
    marks.mark(world.inventory, ("c",), site="the barn")
    world.operate(APPLY)
    tend(world, ChangeRequest((1, 1), cores=("b",)), box)
    world.kill("a")
    with world.using(eye):
        world.control(survey_and_learn)
    assert Inventory(eye).state.routers["c"].site == "the barn"


def test_a_look_sees_a_core_that_cannot_sign_and_is_sent_no_secret(world):
    eye, said = world.delegate("eye", "look"), []
    misreport(world, "a", Report, lambda r: replace(r, witnesses=()))
    world.tap = lambda sender, payload: said.append((sender, body_of(payload)))
    with world.using(eye):
        status = world.status()
    assert (status["spare_cores"], status["findings"][0]["code"]) == (1, "failing_cores")
    assert not any(sender == CONTROLLER and isinstance(each, Ask) for sender, each in said)


def test_revoking_a_candidate_takes_a_fresh_key_since_a_tender_may_have_dealt_to_it(world):
    assert world.operate(ChangeRequest(revoke=("h",))).ceremony is None
    assert world.operate(ChangeRequest(revoke=("g",))).ceremony == "fresh"


def test_a_candidate_is_dropped_and_t_is_raised_only_with_a_fresh_key(world):
    marks.mark(world.inventory, ("g",), no_core=True)
    world.reschedule(Schedule(20, 2))
    assert "g" in candidates(world.inventory)
    assert world.operate(APPLY).ceremony == "fresh"
    assert candidates(world.inventory) == list("abcdef")
    assert world.operate(ChangeRequest((5, 4))).ceremony == "fresh"


def test_the_root_plans_anew_if_a_tender_acts_while_it_asks(world):
    approvals = []

    def approve(change):
        if not approvals:
            tend(world, ChangeRequest((5, 3), cores=tuple("cdefg")))
        approvals.append(change.cores)

    def revoke(inventory, conduct):
        asked = ChangeRequest(revoke=("h",))
        check_result(
            asked, change_mesh(inventory, asked, dataclasses.replace(conduct, approve=approve))
        )

    world.conducting(revoke)
    assert approvals == [tuple("abcde"), tuple("cdefg")]
    all_is_well(world)


def test_a_tender_waits_for_the_root_and_for_another_tender(world):
    other = world.delegate("other")
    survey = world.control(survey_and_learn)
    assert world.control(partial(hold, survey=survey))
    with pytest.raises(OperationError, match="the operator is changing the mesh"):
        tend(world, REFRESH)
    world.run(HELD_SECONDS + 1)
    assert Burglar(world, world.box).change("abcde", fresh=False)  # which is never published
    with pytest.raises(OperationError, match="another delegate's command"):
        tend(world, REFRESH, other)
    world.run(TURN_SECONDS + 1)
    tend(world, REFRESH, other)
    tend(world, APPLY)
    all_is_well(world)


@pytest.mark.parametrize("step", range(0, 120, 9))
def test_a_tender_that_is_killed_leaves_a_service_and_a_rerun_finishes(world, step):
    move = ChangeRequest((5, 3), cores=tuple("cdefg"))
    world.is_killed_at(step, tend, world, move)
    world.run(5)
    assert world.status()["spare_cores"] == 2
    assert tend(world, move).cores == tuple("cdefg")
    all_is_well(world)


@pytest.mark.parametrize("step", range(0, 260, 29))
def test_a_revocation_of_a_tender_that_is_killed_is_finished_by_a_rerun(world, step):
    tend(world, ChangeRequest((5, 3), cores=tuple("cdefg")))
    key = world.status()["service_key"]
    world.is_killed_at(step, world.end_delegate, "box")
    world.end_delegate("box")
    world.run(GRACE + 2)
    status = world.status()
    assert (status["advice"], world.manifest.core_names) == ([], list("abcde"))
    assert status["service_key"] != key
    with pytest.raises(OperationError, match="may be revoked"):
        tend(world, REFRESH)


def test_a_restored_folder_knows_the_delegates_and_can_end_them(world, tmp_path):
    earlier = shutil.copytree(world.folder, tmp_path / "earlier")
    late = world.delegate("late")
    tend(world, REKEY, late)
    restored_from(world, earlier)
    world.end_delegate("late")
    assert list(world.inventory.state.delegates) == ["box"]
    all_is_well(world)


def test_ending_a_look_changes_no_key(world):
    eye, before = world.delegate("eye", "look"), world.manifest
    world.end_delegate("eye")
    assert (world.manifest.commitments, world.status()["advice"]) == (before.commitments, [])
    with world.using(eye):
        assert [each["code"] for each in world.status()["findings"]] == ["unanswered"]


def test_old_routers_are_named_before_a_delegate_is_made(tmp_path):
    world = keyed_world(tmp_path / "root")
    wrong_status(world, "g", capabilities=())
    with pytest.raises(OperationError, match="know only the root: g"):
        world.delegate("box")
    assert not (world.inventory.state.delegates or (tmp_path / "box").exists())


def test_a_tender_makes_no_fresh_key_that_would_cut_an_old_router_off(world):
    wrong_status(world, "g", capabilities=())
    with pytest.raises(OperationError, match="would cut off g"):
        tend(world, REKEY)


def test_the_log_says_who_did_what(world):
    tend(world, ChangeRequest((5, 3), cores=tuple("bcdef")))
    with recording(inventory := world.inventory, "meshkey status", pytest.fail):
        world.control(survey_and_learn, inventory)
    (entry,) = read_log(world.folder)
    assert (entry.who, entry.command) == ("delegate box", "(learnt from the routers)")
    assert "new cores f; no longer cores a" in entry.did[0]


def restored_from(world, earlier):
    world.folder = earlier
    world.inventory.update(restored=True, knew_key_is_whole=False)


def kill_at(world, is_due, action, *arguments):
    """Before the first step of which `is_due` holds, given the labels of all so far."""
    steps = []

    def at_step(label):
        steps.append(label)
        if is_due(steps):
            raise Killed

    world.at_step = at_step
    with pytest.raises(Killed):
        action(*arguments)
    world.at_step = lambda _: None


def has_signed(steps):
    return len(steps) > 1 and steps[-2].startswith("write manifest")


def test_a_root_that_cannot_see_the_newest_shares_signs_nothing(world):
    world.delegate("eye", "look")
    tend(world, REFRESH)
    world.cut_off = {CONTROLLER}
    with pytest.raises(OperationError, match="too few to show what the delegates have done"):
        world.end_delegate("eye")
    world.cut_off = set()
    world.end_delegate("eye")
    all_is_well(world)


@pytest.mark.parametrize(
    ("command", "argument"),
    [("end_delegate", "eye"), ("end_delegate", "box"), ("retire", "h"), ("operate", REKEY)],
)
def test_a_manifest_that_a_tender_has_overtaken_is_dropped_and_signed_anew(
    world, command, argument
):
    world.delegate("eye", "look")
    kill_at(world, has_signed, getattr(world, command), argument)
    unpublished = world.manifest.version
    world.run(HELD_SECONDS + 1)
    tend(world, REFRESH)
    world.control(synchronise)
    assert world.status()["spare_cores"] == 2
    getattr(world, command)(argument)
    assert world.manifest.version > unpublished
    world.run(GRACE + 2)
    world.operate(APPLY)
    world.run(GRACE + 45)
    assert world.status()["advice"] == []


def test_a_tender_that_overtakes_both_steps_of_its_revocation_is_undone_even_so(world):
    kill_at(world, has_signed, world.end_delegate, "box")
    world.run(HELD_SECONDS + 1)
    tend(world, ChangeRequest((5, 3), cores=tuple("cdefg")))
    world.control(synchronise)
    kill_at(world, has_signed, world.operate, APPLY)
    world.run(HELD_SECONDS + 1)
    tend(world, REKEY)
    key = world.status()["service_key"]
    world.end_delegate("box")
    assert world.manifest.core_names == list("abcde")
    assert world.manifest.commitments[0].hex() != key


def test_a_manifest_that_routers_were_seen_to_hold_is_never_dropped(world):
    kill_at(world, has_signed, world.operate, ChangeRequest(revoke=("h",)))
    assert world.inventory.state.signed_on is not None
    world.send(CONTROLLER, "a", world.inventory.manifest.payload)
    world.run(1)
    world.control(survey_and_learn)
    assert world.inventory.state.signed_on is None


def test_a_restored_folder_ends_the_present_key_of_a_name_and_knows_the_last_cores(world, tmp_path):
    earlier = shutil.copytree(world.folder, tmp_path / "earlier")
    world.end_delegate("box")
    shutil.rmtree(world.box)
    world.run(GRACE + 2)
    world.operate(ChangeRequest((5, 3), cores=tuple("cdefg")))
    world.delegate("box")
    restored_from(world, earlier)
    world.end_delegate("box")
    assert (world.manifest.charter.tenders, world.manifest.core_names) == ({}, list("cdefg"))


def test_a_restored_folder_takes_no_delegate_for_an_unlisted_router(world, tmp_path):
    earlier = shutil.copytree(world.folder, tmp_path / "earlier")
    shutil.move(world.delegate("eye", "look"), tmp_path / "gone")
    restored_from(world, shutil.copytree(earlier, tmp_path / "another"))
    with pytest.raises(InputError, match="there is a delegate named eye"):
        world.delegate("eye", "look")
    restored_from(world, earlier)
    with pytest.raises(OperationError, match="eye is a delegate"):
        world.operate(ChangeRequest(revoke=("eye",)))


def test_a_restored_folder_keeps_the_marks_and_addresses_made_since(world, tmp_path):
    earlier = shutil.copytree(world.folder, tmp_path / "earlier")
    marks.mark(world.inventory, ("g",), no_core=True)
    world.move("f")
    world.operate(APPLY)
    restored_from(world, earlier)
    world.run(GRACE + 2)
    world.operate(APPLY)
    assert candidates(world.inventory) == list("abcdef")
    assert world.inventory.state.routers["f"].host == "f.moved"


def test_cores_that_the_root_has_only_carried_over_go_back_too(world):
    tend(world, ChangeRequest((5, 3), cores=tuple("cdefg")))
    world.delegate("eye", "look")
    world.operate(REFRESH)
    assert not world.operate(APPLY).needed
    world.operate(ChangeRequest((5, 3), leaving=("g",)))
    world.end_delegate("box")
    assert world.manifest.core_names == list("abcde")


def test_a_tender_asks_a_replaced_core_under_its_new_key(world, tmp_path):
    world.replace("f", tmp_path / "bundle")
    world.reflash("f", tmp_path / "bundle")
    world.run(GRACE + 2)
    world.operate(ChangeRequest((5, 3), cores=tuple("bcdef")))
    assert not tend(world, APPLY).needed


def test_a_tender_without_the_directory_knows_the_cores(world, tmp_path):
    add_router_i(world, tmp_path)
    move = ChangeRequest((5, 3), cores=tuple("abcdi"))
    kill_at(world, lambda steps: "PageRequest" in steps[-1], world.operate, move)
    assert not tend(world, APPLY).needed


def test_a_tender_does_not_fall_back_on_a_fresh_key_that_cuts_an_old_router_off(world):
    wrong_status(world, "h", capabilities=())
    wrong_status(world, "a", stale_shares=1)
    with pytest.raises(OperationError, match=r"a may have kept a share.*would cut off h"):
        tend(world, ChangeRequest((5, 3), cores=tuple("bcdef")))
    assert Inventory(world.box).manifest.body.commitments[0] == world.manifest.commitments[0]


def test_a_candidate_that_is_marked_and_moved_is_dropped_with_a_fresh_key_too(world):
    marks.mark(world.inventory, ("g",), no_core=True)
    world.machines["g"].host = "elsewhere"
    world.set_host("g", "elsewhere")
    assert [world.operate(APPLY).ceremony for _ in range(2)] == ["fresh", None]


def test_a_core_that_is_no_candidate_is_named_with_advice_that_works(tmp_path):
    world = keyed_world(tmp_path / "root", cores="abcde")
    marks.mark(world.inventory, ("a",), no_core=True)
    world.box = world.delegate("box")
    assert "the core a is no candidate" in world.warnings[-1]
    with pytest.raises(OperationError, match="Replace it with `meshkey apply`"):
        tend(world, REFRESH)
    tend(world, APPLY)
    assert tend(world, REFRESH).ceremony == "reshare"


@pytest.mark.parametrize(("delegate", "stolen"), [("box", "a"), ("box", "h"), ("eye", "a")])
def test_apply_shuts_out_routers_that_were_stolen_with_a_delegate(world, delegate, stolen):
    world.delegate("eye", "look")
    world.conducting(revoke_delegates, [delegate], [stolen], change_mesh)
    found = {each["code"]: each["routers"] for each in world.status()["findings"]}
    assert found["unrevoked"] == [stolen]
    world.operate(APPLY)
    world.kill(stolen)
    world.run(GRACE + 45)
    assert not world.is_served(world.machines[stolen].identity)
    assert world.status()["advice"] == []


def test_a_delegate_is_not_said_to_be_ended_while_routers_have_not_heard(world):
    world.cut_off = {"g", "h"}
    result = world.conducting(revoke_delegates, ["box"], (), change_mesh)
    assert describe_ended(["box"], result).endswith("may still obey box: g, h.")


def test_a_refresh_in_the_middle_of_an_undoing_brings_the_cores_back_too(world):
    tend(world, ChangeRequest((5, 3), cores=tuple("cdefg")))
    world.conducting(revoke_delegates, ["box"], (), change_mesh)
    world.operate(REFRESH)
    assert world.manifest.core_names == list("abcde")


def test_status_names_a_marked_router_for_as_long_as_it_is_a_candidate(world):
    marks.mark(world.inventory, ("g",), no_core=True)
    world.delegate("other")
    assert "g can be made cores until" in str(world.warnings)
    assert "can still make cores of g." in str(world.status()["notes"])
    world.operate(APPLY)
    assert "g" not in candidates(world.inventory)
    assert "can still make" not in str(world.status()["notes"])


def test_a_hold_that_no_core_answers_does_not_cost_the_shares(world):
    world.delegate("eye", "look")
    asked = []

    def at_the_question(change):
        if not asked:
            asked.append(tend(world, REFRESH))
            world.cut_off = {CONTROLLER}
            world.later(12, setattr, world, "cut_off", set())

    world.conducting(
        lambda inventory, conduct: revoke_delegates(
            inventory,
            ["eye"],
            (),
            change_mesh,
            dataclasses.replace(conduct, approve=at_the_question),
        )
    )
    assert "eye" not in world.inventory.state.delegates
    all_is_well(world)


def test_a_tender_forgets_whom_it_dealt_to_once_the_root_has_made_a_fresh_key(world):
    world.at_step = lambda label: "Transcript" in label and world.kill("a")
    with pytest.raises(OperationError):
        tend(world, REFRESH)
    world.at_step = lambda _: None
    assert world.operate(ChangeRequest(revoke=("a",))).ceremony == "fresh"
    all_is_well(world)
