"""Taking over a mesh that runs, with no way in but the cable at one end. One story, in order.

$MESH chooses the mesh. Each needs a VM of its own.
"""

import contextlib
import os
import time
from typing import NamedTuple

import pytest

from vm import own_set_ups
from vm.bench import ROUTERS, Bench, commands, note, sh, wait_until
from vm.own_set_ups import PASSWORD

pytestmark = pytest.mark.timeout(0)  # every wait has a limit of its own


class Mesh(NamedTuple):
    files: object
    routing: str
    backend: str
    longest_gap: float
    options: str = ""


MESH = {
    "sae": Mesh(own_set_ups.with_a_password, "802.11s", "sae", 2),
    "babel": Mesh(own_set_ups.under_babel, "Babel", "macsec", 10),
    "batman": Mesh(own_set_ups.under_batman, "batman-adv", "macsec", 5),
    "sae-babel": Mesh(own_set_ups.under_babel, "Babel", "sae", 10, "--backend sae"),
    "sae-batman": Mesh(
        own_set_ups.under_batman_with_a_password, "batman-adv", "sae", 5, "--backend sae"
    ),
}[os.environ.get("MESH", "sae")]
MACSEC = MESH.backend == "macsec"
# The meshes with options differ from the first in their set-ups alone.
in_full = pytest.mark.skipif(bool(MESH.options), reason="It is run on the other meshes")
# A radio link that carries a package to each router drops a frame now and then.
STRAY_PINGS = 2
BRIEFLY = "cutover --yes --revert-after 40s"
# What a router's own set-up has made, and what meshkey could have left behind.
SET_UP = """
ip -br address | grep -v eth0 | sort
ip link show wlan0 | grep -o -e 'mtu [0-9]*' -e 'master [a-z0-9]*'
ip route | grep -v -e 'proto babel' -e 4000000000; ip -6 route | grep -v -e babel -e fe80 | sort
iw wlan0 info | grep -e type -e channel; iw wlan0 mesh_param dump | grep -e _ttl -e fwd -e nolearn
nft list ruleset; cat /etc/babeld.conf
systemctl is-active wpa_supplicant@wlan0 meshkey-radio@wlan0 || :
"""
SUDO = f"""
useradd --create-home pi; echo 'pi:{PASSWORD}' | chpasswd
mv /root/.ssh /home/pi; chown -R pi /home/pi; echo 'pi ALL=(ALL) ALL' >/etc/sudoers.d/pi
"""


@pytest.fixture(scope="module")
def bench():
    sh("modprobe", "-a", "macsec", "batman-adv")  # The routers have no modules of their own.
    with Bench({name: MESH.files(name) for name in ROUTERS}).running() as bench:
        bench["controller"].run("ip route add 10.0.0.0/24 via 192.168.1.1")
        bench.wait_until_all_are_reached()
        bench.before = set_ups(bench)
        assert all("mesh_fwding" in each for each in bench.before.values())
        bench.type_in(commands("start/installing.md", "Adopt")[0].splitlines()[0])
        yield bench


def set_ups(bench):
    return {name: bench[name].run(SET_UP, code=None) for name in ROUTERS}


def wait_until_as_before(bench):
    deadline = time.monotonic() + 200
    while (now := set_ups(bench)) != bench.before and time.monotonic() < deadline:
        time.sleep(5)
    assert now == bench.before
    bench.wait_until_all_are_reached()


def wait_for_stage(router, stage, key="stage"):
    script = (
        f"""until grep -q '"{key}":"{stage}"' /run/meshkey-links/news.json; do sleep 0.3; done"""
    )
    router.run(f"timeout 400 sh <<'END'\n{script}\nEND")


@contextlib.contextmanager
def killed_cutover(bench, option=""):
    """The block runs once all have their trials, and then the command is killed."""
    controller = bench["controller"]
    controller.run(": >/run/said")
    running = controller.start(f"echo $$ >/run/pid; exec meshkey {BRIEFLY} {option} >/run/said")
    wait_until(controller, "grep -q 'The links move in' /run/said")
    yield
    controller.run("kill -9 $(cat /run/pid)")
    running.wait()


