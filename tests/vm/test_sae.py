"""The life of one mesh on the `sae` back end. Each test goes on where the last one stopped.

    r1 -- r2
    |     |
    r4 -- r3 -- r5 -- r6

The controller is at r1. r6 is added later. The ring outlives the revocation of r2 or r4.
"""

import itertools
import time

import pytest

import meshkey.controller.placement  # noqa: F401 (imported once, for all forks)
from meshkey.host.bundle import BOOTSTRAP_FILE, MANIFEST_FILE
from meshkey.protocol.wire.manifest import Schedule
from vm.access_probes import probes
from vm.driver_calls import DriverCalls
from vm.radio_mesh import BOOTSTRAP_KEY, RadioMesh, wait_for
from vm.sae_mesh import (
    CONFIG,
    MAX_GAP_SECONDS,
    Capture,
    Pings,
    equip,
    keys_used,
    roll_call_sizes,
    stations,
    wpa_cli,
)

LINKS = [("r1", "r2"), ("r2", "r3"), ("r3", "r4"), ("r4", "r1"), ("r3", "r5"), ("r5", "r6")]
SCHEDULE = Schedule(key_seconds=12, keys_per_session=2)
SIZE = ("--cores", 3, "--threshold", 2)
FAST, SLOW = 24, 2  # only a basic rate can be pinned
VOICE = {6, 7}

pytestmark = pytest.mark.timeout(0)  # every wait has a limit of its own


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    with RadioMesh(tmp_path_factory.mktemp("sae"), LINKS, SCHEDULE, lambda _: CONFIG) as mesh:
        mesh.calls = DriverCalls()
        for router in list(mesh)[:5]:
            equip(router)
            router.start()
        yield mesh


def note(text):
    print(f"\n    {text}", end=" ", flush=True)


def members(mesh):
    """The routers that have power and are not revoked."""
    revoked = {path.parent.name for path in mesh.folder.glob("*/revoked")}
    return [each for each in mesh if "meshkeyd" in each.processes and each.name not in revoked]


def wait_until_whole(mesh):
    """Every member has a link to each member in range, and to nobody else, and r1 reaches all."""
    began, routers = time.monotonic(), members(mesh)
    for router in reversed(routers):
        near = {name for link in LINKS if router.name in link for name in link} - {router.name}
        near &= {each.name for each in routers}
        wait_for(f"{router} has its peers", lambda r=router, near=near: set(stations(r)) == near)
        wait_for(f"r1 reaches {router}", lambda router=router: mesh["r1"].reaches(router))
    return time.monotonic() - began


def wait_for_keys(router, count):
    wanted = len(keys_used(router)) + count
    wait_for(f"{router} has had {count} more keys", lambda: len(keys_used(router)) >= wanted)


def pin(router, rate):
    """A rate is believed only once the link has carried some frames at it."""
    router.run("iw", "mesh0", "set", "bitrates", "legacy-2.4", rate, "ht-mcs-2.4")
    for peer in stations(router):
        router.run("ping", "-Anq", "-c", 12, router.mesh[peer].address, check=False)


def wait_for_survey(mesh):
    """Until the survey says what iw says."""
    seen = {(r.name, peer): rate for r in members(mesh) for peer, rate in stations(r).items()}

    def agrees():
        links = (mesh["r1"].meshkey("survey", code=None) or {}).get("links", [])
        return seen == {(x["source"], x["target"]): x["properties"]["rate_mbps"] for x in links}

    wait_for(f"the survey gives {seen}", agrees)
    return seen


def test_the_mesh_starts_on_its_bootstrap_key(mesh):
    wait_until_whole(mesh)
    assert all(keys_used(router) == [(0, 0, 0)] for router in members(mesh))
    paths = mesh["r1"].run("iw", "mesh0", "mpath", "get", mesh["r5"].mac)
    assert paths.splitlines()[-1].split()[1] in (mesh["r2"].mac, mesh["r4"].mac)  # the next hop


