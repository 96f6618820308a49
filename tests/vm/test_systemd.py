"""Unboxed routers, by docs/start/installing.md as it stands, and then what the units promise.

One story, in order. barn and silo lack some of Debian's packages.
"""

import json
import re

import pytest

from vm.bench import NUMBERS, ROUTERS, Bench, commands, sh, wait_until

pytestmark = pytest.mark.timeout(0)  # every wait has a limit of its own

UNITS = "meshkeyd meshkey-broker meshkey-links meshkey-radio@wlan0"
OTHER_BACK_ENDS = """
[[backend]]
type = "macsec"
interface = "wire"
own_firewall = true

[[backend]]
type = "file"
path = "/run/meshkey/by-file"

[[backend]]
type = "command"
command = ["tee", "/run/meshkey/by-command"]
"""


def meshkey(bench, words):
    script = f"meshkey {words} --timeout 60 --json 2>/dev/null"
    return json.loads(bench["controller"].run(script))


def wait_until_healthy(bench):
    wait_until(bench["controller"], "meshkey status --timeout 30")


def show(system, unit, field):
    return system.run(f"systemctl show --value --property {field} {unit}")


@pytest.fixture(scope="module")
def bench():
    def sources(host):
        return {"etc/apt/sources.list": f"deb [trusted=yes] http://{host}:8080 ./\n"}

    # silo's mirror is one that only the controller can reach.
    files = {"barn": sources("192.168.1.10"), "silo": sources("192.168.9.9")}
    with Bench(files, wired=ROUTERS, lean=files).running() as bench:
        bench["controller"].run("ip address add 192.168.9.9/32 dev lo")
        bench["controller"].run("systemd-run python3 -m http.server --directory /srv/mirror 8080")
        yield bench


def test_a_router_that_cannot_fetch_packages_is_told_apart_and_the_advice_works(bench):
    bench.meshkey("--dir /run/trial init")
    said = bench.meshkey("--dir /run/trial adopt barn silo --dry-run", code=1)
    print(f"\n{said}")
    assert "from Debian it gets mosquitto, iw" in said
    assert "silo cannot take part: it lacks Debian's mosquitto, iw, and cannot fetch" in said
    assert bench["barn"].run("ls /var/lib/apt/lists/*8080* /var/tmp/meshkey* 2>/dev/null", 2) == ""
    login, there = re.findall("`(.*?)`", said)
    bench["controller"].run(f"{login} '{there} --yes'")


def test_the_guide_leads_to_a_keyed_mesh_though_adopt_is_killed_once(bench):
    init, adopt, *rest = commands("start/installing.md", "Unboxed")[0].splitlines(keepends=True)
    controller = bench["controller"]
    bench.type_in(init)
    killed = controller.start(f"echo $$ >/run/adopt.pid; exec setsid {adopt.strip()} &>/run/said")
    wait_until(controller, "grep 'running (1 of 4)' /run/said", 900)
    controller.run("kill -9 -- -$(cat /run/adopt.pid)")
    killed.wait()
    bench.type_in(adopt, *rest)
    for name in ROUTERS[1:]:
        bench.unplug(name)
    bench.write("controller", "etc/hosts", "".join(f"10.0.0.{NUMBERS[n]} {n}\n" for n in ROUTERS))
    bench.type_in(
        *commands("start/installing.md", "Leave it"), *commands("start/installing.md", "When")
    )
    routers = meshkey(bench, "status")["routers"]
    assert sorted(each["role"] for each in routers) == ["core"] * 3 + ["generic"]
    assert len({each["key_fingerprint"] for each in routers}) == 1
    for name in ROUTERS:
        assert show(bench[name], UNITS, "NRestarts").split() == ["0"] * 4
        assert "2437 MHz), width: 20 MHz, " in bench[name].run("iw wlan0 info")
        wait_until(bench[name], "test ! -e /etc/meshkey/bootstrap.key")


def test_the_daemon_is_confined(bench):
    roof = bench["roof"]
    for unit, capabilities in [("meshkeyd", 1 << 12 | 1 << 13), ("meshkey-broker", 0)]:
        pid = show(roof, unit, "MainPID")
        status = dict(re.findall(r"(\w+):\s+(\S+)", roof.run(f"cat /proc/{pid}/status")))
        assert status["Uid"] == roof.run("id -u meshkey")
        assert int(status["CapEff"], 16) == capabilities
        assert status["Seccomp"] == "2"


def test_the_sandbox_lets_the_radio_keep_its_neighbours_through_a_change_of_key(bench):
    assert bench["roof"].run("cat /proc/sys/net/ipv4/conf/wlan0/arp_evict_nocarrier") == "0"


