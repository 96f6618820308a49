"""The controller's side of a cutover, with real routers on a virtual clock."""

import itertools

import pytest
from msgspec.structs import replace

from meshkey.controller.mesh.changes import ChangeRequest
from meshkey.controller.mesh.cutover import link_reports
from meshkey.controller.mesh.stragglers import behind, cut_by_first_key
from meshkey.controller.mesh.syncing import survey_and_examine
from meshkey.host.errors import OperationError
from meshkey.protocol.errors import Reason
from meshkey.protocol.router import events
from meshkey.protocol.router.stages import Progress
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.cutover import Stage
from meshkey.protocol.wire.messages import Verdict
from support.cutover_world import REVERT_AFTER, CutoverWorld, mac
from support.world import CONTROLLER, Killed

both_backends = pytest.mark.parametrize("backend", ["sae", "macsec"])
LONG = 4 * REVERT_AFTER


def the_stage(world):
    (stage,) = set(world.stages().values())
    assert not any(each.on_trial for each in world.progress.values())
    return stage


def kill_at(world, wanted, then=lambda: None):
    """When `wanted(label, number)` first holds for one of the controller's steps."""
    numbers = itertools.count()

    def at_step(label):
        if wanted(label, next(numbers)):
            world.at_step = lambda label: None
            then()
            raise Killed

    world.at_step = at_step


def forget(world, name):
    routers = world.inventory.state.routers
    world.inventory.update(routers={each: routers[each] for each in routers.keys() - {name}})


@both_backends
def test_all_move_together_stay_and_can_be_given_their_set_up_back(tmp_path, backend):
    world = CutoverWorld(tmp_path, backend)
    for name in "abcd":  # Their uptimes differ.
        world.run(100)
        world.boot(name)
    apart = []

    def watch():
        apart.append(not all(world.linked(*pair) for pair in itertools.pairwise("abcd")))
        world.later(0.5, watch)

    watch()
    for goal in (Stage.KEYED, Stage.OLD):
        assert list(world.cutover(goal).routers) == list("abcd")
        world.run(LONG)
        assert the_stage(world) == goal
        assert world.cutover(goal).routers == {}
    assert sum(apart) <= (2 if backend == "sae" else 0)


@both_backends
@pytest.mark.parametrize("cabled", ["a", "abcd"])
def test_a_broken_router_takes_all_back_though_it_answers_by_cable(tmp_path, backend, cabled):
    world = CutoverWorld(tmp_path, backend)
    world.broken, world.cabled = {"c"}, set(cabled)
    why = "c did not answer" if cabled == "a" else "c has no link to"
    with pytest.raises(OperationError, match=f"{why}.* All routers are back"):
        world.cutover()
    assert the_stage(world) == Stage.OLD
    world.run(2)
    assert not any(each.in_doubt for each in world.progress.values())
    world.broken = set()
    world.cutover()
    assert the_stage(world) == Stage.KEYED


@both_backends
@pytest.mark.parametrize("goal", [Stage.KEYED, Stage.OLD])
def test_a_kill_at_any_step_leaves_the_mesh_whole(tmp_path, backend, goal):
    ends = set()
    for step in itertools.count(0, 2):
        world = CutoverWorld(tmp_path / str(step), backend, "abc")
        if goal == Stage.OLD:
            world.progress = {
                n: replace(p, settled=Stage.KEYED, stage=Stage.KEYED)
                for n, p in world.progress.items()
            }
        kill_at(world, lambda _, number, step=step: number == step)
        try:
            world.cutover(goal)
            break
        except Killed:
            world.run(LONG)
        ends.add(the_stage(world))
    assert ends == {Stage.OLD, Stage.KEYED}


@both_backends
def test_one_confirmation_is_enough(tmp_path, backend):
    world = CutoverWorld(tmp_path, backend)
    kill_at(world, lambda label, _: label == "write verdict")
    with pytest.raises(Killed):
        world.cutover()
    verdict = Verdict(world.progress["a"].terms.attempt, Stage.KEYED)
    world.loss = 0.5
    world.machines["a"].router.serve(CONTROLLER, signed(world, verdict), world.clock("a"))
    world.run(LONG)
    assert the_stage(world) == Stage.KEYED


