"""From the last release to this checkout, one router at a time. `make test-upgrade` runs it.

All tests but the first share one mesh, in the order of its life. The routers `a`, `b` and `c` are
its cores, of which two are a quorum.
"""

import contextlib
import os
import shutil
import sys
from pathlib import Path

import pytest

from upgrade.mixed_mesh import MixedMesh, Release, wait_until

OLD, NEW = Release(Path(os.environ["MESHKEY_RELEASE"])), Release(Path(sys.executable).parent)
VERSION = NEW.version
SOUND = {("config", "ok"), ("state", "ok")}
MARKS = {"d": {"site": "farm"}, "keyed": {"no_core": True}}
LIMITS = {"survive": 0, "max_moves": 2, "time_limit": 45}
BELIEVES_A_LIAR = """
from meshkey.controller.cli import main
from meshkey.controller.mesh import deployment
deployment.median_low = lambda times: 1e12 - 2
main()
"""

each_controller = pytest.mark.parametrize("controller", [NEW, OLD], ids=["new", "old"])


@contextlib.contextmanager
def old_mesh(folder, request, names, cores, *schedule):
    """Made by the old release alone. Every other router made its own key."""
    with contextlib.closing(MixedMesh(folder, OLD, *schedule)) as mesh:
        try:
            for number, name in enumerate(names):
                mesh.enrol(OLD, name, by_request=number % 2).start(OLD)
            mesh.all_answer(OLD)
            mesh.change(OLD, "apply", "--place", cores, "--grace", 1)
            mesh.first = mesh.healthy(OLD)
            mesh.service_key = mesh.first["service_key"]
            yield mesh
        finally:
            if request.session.testsfailed or sys.exception():
                mesh.print_logs()


@pytest.fixture(scope="module")
def mesh(tmp_path_factory, request):
    with old_mesh(tmp_path_factory.mktemp("mesh"), request, "abcde", "a,b,c", 2, 2) as mesh:
        yield mesh


def rows(status):
    return {each["name"]: each for each in status["routers"]}


def all_is_well(mesh, controller):
    """Healthy, under the expected service key, and with each router's release told truly."""
    status = mesh.healthy(controller)
    assert status["service_key"] == mesh.service_key
    assert rows(status).keys() == {each.name for each in mesh.members}
    assert set(status["revoked"]) == mesh.revoked
    for name, row in rows(status).items() if controller == NEW else ():
        upgraded = mesh[name].release == NEW
        assert row["version"] == (VERSION if upgraded else None)
        assert "cutover" in row["capabilities"] if upgraded else row["capabilities"] == []
    return status


def settings_are_kept(mesh):
    assert NEW.meshkey(mesh.controller_dir, "mark") == MARKS
    assert NEW.meshkey(mesh.controller_dir, "limits").items() >= LIMITS.items()


def upgrade(mesh, name):
    """While the router is away the others get a new session. It returns with no ceremony."""
    before, router = mesh.healthy(OLD), mesh[name]
    router.stop()
    assert router.findings(NEW) == SOUND
    if rows(before)[name]["role"] == "core":
        mesh.rotate_into_a_new_session(but=[name])
    router.start(NEW)
    mesh.rotate()
    after = all_is_well(mesh, NEW)
    assert after["manifest_version"] == before["manifest_version"]
    assert rows(after)[name]["has_share"] == rows(before)[name]["has_share"]
    assert not list(router.folder.glob("state/*.damaged"))


def test_an_upgraded_router_has_its_key_before_anyone_answers(tmp_path, request):
    assert OLD.version == "0.1.0" != VERSION
    with old_mesh(tmp_path, request, "ab", "a", 3600, 4) as mesh:
        wait_until("both are keyed", lambda: mesh.bootstrap_key != mesh["a"].key == mesh["b"].key)
        key = mesh["b"].key
        for router in mesh.members:
            router.stop()
        for router in (mesh["b"], mesh["a"]):
            router.start(NEW)
            assert wait_until("it has a key", lambda router=router: router.key) == key
        all_is_well(mesh, NEW)