def test_the_survey_agrees_with_iw_and_a_slow_link_moves_a_core(mesh):
    r1, r5 = mesh["r1"], mesh["r5"]
    for router in members(mesh):
        pin(router, SLOW if router is r5 else FAST)
    rates = wait_for_survey(mesh)
    assert rates.pop(("r5", "r3")) == SLOW and list(rates.values()) == [FAST] * 9
    # r5 does best as a core beside r3, when its quorum is just the slow link away.
    plan = r1.meshkey("plan", *SIZE)
    assert {"r3", "r5"} < set(plan["cores"])
    assert plan["max_cost"] == pytest.approx((8 / SLOW + 8 / FAST) / 2)

    pin(r5, FAST)
    wait_for_survey(mesh)
    links = r1.meshkey("survey", installed=True)["links"]
    assert [each["properties"]["rate_mbps"] for each in links] == [FAST] * 10
    plan = r1.meshkey("plan", *SIZE)
    assert "r5" not in plan["cores"]
    assert plan["max_cost"] == pytest.approx(2 * 8 / FAST)


def test_a_first_apply_that_would_strand_a_peer_is_refused(mesh):
    r1, r5 = mesh["r1"], mesh["r5"]
    r5.stop("meshkeyd")
    r1.meshkey("apply", *SIZE, "--yes", code=1)
    assert "r5 does not answer, and is a peer of r3" in (mesh.folder / "stderr").read_text()
    assert r1.meshkey("apply", *SIZE, "--dry-run", "--leave-out")["cores"]
    r5.start("meshkeyd")
    wait_for("r5 answers", lambda: r1.meshkey("apply", *SIZE, "--dry-run", code=None))
    assert all(keys_used(router)[-1] == (0, 0, 0) for router in members(mesh))


def test_apply_takes_the_mesh_off_its_bootstrap_key(mesh):
    assert mesh["r1"].meshkey("apply", *SIZE, "--yes", installed=True)["unconfirmed"] == []
    wait_for("all are keyed", lambda: all(keys_used(each)[-1][0] for each in members(mesh)))
    wait_until_whole(mesh)

    r6 = mesh["r6"]
    equip(r6)
    r6.start("wpa_supplicant")
    wait_for("wpa_supplicant is up", (r6.folder / "control/sta0").exists)
    wpa_cli(r6, "mesh0", "set_network", 0, "sae_password", f'"{BOOTSTRAP_KEY}"')
    wpa_cli(r6, "mesh0", "mesh_group_add", 0)
    log = r6.log("wpa_supplicant")
    wait_for("r5 refuses the old password", lambda: "SAE-AUTH-FAILURE" in log.read_text())
    assert "MESH-PEER-CONNECTED" not in log.read_text()


def test_the_access_network_reaches_nothing_but_the_relay(mesh):
    r6, r5 = mesh["r6"], mesh["r5"]
    wpa_cli(r6, "sta0", "select_network", 0)
    wait_for("r6 is a client of r5", lambda: "=COMPLETED" in wpa_cli(r6, "sta0", "status"))
    with probes(client=r6, host=r5, beyond=mesh["r3"]) as probe:
        # Without the rules every probe gets through, so it is they that stop it.
        with probe.unguarded(r5, r6):
            wait_for("every probe arrives", lambda: all(probe.from_client().values()))
            wait_for("every probe arrives", lambda: all(probe.from_host().values()))
        with probe.unguarded(r6):
            for _ in range(2):
                assert not any((arrived := probe.from_client()).values()), arrived
        with probe.unguarded(r5):
            assert probe.from_host() == {"a long answer of the relay": True, "other UDP": False}
        assert probe.from_host() == {"a long answer of the relay": True, "other UDP": False}
    wpa_cli(r6, "sta0", "disable_network", 0)


def test_a_new_router_joins_through_a_neighbour_in_the_voice_queue(mesh):
    r6 = mesh["r6"]
    (r6.folder / MANIFEST_FILE).unlink(missing_ok=True)
    assert not (r6.folder / BOOTSTRAP_FILE).exists()
    capture = Capture(mesh.folder / "join.pcap")
    r6.start("broker", "meshkeyd")
    note(f"joined after {wait_until_whole(mesh):.0f} s")
    wait_for(
        "r6 has left the access network", lambda: "=COMPLETED" not in wpa_cli(r6, "sta0", "status")
    )
    wait_for("r6 has counted its visit", lambda: r6.metric("meshkey_sae_visits_total"))
    wait_for_keys(r6, 1)

    frames = capture.frames()
    for ports in ((7184, 7183), (7183, 7184)):
        assert set() < {each.tid for each in frames if each.udp_ports == ports} <= VOICE
    # The backbone is encrypted. Besides MQTT it carries only ARP, pings and the roll call, which
    # are known by their sizes.
    others = roll_call_sizes(mesh)
    backbone = [each for each in frames if each.meshed and len(each.body) not in others]
    assert {each.tid for each in backbone if each.is_ping} == {0}
    mqtt = [each for each in backbone if each.may_be_tcp]
    assert [each for each in mqtt if each.tid not in VOICE and not each.forwarded] == []
    passed_on = [each.tid in VOICE for each in mqtt if each.forwarded]
    note(f"{sum(passed_on)} of {len(passed_on)} frames that 802.11s forwarded kept their priority")
    assert {(r6.mac, mesh["r5"].mac), (mesh["r5"].mac, r6.mac)} <= {each.hop for each in mqtt}