def signed(world, message):
    return envelope.sign(world.inventory.authority.operator(), message)


def test_a_router_that_was_off_for_the_verdict_gets_it_through_the_relay(tmp_path):
    world = CutoverWorld(tmp_path, "macsec")
    world.at_step = lambda label: label == "write verdict" and world.kill("d")
    world.cutover()
    world.run(LONG)
    assert world.stages()["d"] == Stage.OLD and not world.linked("c", "d")
    world.boot("d")
    world.run(30)
    assert the_stage(world) == Stage.KEYED


@both_backends
@pytest.mark.parametrize("stored", [False, True])
def test_a_second_run_at_once_ends_the_first_as_that_would_have(tmp_path, backend, stored):
    world, labels = CutoverWorld(tmp_path, backend), [""]
    kill_at(world, lambda label, _: labels.append(label) or labels[-1 - stored] == "write verdict")
    with pytest.raises(Killed):
        world.cutover()
    assert list(world.cutover().routers) == ([] if stored else list("abcd"))
    world.run(LONG)
    assert the_stage(world) == Stage.KEYED


@both_backends
def test_a_verdict_that_no_router_got_is_not_sent_once_all_have_gone_back(tmp_path, backend):
    world, labels = CutoverWorld(tmp_path, backend), [""]
    kill_at(world, lambda label, _: labels.append(label) or labels[-2] == "write verdict")
    with pytest.raises(Killed):
        world.cutover()
    world.run(LONG)
    world.broken = {"c"}
    with pytest.raises(OperationError, match="All routers are back"):
        world.cutover()
    assert the_stage(world) == Stage.OLD


def test_a_verdict_that_no_router_has_is_not_sent_to_some_alone(tmp_path):
    world, labels = CutoverWorld(tmp_path, "sae"), [""]
    kill_at(world, lambda label, _: labels.append(label) or labels[-2] == "write verdict")
    with pytest.raises(Killed):
        world.cutover()
    world.boot("b")
    assert list(world.cutover().routers) == list("abcd")
    assert the_stage(world) == Stage.KEYED


def test_a_router_that_missed_the_verdict_is_named_and_can_be_fetched_as_the_manual_says(tmp_path):
    world = CutoverWorld(tmp_path, "sae")
    world.operate(ChangeRequest((3, 2), cores=("b", "c", "d")))
    world.cutover()
    world.progress["b"] = Progress()
    world.boot("b")
    with pytest.raises(OperationError, match=r"no router in reach has links left.*\n  b does not"):
        world.cutover()
    world.cutover(Stage.OLD, leave_out=True)
    world.cutover(leave_out=True)
    assert the_stage(world) == Stage.KEYED


def test_nobody_moves_if_one_has_not_stored_its_trial(tmp_path):
    world, trials, seen = CutoverWorld(tmp_path, "sae"), itertools.count(1), set()

    def at_step(label):
        if label == "send Trial" and next(trials) == 6:
            world.kill("b")

    def watch():
        seen.update(world.stages().values())
        world.later(0.5, watch)

    world.at_step = at_step
    watch()
    with pytest.raises(OperationError, match="b did not answer"):
        world.cutover()
    assert seen == {Stage.OLD, Stage.READY}


def test_only_the_operator_gives_a_verdict(tmp_path):
    world = CutoverWorld(tmp_path, "sae")
    kill_at(world, lambda label, _: label == "write verdict")
    with pytest.raises(Killed):
        world.cutover()
    verdict = Verdict(world.progress["a"].terms.attempt, Stage.KEYED)
    router, forged = world.running["a"], envelope.sign(world.machines["b"].identity, verdict)
    router.serve("b", forged, world.clock("a"))
    assert events.Dropped(Reason.NOT_OPERATOR) in router.take_events()
    router.serve("b", signed(world, Verdict(bytes(16), Stage.KEYED)), world.clock("a"))
    world.run(LONG)
    assert the_stage(world) == Stage.OLD