def assert_keyed(bench):
    status = bench.wait_until_healthy()
    assert [each["links"] for each in status["routers"]] == ["keyed"] * 4
    assert {each["key_fingerprint"] for each in status["routers"]} != {"bootstrap"}
    wait_until(bench["mast"], "ping -c 1 -W 1 fd00::3")
    for name in ROUTERS:
        router = bench[name]
        assert "width: 20 MHz, center1: 2437" in router.run("iw wlan0 info")
        if MESH.routing != "802.11s":
            wait_until(router, "iw wlan0 get mesh_param mesh_ttl | grep -x 17")
        if MESH.routing == "Babel":
            device = "sec-wlan0" if MACSEC else "wlan0"
            assert f"dev {device} " in router.run("ip route get 172.16.0.1")
        if MACSEC:
            assert router.run("iw wlan0 get mesh_param mesh_fwding") == "0"
        else:
            assert router.run("iw wlan0 station dump | grep MFP | sort -u").split()[1:] == ["yes"]
            assert "inactive" in router.run("systemctl is-active wpa_supplicant@wlan0", 3).replace(
                "failed", "inactive"
            )
    if MACSEC:
        assert_bare_link_is_closed(bench)


def assert_bare_link_is_closed(bench):
    """To a neighbour that has opened its own side."""
    mast, address = bench["mast"], "fe80::ff:fe00:200"
    mast.run(f"ping -c 1 -W 5 {address}%sec-wlan0")
    mast.run("systemctl kill --signal STOP meshkey-links; nft flush ruleset")
    mast.run(f"ping -c 2 -W 1 {address}%wlan0", code=1)
    mast.run("systemctl kill --signal CONT meshkey-links")
    wait_until(mast, "nft list tables | grep 'netdev meshkey_closed_wlan0'", 20)


@in_full
def test_a_router_that_is_not_staged_stops_the_cutover(bench):
    bench["mast"].run(SUDO)
    bench["controller"].run(f"echo '{PASSWORD}' >/run/sudo")
    with bench.pings() as pings:
        adopt = f"adopt roof pi@mast silo --sudo-password-file /run/sudo {MESH.options} --yes"
        said = bench.meshkey(adopt)
        print(f"\n{said}")
        refusal = bench.meshkey("cutover --yes", code=1)
    assert said.count(f"routed by {MESH.routing}; gets {MESH.backend}") == 3
    assert "on 2437/20" in said and "'hill town'" in said and PASSWORD not in said
    assert "02:00:00:00:02:00 is not adopted, and is a peer of mast, silo" in refusal
    assert "behind it: silo" in refusal
    assert pings.lost <= STRAY_PINGS and set_ups(bench) == bench.before
    bench["mast"].run("cp -r /home/pi/.ssh /root")


def test_adopting_touches_no_link(bench):
    _, adopt, apply = commands("start/installing.md", "Adopt")[0].splitlines()
    with bench.pings() as pings:
        bench.type_in(f"{adopt} {MESH.options}\n{apply}")
    assert pings.lost <= STRAY_PINGS and set_ups(bench) == bench.before
    said = bench.meshkey("status", code=1)
    assert "Staged, with links that are not on the key: barn, mast, roof, silo" in said


@in_full
def test_all_go_back_when_one_routers_new_set_up_is_broken(bench):
    barn = bench["barn"]
    if MACSEC:  # It fails only once the bare link is closed.
        rule = "chain in { type filter hook input priority 0; iifname sec-wlan0 drop; }"
        chain = 'chain out { type filter hook egress device "sec-wlan0" priority 0; drop; }'
        breaking = barn.start(
            f"""until grep -q '"stage":"keyed"' /run/meshkey-links/news.json; do sleep 0.3; done
            nft 'table inet broken {{ {rule}; }}; table netdev broken {{ {chain}; }}'"""
        )
    else:
        barn.run("sed -i s/frequency=2437/frequency=2462/ /etc/meshkey/radio/wlan0/mesh.conf")
    said = bench.meshkey(BRIEFLY, code=1)
    print(f"\n{said}")
    assert "barn did not answer" in said and "All routers are back on the earlier set-up" in said
    if MACSEC:
        assert breaking.wait() == 0
        barn.run("nft delete table inet broken; nft delete table netdev broken || :")
    else:
        barn.run("sed -i s/frequency=2462/frequency=2437/ /etc/meshkey/radio/wlan0/mesh.conf")
    wait_until_as_before(bench)