def test_old_routers_follow_a_new_schedule_and_a_replaced_or_retired_key(tmp_path, request):
    with old_mesh(tmp_path, request, "abcde", "a,b,c", 2, 2) as mesh:
        mesh.change(NEW, "schedule", "--key-seconds", 1.5, "--grace", 1)
        mesh["e"].stop()
        mesh["e"].start(NEW)
        mesh.all_answer(NEW)
        assert mesh.change(NEW, "routers", "retire", "e")["erased"]
        mesh.routers.pop("e").stop()
        mesh.rotate_into_a_new_session()
        assert mesh.healthy(OLD)["service_key"] == mesh.service_key

        bundle, words = tmp_path / "bundle", ["--yes", "--grace", 1]
        NEW.meshkey(mesh.controller_dir, "routers", "replace", "d", "--out", bundle, *words)
        assert mesh.rotate(3, but=["d"]) != mesh["d"].key
        mesh["d"].stop()
        for name in ("router.key", "router.crt", "manifest.bin"):
            shutil.copy(bundle / name, mesh["d"].folder)
        mesh["d"].start(OLD)
        mesh.rotate()
        mesh.healthy(NEW)
        mesh.healthy(OLD)


def test_old_routers_beside_a_passphrase_and_a_delegate(tmp_path, request):
    with old_mesh(tmp_path, request, "abcd", "a,b,c", 2, 2) as mesh:
        (secret := tmp_path / "secret").write_text("a passphrase")
        NEW.meshkey(mesh.controller_dir, "passphrase", "--new-passphrase-file", secret)
        mesh.healthy(NEW)
        root, box = ("--passphrase-file", secret), tmp_path / "box"
        delegate = [*root, "delegate", "box", "--can", "tend", "--out", box]
        NEW.run("meshkey", "--dir", mesh.controller_dir, *delegate, "--yes", codes=(1,))
        for name in "abcd":
            mesh[name].stop()
            mesh[name].start(NEW)
        mesh.healthy(NEW)
        mesh.change(NEW, *delegate)

        mesh["d"].stop()
        mesh["d"].start(OLD)
        mesh.all_answer(NEW)
        NEW.meshkey(box, "refresh", "--yes")
        mesh.rotate_into_a_new_session()
        assert "unamended" in [each["code"] for each in mesh.status(NEW)["findings"]]
        NEW.run("meshkey", "--dir", box, "rekey", "--yes", codes=(1,))
        mesh.change(NEW, *root, "apply")
        mesh.healthy(NEW)


def test_old_routers_that_are_dated_at_the_end_of_time_recover(tmp_path, request):
    with old_mesh(tmp_path, request, "abc", "a,b,c", 1, 2) as mesh:
        words = ["--dir", mesh.controller_dir, "rekey", "--yes", "--grace", 1, "--timeout", 30]
        OLD.run("python", "-c", BELIEVES_A_LIAR, *words)

        def codes():
            return {each["code"] for each in mesh.status(NEW)["findings"]}

        wait_until("keys have stopped", lambda: {"misdated", "stopped"} <= codes())
        NEW.run("meshkey", "--dir", mesh.controller_dir, "apply", "--yes", "--grace", 1, codes=(1,))
        for router in mesh.members:  # as `status` advises
            router.stop()
            router.start(OLD)
        mesh.rotate_into_a_new_session()
        mesh.healthy(NEW)


def test_the_new_controller_reads_the_old_mesh(mesh):
    mesh.rotate()
    status = all_is_well(mesh, NEW)
    assert (status["cores"], status["threshold"], status["spare_cores"]) == (3, 2, 1)
    assert mesh.first.keys() <= status.keys()
    assert rows(mesh.first)["a"].keys() <= rows(status)["a"].keys()


