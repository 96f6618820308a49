"""The real controller and routers, on the virtual network."""

import shutil

import pytest
from click.testing import CliRunner
from msgspec.structs import replace

from meshkey.controller.cli import meshkey
from meshkey.controller.mesh import marks
from meshkey.controller.mesh.changes import ChangeRequest, propose
from meshkey.controller.mesh.inventory import Inventory
from meshkey.controller.mesh.syncing import survey_and_examine
from meshkey.controller.views.change import describe_change
from meshkey.host.errors import InputError, OperationError
from meshkey.protocol.wire.messages import Offer
from support.invariants import Invariants
from support.liars import be_honest, misreport
from support.world import GRACE, Killed, World, keyed_world


@pytest.fixture
def world(tmp_path):
    return keyed_world(tmp_path / "inventory", cores="abcde")


def test_growing_shrinking_and_centralising_keep_the_cores_and_the_keys(world):
    checks, service_key = Invariants(world), world.manifest.commitments[0]
    for size in [(7, 4), (3, 2), (1, 1), (5, 3)]:
        before = set(world.manifest.core_names)
        assert world.operate(ChangeRequest(size)).ceremony == "reshare"
        after = set(world.manifest.core_names)
        assert (len(after), world.manifest.threshold) == size
        assert before < after or after < before
        assert not world.operate(ChangeRequest(size)).needed
        assert {name for name in world.running if checks.shares(name)} == after
    assert world.manifest.commitments[0] == service_key
    checks.converges()
    assert world.key("h").position.generation == 1


def test_moves_are_limited_and_a_replan_is_no_worse(world):
    held = world.operate(ChangeRequest()).plan
    one = world.operate(ChangeRequest(max_moves=1)).plan
    assert len(set(one.cores) - set(held.cores)) <= 1
    assert world.operate(ChangeRequest(replan=True)).plan.max_cost <= one.max_cost <= held.max_cost
    assert one.max_cost < held.max_cost


def test_apply_obeys_the_marks_and_moves_the_fewest_cores(world):
    marks.mark(world.inventory, ("a",), no_core=True)
    marks.mark(world.inventory, ("b", "c"), site="the mast")
    cores = set(world.operate(ChangeRequest()).cores)
    assert "a" not in cores
    assert len(cores & {"b", "c"}) == 1
    assert {"d", "e"} < cores
    with pytest.raises(InputError, match="a cannot be a core: it is marked no_core"):
        world.operate(ChangeRequest((5, 3), cores=tuple("abdef")))


def test_marks_and_limits_that_would_hold_up_a_replacement_are_warned_of(world):
    def warning(*words):
        result = CliRunner().invoke(meshkey, ["--dir", str(world.folder), *words])
        assert result.exit_code == 0
        return result.stderr

    assert "at least 3 of the cores" in warning("mark", "a", "b", "--tamper-resistant")
    assert not warning("mark", "h", "--tamper-resistant")
    assert "can survive 0 to 2" in warning("limits", "--survive", "3")
    assert not warning("limits", "--survive", "2")


@pytest.mark.parametrize("command", [ChangeRequest(), ChangeRequest(rekey=True)])
def test_a_fresh_key_without_a_quorum_comes_with_a_warning_of_partitions(world, command):
    def shown():
        return describe_change(
            propose(world.inventory, world.control(survey_and_examine), command), GRACE
        )

    world.kill("a"), world.kill("b")
    assert "broken link" not in shown()
    world.kill("c")
    assert "Make sure that a, b, c are dead, and not beyond a broken link" in shown()
    assert not any("meshkey apply" in each for each in world.status()["advice"])


@pytest.mark.parametrize(("name", "ceremony"), [("h", None), ("a", "fresh")])
def test_a_revoked_router_is_left_behind_though_it_fetched_early(world, name, ceremony):
    world.run(33)
    assert world.running[name].status(world.clock(name)).newest == (1, 2)
    assert world.operate(ChangeRequest(revoke=(name,))).ceremony == ceremony
    assert not world.operate(ChangeRequest(revoke=(name,))).needed
    assert world.the_key().position.generation == 1
    switched = {}
    world.observe = lambda who, router, now: (
        router.ring(now).current.position.generation == 2 and switched.setdefault(who, world.now)
    )
    world.run(GRACE + 50)
    assert set(switched) == set(world.running) - {name}
    assert max(switched.values()) - min(switched.values()) < 0.2
    assert world.key(name).position.generation == 1
    assert name not in world.manifest.core_names
    assert world.status()["health"] == "healthy"


def test_a_dead_core_does_not_hold_up_a_revocation(world):
    world.kill("a")
    assert world.operate(ChangeRequest(revoke=("h",))).ceremony is None
    world.run(GRACE + 2)
    assert world.the_key(but="h").position.generation == 2


def test_revoking_a_core_of_a_small_mesh_shrinks_the_service(tmp_path):
    world = keyed_world(tmp_path, names="abcde")
    assert world.operate(ChangeRequest(revoke=("a",))).cores == tuple("bcde")