@in_full
def test_all_go_back_when_the_controller_is_killed_midway(bench):
    """One has lost its meshkeyd by then, and one its power."""
    controller = bench["controller"]
    with killed_cutover(bench):
        pass
    for name in ROUTERS:
        wait_for_stage(bench[name], "keyed", key="reached")
    bench["mast"].run("systemctl stop meshkeyd")
    bench.cut_power("silo")
    bench.power_on("silo")
    wait_until_as_before(bench)
    bench["mast"].run("systemctl start meshkeyd")
    wait_until(controller, "meshkey cutover --dry-run")


def test_the_second_try_succeeds(bench):
    wait_until(bench["silo"], "test -e /var/lib/meshkey/keyed")  # That switch is not the cutover's.
    with bench.pings() as pings:
        bench.type_in(*commands("start/installing.md", "Cut over"))
        time.sleep(15)
    note(pings)
    assert sum(pings.gaps) <= MESH.longest_gap
    assert_keyed(bench)
    for name in ROUTERS:
        bench[name].run("test ! -e /etc/meshkey/bootstrap.key")
    pid = bench["mast"].run("systemctl show --value --property MainPID meshkey-links")
    note("the keeper: " + " ".join(bench["mast"].run(f"grep VmRSS /proc/{pid}/status").split()))


def test_the_links_are_keyed_after_a_reboot_of_all(bench):
    bench.cut_power(*ROUTERS)
    bench.power_on(*ROUTERS)
    bench.wait_until_all_are_reached()
    assert_keyed(bench)


@pytest.mark.skipif(MESH.routing == "802.11s", reason="Its wpa_supplicant would have to restart")
def test_the_links_are_keyed_after_the_interface_is_made_anew(bench):
    anew = "p=$(cat /sys/class/net/wlan0/phy80211/name); iw wlan0 del; sleep 3"
    bench["barn"].run(f"{anew}; iw phy $p interface add wlan0 type managed; sh -e /etc/mesh-up")
    bench.wait_until_all_are_reached()
    assert_keyed(bench)


def test_undo_gives_the_earlier_set_up_back(bench):
    with bench.pings() as pings:
        bench.type_in(*commands("start/installing.md", "Going back"))
        time.sleep(15)
    note(pings)
    wait_until_as_before(bench)


@in_full
@pytest.mark.parametrize(("option", "goal"), [("", "keyed"), ("--undo", "old")])
def test_a_router_that_missed_the_verdict_follows_the_others(bench, option, goal):
    """The controller dies as it confirms, and the far end loses its power."""
    controller, silo = bench["controller"], bench.roots["silo"] / "var/lib"
    in_the_way = silo / "meshkey/.cutover.json.new"  # Its daemon can then store no verdict.
    with killed_cutover(bench, option):
        in_the_way.mkdir()
        wait_for_stage(bench["roof"], goal, key="settled")
    bench.cut_power("silo")
    in_the_way.rmdir()
    assert f'"settled":"{goal}"' not in (silo / "meshkey-links/kept.json").read_text()
    bench.power_on("silo")
    began = time.monotonic()
    wait_for_stage(bench["silo"], goal, key="settled")
    wait_until(controller, "ping -c 1 -W 1 10.0.0.4")
    note(f"back after {time.monotonic() - began:.0f} s")
    assert_keyed(bench) if goal == "keyed" else wait_until_as_before(bench)
