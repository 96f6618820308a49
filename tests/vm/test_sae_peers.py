"""Who the peers of an sae mesh are, on keys of 12 s. Each test goes on where the last one stopped.

    r2 -- r1 -- r3

r1 is the only core, and has the controller. r3 is stolen.
"""

import shutil
import time

import pytest

import meshkey.controller.placement  # noqa: F401 (imported once, for all forks)
from meshkey.controller.mesh.enrolment import enrol
from meshkey.controller.mesh.inventory import Inventory
from meshkey.protocol.wire.manifest import Schedule
from vm.radio_mesh import USER, RadioMesh, sh, wait_for
from vm.sae_mesh import CONFIG, Pings, equip, keys_used, stations, wpa_cli

LEAK = '[[backend]]\ntype = "file"\npath = "state/leaked"\n'
REVOKED = "meshkey_sae_revoked_station"
PROVEN = {name: ("sae", name, False) for name in ("r2", "r3")}

pytestmark = pytest.mark.timeout(0)  # every wait has a limit of its own


@pytest.fixture(scope="module")
def mesh(tmp_path_factory, request):
    folder, links = tmp_path_factory.mktemp("peers"), [("r1", "r2"), ("r1", "r3")]
    with RadioMesh(folder, links, Schedule(12, 2), lambda _: CONFIG + LEAK) as mesh:
        for router in mesh:
            equip(router)
            router.start()
        yield mesh
        if request.session.testsfailed:
            mesh.print_logs()


def is_blocked(router, peer):
    return "BLOCKED" in router.run("iw", "mesh0", "station", "get", peer.mac, check=False)


def hand_over_the_next_key(source, thief):
    """Returns once the thief has completed SAE with it, and is blocked."""
    file = source.folder / "state/leaked"
    old, log = file.read_text(), thief.log("wpa_supplicant")
    wait_for("the next key", lambda: file.read_text() != old)
    peerings, key = log.read_text().count("MESH-PEER-CONNECTED"), None

    def is_in_and_blocked():
        nonlocal key
        if key != (key := file.read_text().strip()):
            wpa_cli(thief, "mesh0", "set_network", 0, "sae_password", f'"{key}"')
            wpa_cli(thief, "mesh0", "mesh_group_remove", "mesh0")
            wpa_cli(thief, "mesh0", "mesh_group_add", 0)
        peered = log.read_text().count("MESH-PEER-CONNECTED") > peerings
        return peered and is_blocked(source, thief)

    wait_for("it has peered, and is blocked", is_in_and_blocked)


def test_peers_are_named_once_the_mesh_is_keyed_and_stay_so_through_switches(mesh):
    r1 = mesh["r1"]
    untested = dict.fromkeys(PROVEN, (None, None, False))
    wait_for("the links are reported", lambda: r1.tested_links() == untested)
    wait_for("all are in reach", lambda: all(map(r1.reaches, mesh)))
    r1.meshkey("apply", "--place", "r1", "--yes", "--timeout", 30)
    wait_for("both are proven", lambda: r1.tested_links() == PROVEN)
    last = len(keys_used(r1)) + 3
    while len(keys_used(r1)) < last:
        assert r1.tested_links().items() <= PROVEN.items()
        time.sleep(2)


def test_a_revoked_router_is_a_peer_during_its_grace(mesh):
    r1 = mesh["r1"]
    r1.meshkey("revoke", "r3", "--yes", "--grace", 30, "--timeout", 10, code=None)
    wait_for("it is named", lambda: r1.metric(REVOKED, member="r3", state="peered"))
    wait_for("its grace is shown", lambda: r1.metric("meshkey_revocation_grace_seconds"))
    wait_for("the new generation", lambda: keys_used(r1)[-1][0] == 2)
    wait_for("the grace is over", lambda: r1.metric("meshkey_revocation_grace_seconds") == 0)
    wait_for("it has left", lambda: r1.metric(REVOKED) == 0)


def test_it_is_blocked_though_it_is_handed_each_key_and_proves_nothing(mesh):
    r1, r2, r3 = mesh
    r3.stop("meshkeyd")
    r1.stop("meshkeyd")  # So it knows the address only from its disk.
    r1.start("meshkeyd")
    hand_over_the_next_key(r1, r3)
    pings = Pings(r3, r1.address)
    for _ in range(3):
        hand_over_the_next_key(r1, r3)
        wait_for("the honest neighbour is in", lambda: r2.reaches(r1))
    pings.stop()
    print(f"\n    {len(pings.replies())} of its pings were answered in three keys", end=" ")
    assert len(pings.replies()) <= 5
    assert "r3" not in stations(r1)
    wait_for("it is reported", lambda: r1.metric(REVOKED, member="r3", state="blocked"))
    assert "it blocks r3, which is revoked" in r1.log("meshkeyd").read_text()


def test_its_hardware_comes_back_under_a_new_name(mesh):
    r1, _, r3 = mesh
    r3.stop()
    r1.stop("meshkeyd")  # This spares the wait for the next hearing.
    r1.start("meshkeyd")
    config, fresh = r3.config.read_text(), mesh.folder / "fresh"
    enrol(Inventory(mesh.controller_dir), "r3b", r3.address, 1883, fresh, request=None)
    shutil.rmtree(r3.folder / "state")
    shutil.copytree(fresh, r3.folder, dirs_exist_ok=True)
    r3.config.write_text(config)
    sh("chown", "-R", USER, r3.folder)
    r3.start()
    wait_for("it is named", lambda: r1.tested_links().get("r3") == ("sae", "r3b", False))
    wait_for("it is in", lambda: r3.reaches(r1))
    wait_for("nobody is blocked", lambda: r1.metric(REVOKED) == 0)