def test_refresh_repairs_a_damaged_share_and_status_says_so(world):
    before = world.manifest
    world.machines["a"].store["shares"] = b"{cut"
    world.boot("a")
    status = world.status()
    assert (status["health"], status["spare_cores"]) == ("degraded", 1)
    assert status["advice"][0].startswith("Cores with no share: a. Run `meshkey refresh`.")
    world.operate(ChangeRequest(refresh=True))
    assert world.manifest.commitments[0] == before.commitments[0]
    assert world.manifest.commitments[1] != before.commitments[1]
    status = world.status()
    assert (status["health"], status["spare_cores"]) == ("healthy", 2)


def test_rekey_recovers_from_a_lost_quorum_and_old_cores_that_return_follow(tmp_path):
    world = keyed_world(tmp_path, (3, 2), cores="abc")
    for name in "abc":
        world.kill(name)
    world.run(100)
    assert world.status()["health"] == "critical"
    with pytest.raises(OperationError, match="meshkey rekey"):
        world.operate(ChangeRequest(refresh=True))
    world.operate(ChangeRequest(rekey=True))
    world.run(100)
    for name in "abc":
        world.boot(name)
    Invariants(world).converges()
    assert world.key("a").position.generation == 2
    assert world.status()["health"] == "healthy"


def test_a_fresh_key_is_dated_by_the_routers_that_have_a_clock(tmp_path):
    world = keyed_world(tmp_path, (1, 1), cores="a")
    world.run(200)
    world.kill("a")
    world.machines["b"].store.clear()
    world.boot("b")
    world.machines["b"].router._gossip.wake_at = 1e9
    world.operate(ChangeRequest((1, 1), cores=("b",)))
    assert world.manifest.generation.announced_at > 200
    world.run(GRACE + 2)
    assert world.the_key().position[::2] == (2, 0)


def test_a_router_that_was_off_through_a_change_of_every_core_catches_up(tmp_path):
    world = keyed_world(tmp_path, (3, 2), cores="abc")
    world.kill("h")
    world.operate(ChangeRequest((3, 2), cores=tuple("def")))
    for name in "abc":
        world.kill(name)
    world.run(300)
    world.boot("h")
    world.run(10)
    assert world.key("h").position.session > 7
    Invariants(world).converges()


def test_a_router_that_was_off_during_the_first_apply_is_found_by_its_neighbours(tmp_path):
    world = World(tmp_path)
    world.kill("h")
    world.operate(ChangeRequest())
    world.run(30)
    world.boot("h")
    Invariants(world).converges()


def test_the_side_of_a_partition_with_no_quorum_keeps_its_key_and_catches_up(world):
    world.cut_off = set("abh")
    world.run(200)
    assert world.the_key(but="cdefg").position == (1, 1, 3)
    assert world.key("c").position.session > 5
    world.cut_off = set()
    Invariants(world).converges(100)


def test_an_aborted_reshare_leaves_no_share_unaccounted_for(world):
    def at_step(label):
        if label == "write manifest, retiring":
            raise Killed

    checks, service_key = Invariants(world), world.manifest.commitments[0]
    world.at_step = at_step
    with pytest.raises(Killed):
        world.operate(ChangeRequest((1, 1), cores=("h",)))
    assert checks.shares("h") == [(service_key,)]
    world.at_step = lambda _: None
    assert "not in use: h." in world.status()["advice"][0]
    world.kill("h")
    assert (
        world.operate(ChangeRequest()).why_fresh == "h cannot confirm that it has erased its share"
    )


def test_a_leaving_core_that_cannot_erase_its_share_forces_a_fresh_key(world):
    service_key = world.manifest.commitments[0]
    world.machines["a"].store.full = True
    assert world.operate(ChangeRequest((3, 2), cores=tuple("cde"))).ceremony == "reshare"
    assert world.manifest.commitments[0] != service_key


def test_an_old_copy_of_the_folder_learns_before_it_signs(world, tmp_path):
    inventory = world.inventory
    routers = dict(inventory.state.routers)
    old = Inventory(shutil.copytree(world.folder, tmp_path / "old"))
    old.update(routers={name: routers[name] for name in "abcdeh"}, restored=True)
    world.operate(ChangeRequest((3, 2), cores=tuple("efg")))
    world.operate(ChangeRequest(revoke=("h",)))
    newest, world.folder = world.manifest, old.folder
    world.cut_off = set("abcd")
    with pytest.raises(OperationError, match="more than half"):
        world.operate(ChangeRequest(refresh=True))
    world.cut_off = set()
    world.operate(ChangeRequest(refresh=True))
    assert world.manifest.version == newest.version + 1
    assert (world.manifest.cores, world.manifest.revoked) == (newest.cores, newest.revoked)
    assert world.manifest.commitments[0] == newest.commitments[0]