def test_the_controllers_units_do_their_work(bench):
    controller = bench["controller"]
    shares = "sha256sum /var/lib/meshkey/shares.json"
    before = bench["barn"].run(shares)
    wait_until(controller, "journalctl -u meshkey-watch | grep 'All is steady'")
    controller.run("systemctl start --no-block meshkey-refresh")
    wait_until(controller, "journalctl -u meshkey-refresh | grep -E 'Finished|Failed'")
    assert show(controller, "meshkey-refresh", "Result") == "success"
    assert bench["barn"].run(shares) != before


def test_prometheus_scrapes_every_router(bench):
    bench.type_in(*commands("tasks/monitoring.md"))
    query = "promtool query instant http://127.0.0.1:9090 'sum(up)'"
    wait_until(bench["controller"], f"{query} | grep '=> 5 '")
    bench["controller"].run("systemctl stop prometheus meshkey-watch")


def test_the_watchdog_restarts_a_daemon_that_hangs(bench):
    mast = bench["mast"]
    mast.run(f"kill -STOP {show(mast, 'meshkeyd', 'MainPID')}")
    wait_until(mast, "journalctl -u meshkeyd | grep 'Watchdog timeout'")
    wait_until(
        mast, "systemctl show meshkeyd | grep -x NRestarts=1 && systemctl is-active meshkeyd"
    )
    wait_until_healthy(bench)


def test_adopt_upgrades_the_cores_one_at_a_time_and_leaves_the_radios_up(bench):
    cores = [each["name"] for each in meshkey(bench, "status")["routers"] if each["role"] == "core"]
    before = {name: show(bench[name], UNITS, "MainPID").split() for name in ROUTERS}
    adopt = f"meshkey adopt {' '.join(ROUTERS)} --package /root/99-1.deb --yes"
    with bench.pings() as pings:
        said = bench["controller"].run(adopt)
    steps = [each for each in re.findall(r"(\w+): (installing|running)", said) if each[0] in cores]
    assert steps == [(n, step) for n in ROUTERS if n in cores for step in ("installing", "running")]
    for name in ROUTERS:
        after = show(bench[name], UNITS, "MainPID").split()
        same = [old == new for old, new in zip(before[name], after, strict=True)]
        assert same == [False, False, False, True]
    assert pings.lost == 0
    wait_until_healthy(bench)


def test_a_router_returns_from_a_power_cut_with_no_cable(bench):
    bench.cut_power("mast")
    bench.power_on("mast")
    wait_until_healthy(bench)


def test_a_revocation_reaches_the_broker_across_the_two_sandboxes(bench):
    meshkey(bench, "revoke silo --yes")
    wait_until(bench["roof"], "grep 'user silo' /var/lib/meshkey/mosquitto.acl")
    wait_until(bench["roof"], "journalctl -u meshkey-broker | grep 'Reloading config'")
    wait_until_healthy(bench)
    wait_until(bench["controller"], "ping -c 1 10.0.0.3 && ! ping -c 3 10.0.0.4")


def test_the_other_back_ends_work_in_the_sandbox(bench):
    roof, mast = bench["roof"], bench["mast"]
    sh(*f"ip link add wire netns {roof.pid} type veth peer wire netns {mast.pid}".split())
    for system in (roof, mast):
        system.run(f"cat >>/etc/meshkey/meshkeyd.toml <<EOF{OTHER_BACK_ENDS}EOF")
        system.run("ip link set wire up; systemctl restart --no-block meshkeyd")
    wait_until(roof, "ip address add 10.1.0.1/24 dev sec-wire")
    wait_until(mast, "ip address add 10.1.0.2/24 dev sec-wire")
    wait_until(mast, "timeout 10 bash -c ': </dev/tcp/10.1.0.1/1883'")
    wait_until(roof, "cmp /run/meshkey/by-file /run/meshkey/by-command")


def test_a_router_that_retires_erases_its_key_from_inside_the_sandbox(bench):
    assert meshkey(bench, "routers retire barn --yes")["erased"]
    wait_until(bench["barn"], "test ! -s /etc/meshkey/router.key -a ! -e /etc/meshkey/router.crt")
    wait_until(bench["barn"], "systemctl show meshkeyd | grep -x ActiveState=inactive")


def test_removal_stops_the_programs_and_keeps_the_state(bench):
    roof = bench["roof"]
    roof.run("dpkg --remove meshkeyd; test -s /var/lib/meshkey/sessions.json")
    assert show(roof, "meshkeyd meshkey-broker meshkey-links", "MainPID").split() == ["0"] * 3