def test_pings_cross_rotations(mesh):
    r1, r6 = mesh["r1"], mesh["r6"]
    wait_until_whole(mesh)
    pings, switches = Pings(r1, r6.address), []
    wait_for("pings flow", pings.replies)
    for _ in range(4):
        wait_for_keys(r1, 1)
        switches.append(time.time())
        wait_for("r6 follows", lambda: keys_used(r6)[-1] == keys_used(r1)[-1])
        settled = time.time() + 3
        wait_for("pings flow again", lambda settled=settled: pings.replies()[-1] > settled)
    pings.stop()
    gaps = list(itertools.pairwise(pings.replies()))
    half = SCHEDULE.key_seconds / 2
    outages = [max(b - a for a, b in gaps if a < at + half and b > at - 2) for at in switches]
    note(f"outages over four hops: {', '.join(f'{each:.2f}' for each in outages)} s")
    assert max(outages) <= MAX_GAP_SECONDS


def test_a_restart_of_wpa_supplicant_is_survived(mesh):
    r5 = mesh["r5"]
    wait_for_keys(r5, 1)
    r5.stop("wpa_supplicant")
    assert not r5.reaches(mesh["r3"])
    r5.start("wpa_supplicant")
    note(f"back after {wait_until_whole(mesh):.0f} s")


def test_a_revoked_router_is_out_while_the_others_carry_on(mesh):
    r1 = mesh["r1"]
    roles = {each["name"]: each["role"] for each in r1.meshkey("status", code=None)["routers"]}
    stolen = mesh["r2" if roles["r2"] == "core" else "r4"]
    assert roles[stolen.name] == "core"
    for name in ("r5", "r6"):  # They sleep through it, for the next test.
        mesh[name].cut_power()
    wait_for_keys(r1, 1)
    wait_until_whole(mesh)

    r1.meshkey("revoke", stolen.name, "--yes", "--timeout", 4, installed=True)
    (stolen.folder / "revoked").touch()
    wait_for("the new generation", lambda: all(keys_used(r)[-1][0] == 2 for r in members(mesh)))
    wait_until_whole(mesh)

    # It tries the relays of both its neighbours.
    visits = stolen.metric("meshkey_sae_visits_total")
    log = stolen.log("meshkeyd")
    wait_for("it has tried", lambda: log.read_text().count("asking for the key") >= visits + 3)
    assert sum(r.metric("meshkey_requests_refused_total", reason="revoked") for r in members(mesh))
    assert keys_used(stolen)[-1][0] == 1
    assert not stations(stolen) and not stolen.reaches(r1) and not stolen.reaches(mesh["r3"])
    wait_until_whole(mesh)


def test_a_branch_that_missed_several_sessions_comes_back_hop_by_hop(mesh):
    r1, r5, r6 = mesh["r1"], mesh["r5"], mesh["r6"]
    last = keys_used(r6)[-1]
    wait_for("three sessions", lambda: len({k[:2] for k in keys_used(r1) if k[:2] > last[:2]}) > 2)
    r5.power_on()
    r6.power_on()
    note(f"back after {wait_until_whole(mesh):.0f} s")
    for router in (r5, r6):
        assert keys_used(router)[-1][0] == 2
        wait_for("it has counted its visit", lambda r=router: r.metric("meshkey_sae_visits_total"))


def test_the_backbone_forms_again_after_a_blackout(mesh):
    last = keys_used(mesh["r1"])[-1]
    for router in mesh:
        router.cut_power()
    for router in mesh:
        router.power_on()
    note(f"back after {wait_until_whole(mesh):.0f} s")
    wait_for("a new session", lambda: all(keys_used(r)[-1][:2] > last[:2] for r in members(mesh)))
    wait_until_whole(mesh)


def test_no_card_ever_had_two_stations_up(mesh):
    """The limit of ath10k and ath11k, through all the switches, visits and restarts above."""
    assert [mesh.calls.most_stations(router) for router in mesh] == [1] * 6
