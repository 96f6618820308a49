"""Routers move, get new hardware and are taken down, and the schedule changes."""

import dataclasses
import itertools
import shutil

import pytest
from msgspec.structs import replace

from meshkey.controller.mesh import marks
from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.controller.mesh.enrolment import enrol
from meshkey.controller.mesh.listing import Filter, list_routers
from meshkey.controller.mesh.operation import change_mesh
from meshkey.controller.mesh.retiring import plan_retirement, retire
from meshkey.controller.mesh.revocations import check_revocable
from meshkey.controller.mesh.scheduling import take_timetable
from meshkey.host.errors import InputError, OperationError
from meshkey.protocol.stored import Records, SessionsRecord, SharesRecord
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.links import Link, Links
from meshkey.protocol.wire.manifest import Schedule
from meshkey.protocol.wire.messages import Departure, Farewell, Report
from support.liars import misreport, wrong_status
from support.world import GRACE, SCHEDULE, Killed, World, keyed_world


@pytest.fixture
def world(tmp_path):
    return keyed_world(tmp_path / "controller", cores="abcde")


def ends_healthy(world):
    world.run(GRACE + 2)
    assert world.status()["advice"] == []


def listed(world):
    return {each.name: each for each in list_routers(world.inventory, Filter())}


def service_key(world):
    return world.manifest.commitments[0]


def test_a_core_moves_and_the_service_keeps_its_shares(world):
    before, world.machines["a"].host = world.manifest, "elsewhere"
    world.set_host("a", "elsewhere")
    assert world.manifest.cores[0].peer.host == "elsewhere"
    assert world.manifest.commitments == before.commitments
    assert world.manifest.generations == before.generations
    ends_healthy(world)


def test_a_core_may_get_its_address_before_it_moves_but_not_at_the_cost_of_the_quorum(world):
    for name in "ab":
        world.set_host(name, f"{name}.next")
    assert world.manifest.core_names == list("abcde")
    before = world.inventory.state
    with pytest.raises(OperationError, match="c does not answer at typo"):
        world.set_host("c", "typo")
    assert world.inventory.state == before
    world.machines["a"].host, world.machines["b"].host = "a.next", "b.next"
    ends_healthy(world)


def test_a_generic_router_moves_with_no_manifest_and_its_neighbours_hear_of_it(world):
    world.machines["g"].host = "elsewhere"
    world.set_host("g", "elsewhere")
    assert world.manifest.version == 1
    assert b"elsewhere" in world.machines["h"].store["neighbours"]


@pytest.mark.parametrize(("name", "fresh"), [("h", False), ("a", True)])
def test_a_replaced_router_keeps_its_name_and_marks_and_loses_its_key(world, tmp_path, name, fresh):
    marks.mark(world.inventory, (name,), site="the barn")
    old, before = world.machines[name].identity, service_key(world)
    assert world.is_served(old)
    world.replace(name, tmp_path / "bundle")
    assert not world.is_served(old)
    assert (service_key(world) != before) == fresh
    assert world.manifest.generation.number == 2
    world.reflash(name, tmp_path / "bundle")
    ends_healthy(world)
    assert world.the_key().position.generation == 2
    assert (len(listed(world)), listed(world)[name].site) == (8, "the barn")


def test_a_core_with_no_spare_is_a_core_again_after_an_apply(tmp_path):
    for size in ((3, 2), (3, 3)):
        world = keyed_world(tmp_path / f"controller{size}", size, names="abc")
        old, bundle = world.machines["a"].identity, tmp_path / f"bundle{size}"
        with pytest.raises(OperationError, match="run `meshkey apply`"):
            world.replace("a", bundle)
        assert world.status()["health"] == "critical"
        world.reflash("a", bundle)
        world.operate(ChangeRequest())
        ends_healthy(world)
        assert (world.manifest.core_names, world.is_served(old)) == (list("abc"), False)


def test_a_replacement_that_is_run_again_changes_nothing(world, tmp_path):
    world.replace("h", tmp_path / "bundle")
    assert not world.replace("h", tmp_path / "bundle").change.needed
    with pytest.raises(InputError, match="holds another bundle"):
        world.replace("g", tmp_path / "bundle")


