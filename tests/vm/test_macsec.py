"""Runs inside the VM of boot.py: four routers in a row, with MACsec on 802.11s and Babel on top.

The tests share one mesh, in the order of its life. Each prints what it measured.
"""

import asyncio
import itertools
import json
import re
import socket
import statistics
from pathlib import Path

import pytest

import meshkey.controller.topology.formats  # noqa: F401 (likewise)
from meshkey.agent import cli
from meshkey.agent.backends.context import BackendContext
from meshkey.protocol.wire.manifest import Schedule
from vm.forks import Fork
from vm.radio_mesh import RadioMesh, chain, sh, wait_for
from vm.traffic import PAYLOAD, Pings, capture, tap

DEPLOY = Path(__file__).parents[2] / "deploy/macsec"
PAGE = (Path(__file__).parents[2] / "docs/tasks/macsec.md").read_text()
(JOIN,) = [each for each in re.findall("```sh\n(.*?)```", PAGE, re.DOTALL) if "mesh join" in each]
SCHEDULE, TOLERANCE, WINDOW = Schedule(4, 10), 12, 1024
BEHIND, SKEW = ("r2", "r4"), 2
CONFIG = f"""
[[backend]]
type = "macsec"
interface = "mesh0"
mtu = 1500
tolerance_seconds = {TOLERANCE}
"""
SWITCHES = "meshkey_macsec_switches_total"
REJECTED = "meshkey_macsec_frames_rejected_total"

# The guest's clock races ahead while it waits for the host's files. Each wait has its own limit.
pytestmark = pytest.mark.timeout(0)


def delayed(update):
    """Routers take their time from the cores, which would undo any skew of a system clock. So the
    back ends of every other router learn of each key two seconds late."""

    def wrapper(context, key_state):
        delay = SKEW if context.identity.name in BEHIND else 0
        asyncio.get_running_loop().call_later(delay, update, context, key_state)

    return wrapper


def join(router):
    """As the manual says, with the checkout's example files for the package's."""
    router.run("sh", "-ec", JOIN.replace("/usr/share/meshkey/examples/macsec", str(DEPLOY)))


@pytest.fixture(scope="module")
def mesh(tmp_path_factory, request):
    """On the bootstrap key, which does not rotate."""
    folder = tmp_path_factory.mktemp("macsec")
    sh("modprobe", "macsec")
    with (
        pytest.MonkeyPatch.context() as patch,
        RadioMesh(folder, chain(4), SCHEDULE, lambda _: CONFIG) as mesh,
    ):
        patch.setattr(BackendContext, "update", delayed(BackendContext.update))
        for router in mesh:
            router.enrol()
            router.run("ip", "address", "add", router.address, "dev", "lo")
            join(router)
            router.programs["babeld"] = [
                *("babeld", "-c", DEPLOY / "babeld.conf", "-h", 1),
                *("-I", "", "-S", router.folder / "babel-state"),
            ]
            router.start()
        for a, b in itertools.combinations(mesh, 2):
            wait_for(f"{a} reaches {b}", lambda a=a, b=b: a.reaches(b))
        yield mesh
        if request.session.testsfailed:
            mesh.print_logs()


@pytest.fixture(scope="module")
def keyed(mesh):
    """After the first `apply`, with the pings across it."""
    with Pings(mesh["r1"], mesh["r4"]) as pings:
        place_cores(mesh, "r2,r3,r4", "--threshold", 2, "--grace", 5)
        wait_for("all have a session", lambda: all(r.metric("meshkey_session") for r in mesh))
        rotations(mesh["r4"], 1)
    print(f"\nFrom the bootstrap key to the first session: {pings}")
    return pings


def place_cores(mesh, names, *options):
    mesh["r2"].meshkey("apply", "--place", names, *options, "--yes", "--timeout", 60)
    for name in names.split(","):
        wait_for(f"{name} is a core", lambda n=name: mesh[n].metric("meshkey_role", role="core"))


def rotations(router, count, since=None):
    """Wait for that many. Asking for metrics is dear under emulation, so the log is read."""
    since = keys_seen(router) if since is None else since
    wait_for(f"{count} rotations", lambda: keys_seen(router) >= since + count, 400)


def keys_seen(router):
    return router.log("meshkeyd").read_text().count(", key ")


def channels(router):
    (shown,) = json.loads(router.run("ip", "-json", "macsec", "show", "sec-mesh0"))
    return shown


def labels(router):
    return {each["key"] for each in channels(router)["sa_list"]}


