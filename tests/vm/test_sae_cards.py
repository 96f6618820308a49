"""An IPv6-only mesh at 5 GHz, on the cards that users have. Each test goes on from the last.

    r1 -- r2 -- r3 -- r4

r1 runs its user's own wpa_supplicant, which found the interface as a station. r2 is set up for
ath10k, and r3 and r4 for a card with two interfaces. r1 and r3 reach each other by static routes.
"""

import itertools
import re
import time

import pytest

from meshkey.controller.adoption.cards import parse_channel
from meshkey.host.bundle import MANIFEST_FILE
from meshkey.protocol.wire.manifest import Schedule
from support.iw_output import ATH9K_HTC, ATH10K
from vm.driver_calls import DriverCalls
from vm.radio_mesh import RadioMesh, chain, wait_for
from vm.sae_mesh import MAX_GAP_SECONDS, Pings, adopt, channel_of, keys_used, stations, wpa_cli

CHANNEL = "36/80"
SCHEDULE = Schedule(key_seconds=12, keys_per_session=2)
STATIC = """
ip address add {address}/64 dev mesh0
ip address add fe80::{number}/64 dev mesh0
ip address add fd01:{number}::1/128 dev lo
ip route add fd01:{other}::/64 via fd00::{other} dev mesh0 proto static
ip route add fd02::/64 via fe80::9 dev mesh0 table 7 metric 9
ip route add 10.9.0.1 dev mesh0
ip route add 10.8.0.0/16 via 10.9.0.1
ip neighbour add fd00::9 lladdr 02:00:00:00:09:00 dev mesh0
"""

pytestmark = pytest.mark.timeout(0)  # every wait has a limit of its own


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    with RadioMesh(tmp_path_factory.mktemp("cards"), chain(4), SCHEDULE, lambda _: "") as mesh:
        mesh.calls = DriverCalls()
        for router, card in zip(mesh, (ATH10K, ATH10K, ATH9K_HTC, ATH9K_HTC), strict=True):
            router.address = f"fd00::{router.index + 1}"
            router.enrol()
            table = adopt(router, card, CHANNEL) | {"control_dir": "control"}
            if router.name == "r1":
                own = router.folder / "radio/mesh0/mesh.conf"
                control = f"DIR={router.folder}/control GROUP=meshkey"
                program = ["wpa_supplicant", "-t", "-i", "mesh0", "-c", own, "-C", control]
                router.programs["wpa_supplicant"] = program
                del table["access_point"], table["client"]
            lines = "".join(f'{key} = "{value}"\n' for key, value in table.items())
            with router.config.open("a") as config:
                config.write(f"[radio]\npoll_seconds = 4\n[[backend]]\nvisit_seconds = 12\n{lines}")
            router.client = table.get("client")
            router.start("wpa_supplicant")
            wait_for("it is up", lambda r=router: wpa_cli(r, "mesh0", "ping", check=False))
            number = router.index + 1
            other = 3 if number == 1 else 1
            script = STATIC.format(address=router.address, number=number, other=other)
            router.run("sh", "-ec", script)
            router.settings = settings(router)
        for router in list(mesh)[:2]:
            router.start("broker", "meshkeyd")
        yield mesh


def settings(router):
    show = (
        "ip -br address show mesh0; ip route; ip -6 route show table all; ip n show nud permanent"
    )
    text = router.run("sh", "-ec", show)
    wanted = r"f\w{3}::\d/64|^(?:fd0[12]:|10\.|fd00::9).*?(?= linkdown| pref|\s*$)"
    return sorted(re.findall(wanted, text, re.MULTILINE))


def test_the_first_join_loses_nothing(mesh):
    r1, r2 = mesh["r1"], mesh["r2"]
    wait_for("r1 reaches r2", lambda: r1.reaches(r2))
    assert settings(r1) == r1.settings and len(r1.settings) >= 8
    wait_for("r1 knows its peer", lambda: r1.metric("meshkey_link_rate_mbps"))
    r1.meshkey("apply", "--place", "r2", "--yes", "--timeout", 5, code=None)
    wait_for("both are keyed", lambda: all(keys_used(each)[-1][0] for each in (r1, r2)))


def test_cards_with_two_interfaces_join_through_each_other(mesh):
    for router in (mesh["r3"], mesh["r4"]):
        assert not (router.folder / MANIFEST_FILE).exists()
        router.start("broker", "meshkeyd")
    wait_for("r1 reaches r4", lambda: mesh["r1"].reaches(mesh["r4"]))
    # r4 need make no visit: it can also be helped while r3 is its guest.
    wait_for("r3 has counted its visit", lambda: mesh["r3"].metric("meshkey_sae_visits_total"))
    for router in (mesh["r3"], mesh["r4"]):
        wait_for("it is at home", lambda r=router: "mode=AP" in wpa_cli(r, r.client, "status"))


def test_rotations_lose_nothing_and_keep_the_width(mesh):
    r1, r3 = mesh["r1"], mesh["r3"]
    downs = mesh.calls.times_down(r1, "mesh0")
    pings = Pings(r1, "fd01:3::1", "-I", "fd01:1::1")
    wait_for("pings flow", pings.replies)
    wanted = len(keys_used(r1)) + 3
    wait_for("three more keys", lambda: len(keys_used(r1)) >= wanted)
    settled = time.time() + 3
    wait_for("pings flow again", lambda: pings.replies()[-1] > settled)
    pings.stop()
    gap = max(after - before for before, after in itertools.pairwise(pings.replies()))
    print(f"\n    longest gap over two hops: {gap:.2f} s", end=" ")
    assert gap <= MAX_GAP_SECONDS
    assert mesh.calls.times_down(r1, "mesh0") >= downs + 3
    for router in mesh:
        wait_for(f"{router} has all", lambda r=router: settings(r) == r.settings, 3)
        assert wait_for("it has joined", lambda r=router: channel_of(r)) == parse_channel(CHANNEL)
        assert "may be lost" not in router.log("meshkeyd").read_text()
    wait_for("a rate beyond 802.11a's", lambda: r3.reaches(r1) and stations(r3).get("r2", 0) > 54)


def test_no_card_went_beyond_its_limits(mesh):
    assert [mesh.calls.most_stations(router) for router in mesh] == [1] * 4
    assert [mesh.calls.most_interfaces(router) for router in mesh] == [1, 3, 2, 2]
    assert [mesh.calls.times_down(router, "mesh0") for router in list(mesh)[1:]] == [0] * 3