@pytest.mark.parametrize("leave", ["replace", "retire"])
def test_a_folder_from_before_neither_trusts_the_old_key_nor_burns_the_name(world, tmp_path, leave):
    earlier, old = shutil.copytree(world.folder, tmp_path / "earlier"), world.machines["h"].identity
    world.replace("h", tmp_path / "bundle") if leave == "replace" else world.retire("h")
    world.folder = earlier
    with pytest.raises(InputError, match="h cannot be a core"):
        world.operate(ChangeRequest((1, 1), cores=("h",)))
    world.operate(ChangeRequest())
    assert not world.is_served(old)
    assert not world.inventory.manifest.revokes("h")


@pytest.mark.parametrize("name", ["h", "a"])
def test_a_retired_router_erases_its_secrets_and_no_key_changes(world, name):
    before, old = world.manifest, world.machines[name].identity
    assert world.retire(name).confirmed
    store = world.machines[name].store
    assert Records(store).load(SharesRecord) == SharesRecord()
    assert world.status()["advice"] == []
    assert world.manifest.generations == before.generations
    assert (len(world.manifest.cores), world.is_served(old)) == (5, False)
    world.run(700)
    assert Records(store).load(SessionsRecord) == SessionsRecord()
    assert not world.machines[name].has_key
    assert listed(world)[name].state == "retired"
    ends_healthy(world)


def test_a_retired_name_can_be_enrolled_again(world, tmp_path):
    world.retire("h")
    enrol(world.inventory, "h", "h", 1, tmp_path / "bundle", None)
    assert listed(world)["h"].state == "new"
    world.reflash("h", tmp_path / "bundle")
    ends_healthy(world)


def test_a_retirement_takes_no_fresh_key_in_a_folder_with_no_record_of_the_shares(world):
    world.inventory.update(knew_key_is_whole=False)
    before = service_key(world)
    world.retire("a")
    assert (service_key(world), world.status()["advice"]) == (before, [])


@pytest.mark.parametrize("fault", ["silent", "old", "full disk", "mute"])
def test_a_router_that_does_not_confirm_is_treated_as_stolen(world, fault):
    match fault:
        case "silent":
            world.kill("h")
        case "old":
            wrong_status(world, "h", capabilities=())
        case "full disk":
            world.machines["h"].store.full = True
        case "mute":
            misreport(world, "h", Departure, lambda _: None)
    assert not world.retire("h").confirmed
    assert world.inventory.manifest.revokes("h")
    assert world.manifest.generation.number == 2
    ends_healthy(world)


def test_the_service_shrinks_for_a_retirement_until_the_last_core(tmp_path):
    world = keyed_world(tmp_path, (2, 2), names="ab")
    before = service_key(world)
    world.retire("a")
    assert (world.manifest.core_names, service_key(world)) == (["b"], before)
    with pytest.raises(InputError, match="b is the last core"):
        world.retire("b")


def test_routers_behind_one_that_retires_are_named(tmp_path):
    world = World(tmp_path, names="abcdef")
    for near, name in itertools.pairwise("aabcdef"):
        world.machines[name].links = Links(links=(Link(near, 54),))
    world.operate(ChangeRequest((1, 1)))
    plan = world.conducting(
        lambda inventory, conduct: plan_retirement(inventory, "d", ChangeRequest(), conduct)
    )
    assert plan.behind == ["e", "f"]


def test_a_farewell_moves_no_core_no_other_router_and_comes_only_from_the_operator(world):
    operator = world.inventory.authority.operator()
    keys = {name: each.identity.public_key for name, each in world.machines.items()}
    for signer, name, key in [
        (operator, "a", keys["a"]),
        (operator, "g", keys["h"]),
        (world.machines["a"].identity, "h", keys["h"]),
    ]:
        world.running[name].serve("x", envelope.sign(signer, Farewell(key)), world.clock(name))
        assert world.machines[name].has_key
    ends_healthy(world)