def sent_by(router, frames, to=None):
    """Its MACsec frames."""
    start = bytes.fromhex(router.mac.replace(":", "") + "88e5")
    target = bytes.fromhex(to.mac.replace(":", "")) if to else b""
    return [each for each in frames if each.data[6:14] == start and each.data.startswith(target)]


def switch_times(frames):
    """When the association number in the frames' tags changes."""
    return [b.time for a, b in itertools.pairwise(frames) if a.data[14] != b.data[14]]


def problems(router):
    """Those that `meshkey status` shows for it, and those that its `meshkeyd check` finds."""
    status = router.meshkey("status", "--fail-on", "never", "--timeout", 60)
    (row,) = [each for each in status["routers"] if each["name"] == router.name]
    (out := router.folder / "check.json").write_text("")
    words = ["meshkeyd", "--config", router.config, "check", "--json"]
    Fork(cli.main, words, router.namespace, out=out, err=router.log("check")).wait()
    findings = json.loads(out.read_text())["findings"]
    return row["problems"], [each["message"] for each in findings if each["code"] == "problem"]


def test_the_documented_join_gives_ht_on_a_wide_5_ghz_channel(mesh):
    for router in mesh:
        assert "(5180 MHz), width: 40 MHz" in router.run("iw", "mesh0", "info")
        rates = re.findall("tx bitrate:(.*)", router.run("iw", "mesh0", "station", "dump"))
        assert rates and all("MCS" in each for each in rates), rates


def test_without_rotation(mesh):
    assert [router.metric("meshkey_macsec_neighbours") for router in mesh] == [1, 2, 2, 1]
    mesh["r1"].run("ping", "-c", 1, "-M", "do", "-s", 1500 - 28, mesh["r4"].address)
    with Pings(mesh["r1"], mesh["r4"]) as pings:
        wait_for("1,000 pings are sent", lambda: pings.sent >= 1000)
    print(f"\nWithout rotation: {pings}")
    assert [router.metric(SWITCHES) for router in mesh] == [1] * 4


def test_frames_replayed_under_the_key_in_use_are_dropped(mesh):
    r1, r2, count = mesh["r1"], mesh["r2"], 50
    with r1.inside():
        sender = socket.socket(type=socket.SOCK_DGRAM)
    with r2.inside():
        receiver = socket.socket(type=socket.SOCK_DGRAM)
    with sender, receiver, tap(r1, "mesh0") as air:
        receiver.bind((r2.address, 0))
        receiver.settimeout(30)
        with capture(r2, "mesh0") as frames:
            for _ in range(count):
                sender.sendto(PAYLOAD * 50, receiver.getsockname())
                assert receiver.recv(2048) == PAYLOAD * 50
        recorded = [each.data for each in sent_by(r1, frames, to=r2) if len(each.data) > 800]
        assert len(recorded) == count

        def lowest_accepted():
            held = [each for channel in channels(r2)["rx_sc"] for each in channel["sa_list"]]
            (association,) = [each for each in held if each["key"] in labels(r1)]
            return association["pn"] - WINDOW

        last = int.from_bytes(recorded[-1][16:20])
        wait_for("the window has closed", lambda: lowest_accepted() > last, 60)
        before = r2.metric(REJECTED, reason="replayed")
        for frame in recorded:
            air.send(frame)
        wait_for("they count", lambda: r2.metric(REJECTED, reason="replayed") == before + count)
        sender.sendto(b"the next", receiver.getsockname())
        assert receiver.recv(2048) == b"the next"
    print(f"\n{count} of {count} replayed frames dropped")


def test_leaving_the_bootstrap_key_loses_nothing(keyed):
    assert keyed.lost == 0


def test_twenty_rotations_a_new_session_and_a_move_of_cores_lose_nothing(mesh, keyed):
    r1, r2, r3, r4 = mesh
    session = r1.metric("meshkey_session")
    with Pings(r1, r4) as pings, capture(r2, "mesh0") as frames:
        since = keys_seen(r1)
        with capture(r2, "sec-mesh0") as clear:
            place_cores(mesh, "r1,r2,r3")
        r3.stop("meshkeyd")
        r3.start("meshkeyd")
        rotations(r1, 22, since)
    early, late = switch_times(sent_by(r1, frames, r2)), switch_times(sent_by(r2, frames, r1))
    lags = [min(b - a for b in late if b > a) for a in early if a < late[-1]]
    sessions = r1.metric("meshkey_session") - session
    print(
        f"\n{len(early)} rotations, {sessions:.0f} new sessions, a move of cores and a restart of "
        f"meshkeyd, with senders switching {statistics.median(lags):.1f} s apart: {pings}"
        f"\nThe payload is in {sum(PAYLOAD in each.data for each in frames)} of {len(frames)} "
        "frames on the bare link"
    )
    assert pings.lost == 0
    assert min(len(early), len(late)) >= 20 and sessions >= 1
    assert statistics.median(lags) == pytest.approx(SKEW, abs=0.75)
    assert r4.metric("meshkey_role", role="generic")
    assert len(frames) > 3 * pings.sent
    assert not any(PAYLOAD in each.data for each in frames)
    assert any(PAYLOAD in each.data for each in clear), "the search could not have found it"