def test_old_bundles_of_both_kinds_start_a_new_router(mesh):
    for name, by_request in (("keyed", False), ("requested", True)):
        router = mesh.enrol(OLD, name, by_request=by_request)
        router.start(NEW)
    # No `apply` yet, so only the bundle's manifest can have told them of the cores.
    mesh.rotate()
    assert mesh["keyed"].findings(NEW) == mesh["requested"].findings(NEW) == SOUND
    mesh.change(OLD, "apply")


def test_the_new_controller_reads_the_old_folder(mesh):
    OLD.meshkey(mesh.controller_dir, "mark", "d", "--site", "farm")
    OLD.meshkey(mesh.controller_dir, "mark", "keyed", "--no-core")
    OLD.meshkey(mesh.controller_dir, "limits", "--max-moves", 2, "--time-limit", 45)
    OLD.meshkey(mesh.controller_dir, "backup", mesh.folder / "backup", "--parts", 3, "--needed", 2)
    settings_are_kept(mesh)


@pytest.mark.parametrize("name", ["a", "d", "b"])
def test_keys_rotate_while_a_router_is_upgraded(mesh, name):
    """While `b` is away, the quorum is one old core and one new."""
    upgrade(mesh, name)


@each_controller
def test_either_controller_refreshes_and_moves_the_mixed_cores(mesh, controller):
    # Each move takes a share from a router of one release to a router of the other.
    cores = ["a", "c", "e"] if controller == NEW else ["a", "b", "c"]
    for words in (["refresh"], ["apply", "--place", ",".join(cores)]):
        done = mesh.change(controller, *words)
        assert (done["ceremony"], done["unconfirmed"]) == ("reshare", [])
    mesh.rotate_into_a_new_session()
    status = all_is_well(mesh, controller)
    assert [name for name, row in rows(status).items() if row["has_share"]] == cores


@each_controller
def test_either_controller_revokes_a_router_of_the_other_release(mesh, controller):
    name = "e" if controller == NEW else "requested"
    before = rows(mesh.healthy(controller))["a"]["generation"]
    done = mesh.change(controller, "revoke", name, "--grace", 2)
    assert done["generation"] == before + 1 and not done["unconfirmed"]
    mesh.revoked.add(name)
    wait_until(
        "all are in the new generation",
        lambda: {each["generation"] for each in mesh.status(controller)["routers"]} == {before + 1},
    )
    assert mesh.rotate() != mesh[name].key
    # The old controller keeps no record of who was dealt a piece, so the new one trusts nobody.
    if controller == OLD:
        assert "perhaps_exposed" in [each["code"] for each in mesh.status(NEW)["findings"]]
        done = mesh.change(NEW, "apply", "--grace", 2)
    assert done["ceremony"] == "fresh"
    mesh.service_key = mesh.status(NEW)["service_key"]
    all_is_well(mesh, OLD if controller == NEW else NEW)
    mesh[name].stop()


def test_a_new_bundle_starts_an_old_router(mesh):
    mesh.enrol(NEW, "late", by_request=False).start(OLD)
    mesh.rotate()
    mesh.change(NEW, "apply")
    all_is_well(mesh, OLD)
    settings_are_kept(mesh)


def test_the_last_old_routers_are_upgraded(mesh):
    for name in ("late", "c"):
        upgrade(mesh, name)
    assert {each.release for each in mesh.members} == {NEW}
    all_is_well(mesh, OLD)


def test_the_old_backup_gives_the_new_controller_the_mesh(mesh):
    mesh.controller_dir = mesh.folder / "restored"
    files = [mesh.folder / name for name in ("backup", "backup.part1", "backup.part3")]
    assert NEW.meshkey(mesh.controller_dir, "restore", *files)["changed"]
    settings_are_kept(mesh)
    # The backup does not know this one. It learns of the revocations from the routers.
    mesh.routers.pop("late").stop()
    assert not mesh.change(NEW, "apply")["unconfirmed"]
    mesh.rotate_into_a_new_session()
    all_is_well(mesh, NEW)