def test_a_new_schedule_takes_over_on_all_routers_at_once_under_the_same_shares(world):
    before, switches = world.manifest, {}
    world.reschedule(Schedule(30, 2))
    assert world.manifest.commitments == before.commitments
    assert world.inventory.state.schedule == Schedule(30, 2)
    due = world.control(take_timetable).next_key_seconds
    start = world.now

    def observe(name, router, now):
        switches.setdefault((router.ring(now).current.position, name), world.now - start)

    world.observe = observe
    world.run(GRACE + 65)
    new = sorted({position for position, _ in switches if position.generation == 2})
    times = [[switches[position, name] for name in world.machines] for position in new]
    assert all(max(each) - min(each) < 0.2 for each in times)
    assert [b[0] - a[0] for a, b in itertools.pairwise(times)] == pytest.approx([30, 30], abs=0.2)
    assert due[-1] == pytest.approx(next(t[0] for t in times if t[0] > due[-1] - 1), abs=0.2)
    ends_healthy(world)


def test_the_schedule_changes_only_with_a_quorum(world):
    for name in "abc":
        world.kill(name)
    with pytest.raises(OperationError, match="nothing was changed"):
        world.reschedule(Schedule(30, 2))
    assert world.inventory.state.schedule == world.manifest.generation.schedule == SCHEDULE


def test_a_schedule_that_overtakes_a_grace_does_not_hide_it(world):
    world.conducting(
        lambda inventory, conduct: change_mesh(
            inventory, ChangeRequest(revoke=("h",)), dataclasses.replace(conduct, grace=500)
        )
    )
    world.reschedule(Schedule(30, 2))
    assert [each["code"] for each in world.status()["findings"]] == ["grace"]
    ends_healthy(world)


@pytest.mark.parametrize(
    ("backend", "seconds", "warned"),
    [("sae", 600, True), ("sae", 3600, False), ("macsec", 5, True), ("macsec", 60, False)],
)
def test_a_schedule_that_suits_the_back_end_badly(world, backend, seconds, warned):
    links = world.machines["a"].links
    world.machines["a"].links = Links(links=(replace(links.links[0], backend=backend),))
    world.reschedule(Schedule(seconds, 4))
    assert any(f"under {backend}" in each for each in world.warnings) == warned


def restored_from(world, earlier):
    world.folder = earlier
    world.inventory.update(restored=True, knew_key_is_whole=False)


@pytest.mark.parametrize("is_core", [False, True])
def test_a_restored_folder_replaces_the_key_that_a_router_has_now(world, tmp_path, is_core):
    marks.mark(world.inventory, ("f",), site="the barn")
    earlier = shutil.copytree(world.folder, tmp_path / "earlier")
    world.replace("f", tmp_path / "second")
    world.reflash("f", tmp_path / "second")
    if is_core:
        world.operate(ChangeRequest((5, 3), cores=tuple("bcdef")))
    ends_healthy(world)
    restored_from(world, earlier)
    second = world.machines["f"].identity
    world.replace("f", tmp_path / "third")
    assert "f still answers with its present key" in str(world.warnings)
    assert not world.is_served(second)
    world.reflash("f", tmp_path / "third")
    world.operate(ChangeRequest())
    ends_healthy(world)
    assert listed(world)["f"].state == "active"


def test_a_restored_folder_finds_a_replaced_router_again_or_says_so(world, tmp_path):
    marks.mark(world.inventory, ("f",), site="the barn")
    earlier = shutil.copytree(world.folder, tmp_path / "earlier")
    world.replace("f", tmp_path / "second")
    restored_from(world, earlier)
    assert "no router knows their new keys: f" in str(world.status()["notes"])
    world.reflash("f", tmp_path / "second")
    world.run(2)
    world.operate(ChangeRequest())
    assert (listed(world)["f"].state, listed(world)["f"].site) == ("active", "the barn")


def test_a_restored_folder_keeps_a_cores_new_address(world, tmp_path):
    earlier = shutil.copytree(world.folder, tmp_path / "earlier")
    world.operate(ChangeRequest(refresh=True))
    restored_from(world, earlier)
    world.machines["a"].host = "elsewhere"
    world.set_host("a", "elsewhere")
    assert world.manifest.cores[0].peer.host == "elsewhere"