def test_manifests_from_two_controllers_are_merged_under_a_fresh_key(world, tmp_path):
    first, second = world.folder, shutil.copytree(world.folder, tmp_path / "second")
    world.cut_off = set("fgh")
    world.operate(ChangeRequest(revoke=("h",)))
    world.folder, world.cut_off = second, set("abcde")
    world.operate(ChangeRequest((1, 1), cores=("f",)))
    world.folder, world.cut_off = first, set()
    assert "Two controllers" in world.status()["advice"][0]
    assert world.operate(ChangeRequest()).ceremony == "fresh"
    world.run(GRACE + 2)
    Invariants(world).converges()
    assert world.status()["health"] == "healthy"
    assert world.status()["revoked"] == ["h"]


def test_a_longer_fork_undoes_no_revocation(world, tmp_path):
    first, second = world.folder, shutil.copytree(world.folder, tmp_path / "second")
    world.cut_off = set("fgh")
    world.operate(ChangeRequest(revoke=("h",)))
    world.operate(ChangeRequest(rekey=True))
    world.folder, world.cut_off = second, set("abcde")
    for size in [(1, 1), (2, 2), (1, 1)]:
        world.operate(ChangeRequest(size))
    world.cut_off = set()
    world.run(100)
    assert world.running["a"].manifest.revokes("h")
    assert world.status()["health"] == "critical"
    world.operate(ChangeRequest((3, 2), cores=tuple("abf")))
    assert world.manifest.generation.number == Inventory(first).manifest.body.generation.number + 1
    world.run(GRACE + 2)
    Invariants(world).converges()
    Invariants(world).manifest_is_kept()


def test_a_router_cannot_feign_a_fork(world):
    honest = world.running["h"]._obey
    world.running["h"]._obey = lambda *rest: replace(honest(*rest), manifest=b"none")
    assert not world.operate(ChangeRequest()).needed


def mute_in_ceremonies(world):
    misreport(world, "b", Offer, lambda _: None)
    with pytest.raises(OperationError, match="mark b --no-core"):
        world.operate(ChangeRequest(refresh=True))


def mark_too_few(world):
    marks.mark(world.inventory, tuple("abc"), tamper_resistant=True)


@pytest.mark.parametrize("obstacle", [mute_in_ceremonies, mark_too_few])
def test_nothing_holds_up_a_revocation_while_there_is_a_quorum(world, obstacle):
    obstacle(world)
    world.operate(ChangeRequest(revoke=("h",)))
    with pytest.raises(OperationError, match=r"in force \(all confirm\)"):
        world.operate(ChangeRequest(revoke=("a",)))
    world.run(GRACE + 2)
    assert world.the_key(but="ah").position.generation == 3
    assert "perhaps holding a share: a." in world.status()["advice"][0]
    be_honest(world, "b")
    marks.mark(world.inventory, tuple("bcd"), tamper_resistant=True)
    assert world.operate(ChangeRequest()).ceremony == "fresh"
    world.run(GRACE + 2)
    assert world.status()["health"] == "healthy"


def test_a_controller_that_is_cut_off_does_not_shrink_the_service(world):
    world.cut_off = set("abcdefh")
    with pytest.raises(OperationError, match="5 cores need"):
        world.operate(ChangeRequest(revoke=("h",)))


def test_revoking_a_router_that_was_once_the_only_core_takes_a_fresh_key(tmp_path):
    world = keyed_world(tmp_path, (1, 1), cores="a")
    assert world.operate(ChangeRequest((3, 2), cores=tuple("bcd"))).ceremony == "reshare"
    assert world.operate(ChangeRequest(revoke=("a",))).ceremony == "fresh"
    assert world.operate(ChangeRequest(revoke=("e",))).ceremony is None


def test_a_manifest_that_was_never_pushed_is_no_lost_quorum(world):
    def at_step(_):
        if world.manifest.version == 2:
            raise Killed

    world.at_step = at_step
    with pytest.raises(Killed):
        world.operate(ChangeRequest(refresh=True))
    world.at_step = lambda _: None
    status = world.status()
    assert (status["health"], status["spare_cores"]) == ("degraded", 2)
    assert not world.operate(ChangeRequest()).needed


def test_a_backup_is_trusted_once_the_routers_have_confirmed_it(world):
    world.inventory.update(restored=True)
    assert not world.operate(ChangeRequest()).needed
    assert not world.inventory.state.restored


def test_neighbours_are_stored_once_the_disk_has_room(tmp_path):
    world = World(tmp_path)
    world.machines["h"].store.full = True
    world.operate(ChangeRequest((3, 2), cores=tuple("abc")))
    world.machines["h"].store.full = False
    world.run(31)
    assert world.status()["health"] == "healthy"


@pytest.mark.parametrize(
    "asked",
    [
        ChangeRequest(),
        ChangeRequest(refresh=True),
        ChangeRequest((5, 3)),
        ChangeRequest(revoke=("h",)),
    ],
)
def test_every_change_finds_cores_at_their_new_addresses(tmp_path, asked):
    world = keyed_world(tmp_path, (3, 2), cores="abc")
    service_key = world.manifest.commitments[0]
    world.move("a")
    world.move("b")
    world.run(100)
    world.operate(asked)
    assert world.manifest.commitments[0] == service_key
    assert set("abc") <= set(world.manifest.core_names)
    Invariants(world).converges()