def test_status_and_check_report_an_open_bare_link_until_their_advice_is_followed(mesh, keyed):
    r1 = mesh["r1"]
    assert problems(r1) == ([], [])
    r1.run("nft", "flush", "ruleset")
    r1.run("iw", "mesh0", "set", "mesh_param", "mesh_fwding=1")
    wait_for("r1 notices", lambda: "mesh_fwding=1" in r1.log("meshkeyd").read_text())
    (shown,), (found,) = problems(r1)
    assert shown == found and "No firewall closes it" in shown
    r1.run("nft", "-f", DEPLOY / re.search(r"examples/macsec/(\S+)", shown)[1])
    r1.run(*re.search("run `(.*?)`", shown)[1].split())
    wait_for("r1 is content", lambda: r1.metric("meshkey_problems") == 0)
    assert problems(r1) == ([], [])


def test_a_rebooted_router_comes_back_through_the_relay_under_another_key(mesh, keyed):
    r1, _, r3, r4 = mesh
    old = labels(r4)
    r4.cut_power()
    r4.run("ip", "link", "delete", "sec-mesh0")
    rotations(r3, 2 + int(TOLERANCE / SCHEDULE.key_seconds))
    assert r3.metric("meshkey_macsec_neighbours") == 1
    relayed = r3.metric("meshkey_requests_served_total", kind="relay")
    join(r4)
    r4.power_on()
    wait_for("r4 is back", lambda: r1.reaches(r4))
    assert r3.metric("meshkey_requests_served_total", kind="relay") > relayed
    assert labels(r4) and not labels(r4) & old


def test_a_revoked_router_is_cut_off_and_the_others_lose_nothing(mesh, keyed):
    r1, r2, r3, r4 = mesh
    assert r3.reaches(r4)
    proven = {name: ("macsec", name, False) for name in ("r2", "r4")}
    wait_for("r3 names its neighbours", lambda: r2.tested_links(r3) == proven)
    with Pings(r1, r3) as pings:
        r2.meshkey("revoke", "r4", "--yes", "--grace", 12, "--timeout", 60)
        wait_for("r3 drops r4", lambda: len(channels(r3)["rx_sc"]) == 1)
        rotations(r2, 2)
    print(f"\nAcross a revocation: {pings}")
    assert pings.lost == 0
    assert not r3.reaches(r4) and not r4.reaches(r3)
    assert r3.metric("meshkey_macsec_handshakes_rejected_total", reason="revoked")
    assert r3.metric(REJECTED, reason="unknown_sender")
    # Its radio is still a peer.
    mute = proven | {"r4": ("macsec", None, True)}
    wait_for("the link is mute", lambda: r2.tested_links(r3) == mute)


def test_a_router_without_the_key_reaches_no_service_on_the_bare_link(mesh):
    r3, r4 = mesh["r3"], mesh["r4"]
    (shown,) = json.loads(r3.run("ip", "-json", "-6", "address", "show", "mesh0"))
    targets = [r3.address, f"{shown['addr_info'][0]['local']}%mesh0"]
    r4.run("nft", "flush", "ruleset")
    r4.run("ip", "rule", "add", "to", r3.address, "table", 7)
    r4.run("ip", "route", "add", r3.address, "dev", "mesh0", "table", 7)
    r4.run("ip", "neighbour", "replace", r3.address, "lladdr", r3.mac, "dev", "mesh0")
    with r3.inside():
        service = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)

    def send(word):
        with r4.inside():
            for target in targets:
                family, kind, _, _, address = socket.getaddrinfo(
                    target, service.getsockname()[1], type=socket.SOCK_DGRAM
                )[0]
                with socket.socket(family, kind) as udp:
                    udp.sendto(word, address)

    with service:
        service.bind(("::", 0))
        service.settimeout(3)
        send(b"with the rules")
        with pytest.raises(TimeoutError):
            service.recv(64)
        r3.run("nft", "flush", "ruleset")
        service.settimeout(30)
        send(b"without them")
        assert [service.recv(64) for _ in targets] == [b"without them"] * 2