def test_a_retirement_that_is_killed_after_the_farewell_still_ends_as_one(world):
    def at_step(label):
        if "former" in label:
            raise Killed

    world.at_step = at_step
    with pytest.raises(Killed):
        world.retire("h")
    world.at_step = lambda _: None
    assert world.retire("h").confirmed
    assert (world.manifest.generation.number, world.status()["advice"]) == (1, [])
    with pytest.raises(InputError, match="h is retired"):
        check_revocable(world.inventory, ["h"], unlisted=False)


def test_a_liars_confirmation_does_not_count(world):
    routers = world.inventory.state.routers
    world.inventory.update(routers=routers | {"h": replace(routers["h"], lied="a bad deal")})
    assert not world.retire("h").confirmed


def retire_and_list_questions(world, name, meanwhile=lambda: None):
    """The plan, and the changes that the user is asked about after it."""

    def operation(inventory, conduct):
        plan, asked = plan_retirement(inventory, name, ChangeRequest(), conduct), []
        meanwhile()
        conduct = dataclasses.replace(conduct, approve=asked.append)
        retire(inventory, plan, None, change_mesh, conduct, ask_as_stolen=world.warnings.append)
        return plan, asked

    return world.conducting(operation)


@pytest.mark.parametrize("name", ["h", "a"])
def test_a_retirement_that_goes_as_planned_asks_nothing_more(world, name):
    world.delegate("box")
    assert retire_and_list_questions(world, name)[1] == []


def test_a_retirement_asks_again_if_the_mesh_splits_while_the_user_reads_the_plan(tmp_path):
    world = keyed_world(tmp_path, cores="abcde", names="abcdefghij")
    plan, asked = retire_and_list_questions(world, "a", lambda: world.cut_off.update("bcd"))
    assert (plan.change.ceremony, plan.change.unheard_quorum) == ("reshare", [])
    assert (asked[0].ceremony, asked[0].unheard_quorum) == ("fresh", list("bcd"))


def test_the_plan_for_a_generic_router_shows_what_else_its_manifest_does(world):
    marks.mark(world.inventory, ("g",), no_core=True)
    world.delegate("box")
    marks.mark(world.inventory, ("g",), no_core=False)
    plan, asked = retire_and_list_questions(world, "h")
    assert "Delegates may from now on make these routers cores: g." in plan.change.repairs
    assert asked == []


def test_a_core_that_answers_only_the_farewell_is_revoked_as_planned(world):
    before = service_key(world)
    world.machines["a"].router._leaver.leave = lambda *_: None
    misreport(world, "a", Report, lambda _: None)
    assert not world.retire("a").confirmed
    assert ("a" in world.manifest.core_names, service_key(world) == before) == (False, False)


@pytest.mark.parametrize("refusal", ["only 2 cores answer", "comes from a backup"])
def test_a_router_is_not_wiped_if_its_key_cannot_be_barred(world, refusal):
    if "backup" in refusal:
        restored_from(world, world.folder)
        world.cut_off = set("abcde")
    else:
        world.delegate("box")
        world.cut_off = set("abc")
    with pytest.raises(OperationError, match=refusal):
        world.retire("h")
    assert (world.machines["h"].has_key, world.inventory.retired) == (True, set())


def test_a_restored_folder_can_revoke_a_router_that_took_a_retired_name(world, tmp_path):
    earlier = shutil.copytree(world.folder, tmp_path / "earlier")
    world.retire("h")
    enrol(world.inventory, "h", "h", 1, tmp_path / "bundle", None)
    world.reflash("h", tmp_path / "bundle")
    restored_from(world, earlier)
    world.operate(ChangeRequest())
    assert world.is_served(world.machines["h"].identity)
    with pytest.raises(InputError, match=r"h is retired.* enrolled again .* add --unlisted"):
        check_revocable(world.inventory, ["h"], unlisted=False)
    check_revocable(world.inventory, ["h"], unlisted=True)
    world.operate(ChangeRequest(revoke=("h",)))
    world.kill("h")
    assert not world.is_served(world.machines["h"].identity)