@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (lambda world: world.unstaged.add("b"), "b is not staged, and is a peer of a, c"),
        (lambda world: forget(world, "b"), f"{mac('b')} is not adopted, and is a peer of a, c"),
        (lambda world: world.kill("b"), "b does not answer"),
        (lambda world: world.blind.add("b") or world.run(1), "b cannot tell who its peers are"),
    ],
)
def test_a_straggler_is_named_with_all_behind_it(tmp_path, spoil, named):
    world = CutoverWorld(tmp_path, "sae", "abcde")
    spoil(world)
    with pytest.raises(OperationError, match="--leave-out") as refusal:
        world.cutover()
    assert named in refusal.value.message and "behind" in refusal.value.message
    assert ": c, d, e\n" in refusal.value.message
    assert all(each == Progress(boot_id="1") for each in world.progress.values())
    assert list(world.cutover(leave_out=True).routers) == ["a"]
    assert [n for n, stage in world.stages().items() if stage == Stage.KEYED] == ["a"]


@pytest.mark.parametrize(("revoked", "named"), [("d", []), ("c", ["c", "d"])])
def test_a_revoked_peer_holds_it_up_only_for_those_behind_it(tmp_path, revoked, named):
    world = CutoverWorld(tmp_path, "sae")
    world.control(survey_and_examine)
    world.inventory.revoke([revoked])
    assert world.cutover(leave_out=True).stragglers.names == named


def test_a_quorum_that_is_off_just_now_is_not_left_out(tmp_path):
    world = CutoverWorld(tmp_path, "sae")
    world.operate(ChangeRequest((3, 2), cores=("a", "c", "d")))
    world.kill("c")
    world.kill("d")
    with pytest.raises(OperationError, match="only 1 cores would be left"):
        world.cutover(leave_out=True)


def test_a_stored_verdict_is_not_sent_at_the_last_moment(tmp_path):
    world, labels = CutoverWorld(tmp_path, "sae"), [""]
    kill_at(world, lambda label, _: labels.append(label) or labels[-2] == "write verdict")
    with pytest.raises(Killed):
        world.cutover()
    world.run(world.progress["a"].terms.ends_at - world.clock("a") - 2)
    assert list(world.cutover().routers) == list("abcd")


def test_leaving_out_must_not_end_the_quorum(tmp_path):
    world = CutoverWorld(tmp_path, "sae")
    world.operate(ChangeRequest((3, 2), cores=("b", "c", "d")))
    world.unstaged = {"c"}
    with pytest.raises(OperationError, match="only 1 cores would be left"):
        world.cutover(leave_out=True)
    world.operate(ChangeRequest((2, 2), cores=("a", "b")))
    assert list(world.cutover(leave_out=True).routers) == ["a", "b"]


@pytest.mark.parametrize(
    ("backend", "stage", "cut"),
    [("sae", Stage.KEYED, [mac("c"), "d"]), ("sae", Stage.OLD, []), ("macsec", Stage.KEYED, [])],
)
def test_the_first_key_cuts_off_only_the_peers_of_a_live_sae_link(tmp_path, backend, stage, cut):
    world = CutoverWorld(tmp_path, backend)
    world.progress = dict.fromkeys("abcd", Progress(stage, stage, boot_id="1"))
    forget(world, "c")

    async def work(caller):
        survey = await survey_and_examine(caller)
        return cut_by_first_key(caller.inventory, survey, await link_reports(caller, survey))

    assert world.control(work).names == cut


def test_behind_is_seen_from_the_entry_or_else_from_the_largest_part():
    pairs = [*itertools.pairwise("abcde"), ("x", "y")]
    assert behind("acdexy", pairs, "b", entries="a") == ["c", "d", "e"]
    assert behind("acdexy", pairs, "b", entries="") == ["a"]
    assert behind("acde", [*pairs, ("a", "e")], "b", entries="a") == []
