"""docs/installing.md, typed as it stands, and then what the units promise. One story, in order."""

import json
import os
import re
import time
from pathlib import Path

import pytest
from vm.bench import CHECKOUT, ROUTERS, WIRED, Bench, commands, sh

pytestmark = pytest.mark.timeout(2400)

UNITS = "meshkeyd meshkey-broker meshkey-radio@wlan0"
MESHKEY = commands("installing.md", "4.")[1]  # names the folder
OTHER_BACK_ENDS = """
[[backend]]
type = "macsec"
interface = "wire"

[[backend]]
type = "file"
path = "/run/meshkey/by-file"

[[backend]]
type = "command"
command = ["tee", "/run/meshkey/by-command"]
"""


def wait_until(system, script, seconds=600):
    deadline = time.monotonic() + seconds
    while system.start(f"{{ {script}\n}} >/dev/null 2>&1").wait():
        assert time.monotonic() < deadline, f"waited in vain for: {script}"
        time.sleep(3)


def type_in(bench, *blocks):
    script = "".join(blocks)
    assert bench["controller"].start(f"cd {CHECKOUT}; set -x\n{script}").wait() == 0


def meshkey(bench, words):
    script = f"{MESHKEY}meshkey {words} --timeout 60 --json 2>/dev/null"
    return json.loads(bench["controller"].run(script))


def wait_until_healthy(bench):
    wait_until(bench["controller"], f"{MESHKEY}meshkey status --timeout 30")


def show(system, unit, field):
    return system.run(f"systemctl show --value --property {field} {unit}")


@pytest.fixture(scope="module")
def bench():
    bench = Bench()
    for name in WIRED:
        bench.power_on(name)
    for name in WIRED:
        wait_until(bench[name], "systemctl is-active multi-user.target")
    yield bench
    for name, system in bench.systems.items():
        system.run("journalctl --sync")
        Path(os.environ["VM_RESULTS"], f"{name}.log").write_text(system.run("journalctl"))


def test_the_guide_leads_to_a_keyed_mesh(bench):
    type_in(bench, *commands("installing.md", "1.")[1:])
    variables, *steps = commands("installing.md", "2.")
    for name in ROUTERS:
        own = variables.replace("roof", name).replace("10.0.0.1", f"10.0.0.{WIRED[name]}")
        type_in(bench, own, *steps)
    type_in(bench, *commands("installing.md", "3."))
    bench.unplug("mast")
    bench.unplug("barn")
    type_in(bench, *commands("installing.md", "4."), *commands("installing.md", "When"))
    routers = meshkey(bench, "status")["routers"]
    assert [each["role"] for each in routers] == ["core"] * 3
    assert len({each["key_fingerprint"] for each in routers}) == 1
    for name in ROUTERS:
        assert show(bench[name], UNITS, "NRestarts").split() == ["0"] * 3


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
    type_in(bench, MESHKEY, *commands("monitoring.md"))
    query = "promtool query instant http://127.0.0.1:9090 'sum(up)'"
    wait_until(bench["controller"], f"{query} | grep '=> 4 '")
    bench["controller"].run("systemctl stop prometheus meshkey-watch")


def test_the_watchdog_restarts_a_daemon_that_hangs(bench):
    mast = bench["mast"]
    mast.run(f"kill -STOP {show(mast, 'meshkeyd', 'MainPID')}")
    wait_until(mast, "journalctl -u meshkeyd | grep 'Watchdog timeout'")
    wait_until(
        mast, "systemctl show meshkeyd | grep -x NRestarts=1 && systemctl is-active meshkeyd"
    )
    wait_until_healthy(bench)


def test_an_upgrade_restarts_the_daemon_and_its_broker_but_not_the_radio(bench):
    before = show(bench["barn"], UNITS, "MainPID").split()
    type_in(bench, "scp build/99-1.deb 10.0.0.3: && ssh 10.0.0.3 dpkg --install 99-1.deb")
    after = show(bench["barn"], UNITS, "MainPID").split()
    assert [old == new for old, new in zip(before, after, strict=True)] == [False, False, True]
    wait_until_healthy(bench)


def test_a_router_returns_from_a_power_cut_with_no_cable(bench):
    bench.cut_power("mast")
    while not bench.has_spare_cards(1):
        time.sleep(1)
    bench.power_on("mast", wired=False)
    wait_until_healthy(bench)


def test_a_revocation_reaches_the_broker_across_the_two_sandboxes(bench):
    meshkey(bench, "revoke barn --yes")
    wait_until(bench["roof"], "grep 'user barn' /var/lib/meshkey/mosquitto.acl")
    wait_until(bench["roof"], "journalctl -u meshkey-broker | grep 'Reloading config'")
    wait_until_healthy(bench)
    wait_until(bench["controller"], "ping -c 1 10.0.0.2 && ! ping -c 3 10.0.0.3")


def test_the_other_back_ends_work_in_the_sandbox(bench):
    roof, mast = bench["roof"], bench["mast"]
    sh(*f"ip link add wire netns {roof.pid} type veth peer wire netns {mast.pid}".split())
    for system in (roof, mast):
        system.run(f"cat >>/etc/meshkey/meshkeyd.toml <<EOF{OTHER_BACK_ENDS}EOF")
        system.run("ip link set wire up; systemctl restart --no-block meshkeyd")
    wait_until(roof, "ip address add 10.1.0.1/24 dev sec-wire")
    wait_until(mast, "ip address add 10.1.0.2/24 dev sec-wire")
    wait_until(roof, "timeout 10 bash -c ': </dev/tcp/10.1.0.2/1883'")
    wait_until(roof, "cmp /run/meshkey/by-file /run/meshkey/by-command")


def test_removal_stops_both_programs_and_keeps_the_state(bench):
    roof = bench["roof"]
    roof.run("dpkg --remove meshkeyd; test -s /var/lib/meshkey/shares.json")
    assert show(roof, "meshkeyd meshkey-broker", "MainPID").split() == ["0", "0"]
