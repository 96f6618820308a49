"""Dead links and a split, in an sae mesh whose keys last an hour. Each test goes on from the last.

The three routers all hear each other. r2's mesh interface is a port of a bridge.
"""

import asyncio
import struct
import time

import pytest

import meshkey.controller.placement  # noqa: F401 (imported once, for all forks)
from meshkey.agent.radio.nl80211 import Nl80211
from meshkey.agent.radio.stations import dump_stations
from meshkey.protocol.wire.manifest import Schedule
from vm.radio_mesh import RadioMesh, sh, wait_for
from vm.sae_mesh import CONFIG, equip, keys_used, stations

LINKS = [("r1", "r2"), ("r2", "r3"), ("r3", "r1")]
NEW_KEY, MAC, KEY_DATA, KEY_INDEX, CIPHER, CCMP = 11, 6, 7, 8, 9, 0x000FAC04
NAMELESS = ("sae", None, False)

pytestmark = pytest.mark.timeout(0)  # every wait has a limit of its own


@pytest.fixture(scope="module")
def mesh(tmp_path_factory, request):
    sh("modprobe", "bridge")
    folder = tmp_path_factory.mktemp("faults")
    with RadioMesh(folder, LINKS, Schedule(3600, 24), lambda _: CONFIG) as mesh:
        for router in mesh:
            equip(router)
            router.start()
        r1, r2, _ = mesh
        wait_for("r2 has peered", lambda: stations(r2))
        r2.run(
            "sh",
            "-ec",
            "ip link add br0 address 02:00:00:00:bb:00 up type bridge;"
            "ip link set mesh0 master br0;"
            f"ip address flush dev mesh0; ip address add {r2.address}/24 dev br0",
        )
        wait_for("all are in reach", lambda: all(map(r1.reaches, mesh)))
        wait_for("all answer", lambda: all(len(r1.tested_links(each)) == 2 for each in mesh))
        r1.meshkey("apply", "--place", "r3", "--yes", "--timeout", 30)
        yield mesh
        if request.session.testsfailed:
            mesh.print_logs()


def proven(*names):
    return {name: ("sae", name, False) for name in names}


def wait_for_links(router, expected):
    began, r1 = time.monotonic(), router.mesh["r1"]
    for _ in range(75):  # by count, since the guest's clock can leap
        if (found := r1.tested_links(router)) == expected:
            return time.monotonic() - began
        time.sleep(4)
    pytest.fail(f"{router} reports {found}, and not {expected}")


def spoil(router, peer):
    """The link stays established, but its two ends no longer have the same key."""
    index = int(router.run("ip", "link", "show", "mesh0").partition(":")[0])
    key = {KEY_DATA: b"not the real key", KEY_INDEX: b"\0", CIPHER: struct.pack("=I", CCMP)}
    with router.inside():
        Nl80211()._order(NEW_KEY, index, key | {MAC: bytes.fromhex(peer.mac.replace(":", ""))})


def test_a_peer_that_answers_no_challenge_is_unproven_and_still_a_peer(mesh):
    """With its daemon stopped, r3 answers as little as a router of the first release does."""
    r1, r2, r3 = mesh
    wait_for_links(r1, proven("r2", "r3"))
    wait_for_links(r2, proven("r1", "r3"))
    r3.stop("meshkeyd")
    wait_for_links(r1, proven("r2") | {"r3": NAMELESS})
    wait_for_links(r2, proven("r1") | {"r3": NAMELESS})
    wait_for("it is counted", lambda: r2.metric("meshkey_link_unproven", peer=r3.mac))
    wait_for("it is in reach", lambda: r2.reaches(r3))
    with r2.inside():
        (device,) = asyncio.run(dump_stations(["mesh0"])).devices
    assert all(each.data_received for each in device.stations)


def test_a_dead_link_is_mute_though_802_11s_carries_its_data_round(mesh):
    r1, r2, r3 = mesh
    spoil(r2, r3)
    for near, far in ((r2, r3), (r3, r2)):
        near.run("iw", "mesh0", "mpath", "del", far.mac, check=False)
        for verb in ("new", "set"):  # A frame may have made the path anew meanwhile.
            near.run("iw", "mesh0", "mpath", verb, far.mac, "next_hop", r1.mac, check=False)
    seconds = wait_for_links(r2, proven("r1") | {"r3": ("sae", None, True)})
    print(f"\n    mute after {seconds:.0f} s", end=" ")
    assert "r3" in stations(r2)
    wait_for("data goes round", lambda: r1.reaches(r2) and r1.reaches(r3) and r2.reaches(r3))
    wait_for("it is counted", lambda: r2.metric("meshkey_link_mute", peer=r3.mac, backend="sae"))

    r3.start("meshkeyd")
    wait_for_links(r3, proven("r1") | {"r2": ("sae", None, True)})
    wait_for_links(r1, proven("r2", "r3"))
    wait_for("status says so", lambda: "pass no data" in str(r1.meshkey("status", code=None)))
    r3.stop("wpa_supplicant")
    r3.start("wpa_supplicant")
    wait_for_links(r2, proven("r1", "r3"))
    wait_for("it is cleared", lambda: r2.metric("meshkey_link_mute") == 0)
    wait_for("all is well", lambda: "'healthy'" in str(r1.meshkey("status", code=None)).lower())


def test_two_halves_that_each_have_a_quorum_are_on_one_key_within_two_minutes(mesh):
    r1, r2, r3 = mesh
    r3.hear_nobody()
    r1.meshkey("rekey", "--cores", 1, "--yes", "--grace", 5, "--timeout", 5, code=None)
    wait_for("the new generation", lambda: all(keys_used(r)[-1][0] == 2 for r in (r1, r2)))
    assert r3.metric("meshkey_quorum_reachable") and keys_used(r3)[-1][0] == 1
    r3.hear_neighbours()
    began = time.monotonic()
    wait_for("it has the key", lambda: keys_used(r3)[-1] == keys_used(r1)[-1], 600)
    print(f"\n    on one key after {(seconds := time.monotonic() - began):.0f} s", end=" ")
    assert seconds < 120
    wait_for("it is back", lambda: r3.reaches(r1))
