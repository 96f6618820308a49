"""radio-up and the configs that `meshkey adopt` writes, on one card and without meshkeyd."""

import shutil
import socket
import time

import pytest

from meshkey.controller.adoption.cards import parse_channel, read_country
from meshkey.protocol.wire.manifest import Schedule
from support.iw_output import ATH10K
from vm.driver_calls import DriverCalls
from vm.radio_mesh import RadioMesh, chain, sh, steady_clock, wait_for
from vm.sae_mesh import ACCESS, adopt, channel_of, radio_up, wpa_cli

pytestmark = pytest.mark.timeout(0)  # every wait has a limit of its own


@pytest.fixture(scope="module")
def mesh(tmp_path_factory):
    with RadioMesh(tmp_path_factory.mktemp("radio"), chain(2), Schedule(20, 2), None) as mesh:
        mesh.calls = DriverCalls()
        yield mesh


@pytest.fixture
def router(mesh):
    yield (router := mesh["r1"])
    router.stop()
    router.run(*radio_up(router, "--remove", "mesh0"))
    assert interfaces(router) == {"mesh0"} and not router.run("nft", "list", "tables")
    assert mesh.calls.most_stations(router) <= 1
    shutil.rmtree(router.folder)


def interfaces(router):
    return {line.split()[1] for line in router.run("iw", "dev").splitlines() if "Interface" in line}


def start(router):
    """How long it takes until the mesh's control socket answers."""
    with steady_clock(), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        began = time.monotonic()
        router.start("wpa_supplicant")
        while link.connect_ex(str(router.folder / "control/mesh0")):
            assert router.processes["wpa_supplicant"].poll() is None
            time.sleep(0.005)
        assert wpa_cli(router, "mesh0", "ping") == "PONG"
        return time.monotonic() - began


def join(router):
    wpa_cli(router, "mesh0", "mesh_group_remove", "mesh0")
    wpa_cli(router, "mesh0", "set_network", 0, "sae_password", '"a password"')
    wpa_cli(router, "mesh0", "mesh_group_add", 0)
    wait_for("it has joined", lambda: "=COMPLETED" in wpa_cli(router, "mesh0", "status"), 20)


def wait_for_access_point(router, name):
    wait_for(f"{name} is up", lambda: "=COMPLETED" in wpa_cli(router, name, "status"), 20)


@pytest.mark.parametrize("channel", ["40/80", "36/20", "36/40", "48/40", "6/20", "1/noht"])
def test_channel_width_country_and_forwarding_are_kept(router, channel):
    sh("iw", "reg", "set", "00")  # in which no network may start at 5 GHz
    table = adopt(router, ATH10K, channel, mesh_id=b'a"\\ #\xff', forwarding=False)
    start(router)
    for _ in range(2):  # wpa_supplicant changes the network's settings as it joins
        join(router)
        wait_for_access_point(router, table["access_point"])
        assert channel_of(router) == parse_channel(channel)
    assert read_country(sh("iw", "reg", "get"), router.phy) == "DE"
    assert router.run("iw", "mesh0", "get", "mesh_param", "mesh_fwding").strip() == "0"
    assert r"ssid=a\"\\ #\xff" in wpa_cli(router, "mesh0", "status")


def test_a_running_mesh_keeps_its_addresses_and_routes_through_starts_and_stops(mesh, router):
    other = mesh["r2"]
    for each in (router, other):
        each.join_open_mesh()
    router.run(
        "sh", "-ec", "ip a add fd00::1/64 dev mesh0 nodad; ip r add 10.9.0.0/16 via 10.0.0.2"
    )
    wait_for("the open mesh is up", lambda: router.reaches(other))
    downs = mesh.calls.times_down(router, "mesh0")
    table = adopt(router, ATH10K, "1")
    for _ in range(2):
        router.run(*radio_up(router, "--prepare", "mesh0"))
    assert interfaces(router) == {"mesh0", table["access_point"], table["client"]}
    assert [*mesh.calls.moments(router)[-1]] == ["mesh0"] and router.reaches(other)

    seconds = [start(router)]
    for signal in ("terminate", "kill"):
        join(router)
        wait_for_access_point(router, table["access_point"])
        router.run(*radio_up(router, "--prepare", "mesh0"))  # as when it is adopted again
        assert len(mesh.calls.moments(router)[-1]) == 3
        process = router.processes.pop("wpa_supplicant")
        getattr(process, signal)()
        process.wait()
        seconds.append(start(router))
    print(f"\n    started in {', '.join(f'{each:.2f}' for each in seconds)} s", end=" ")
    assert seconds[0] < 0.5
    assert mesh.calls.times_down(router, "mesh0") == downs
    assert "fd00::1/64" in router.run("ip", "address") and "10.9.0" in router.run("ip", "route")
    other.run("ip", "link", "set", "mesh0", "down")


def test_the_users_access_point_stays_on_the_card(router):
    """Like ath9k, hwsim takes one beacon interval for all interfaces, and no address twice."""
    table = adopt(router, ATH10K, "1", others=["AP"])
    config = router.folder / "home.conf"
    config.write_text('network={\nssid="home"\nmode=2\nfrequency=2412\nkey_mgmt=NONE\n}\n')
    add = ("interface", "add", "home", "type", "__ap", "addr", "06:00:00:00:00:00")
    router.run("iw", "mesh0", *add)
    router.programs["home"] = ["wpa_supplicant", "-i", "home", "-c", config]
    router.start("home")
    wait_for("it is up", lambda: "ssid home" in router.run("iw", "home", "info"))
    start(router)
    join(router)
    wait_for_access_point(router, table["access_point"])
    assert "ssid home" in router.run("iw", "home", "info")
    router.stop("wpa_supplicant", "home")
    router.run("iw", "home", "del")


def test_the_mesh_runs_without_a_client_that_the_card_refuses(router):
    """hwsim has room for any number, but refuses an interface that has the mesh's address."""
    table = adopt(router, ATH10K, "1")
    add = ("interface", "add", table["client"], "type", "managed")
    router.run("iw", "mesh0", *add)
    router.run("ip", "link", "set", table["client"], "address", router.mac)
    start(router)
    join(router)
    wait_for_access_point(router, table["access_point"])
    assert f"no room for {table['client']}" in router.log("wpa_supplicant").read_text()


@pytest.mark.parametrize(
    ("words", "cause"), [((), "name the mesh interface"), (("--prepare", "lo"), "no wireless")]
)
def test_a_wrong_call_is_named(words, cause):
    assert cause in sh("sh", "-c", '! sh "$@" 2>&1', "sh", ACCESS / "radio-up", *words)
