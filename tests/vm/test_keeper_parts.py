"""What the keeper does to addresses, routes, nftables and babeld, on a cable, with no systemd."""

import contextlib
import json
import math
import os
import subprocess

import pytest

from meshkey.agent.cutover import babel, programs, tools
from meshkey.agent.cutover.firewall import Firewall
from meshkey.agent.cutover.links import Links
from meshkey.agent.cutover.records import StagedLink, Staging
from meshkey.agent.cutover.tools import StepFailed
from meshkey.protocol.wire.cutover import Stage
from vm.radio_mesh import sh, wait_for

DEVICES = {"bare": "keyed"}

pytestmark = pytest.mark.timeout(0)


@pytest.fixture(autouse=True)
def patience(monkeypatch):
    """The guest's clock leaps ahead whenever a program is first read from the host's disk."""
    monkeypatch.setattr(tools, "TIMEOUT_SECONDS", None)
    monkeypatch.setattr(programs, "EXIT_SECONDS", math.inf)


def ip(*lines):
    return "".join(sh("ip", *line.split()) for line in lines)


@pytest.fixture
def move(tmp_path):
    ip(
        "link add bare up type veth peer far",
        "link set far up",
        "link add keyed up link bare type macsec",
    )
    links, found = Links(tmp_path, Staging((StagedLink("bare", "macsec", "keyed", 1400),))), {}

    def move(stage):
        found.update(links.look(found))
        assert links.move(stage, found)

    yield move
    move(Stage.OLD)
    assert "keyed" not in ip("link") and "meshkey" not in sh("nft", "list", "tables")
    ip("link delete bare")


def test_routes_move_with_no_address_on_the_link_and_go_when_the_user_deletes_them(move):
    routes = ["10.7.0.0/16 via 10.0.0.2 dev bare onlink", "fd00:7::/48 via fe80::2 dev bare"]
    ip(*(f"route add {each}" for each in routes))
    for stage, device in [(Stage.KEYED, "keyed"), (Stage.BOTH, "bare"), (Stage.DRAINED, "keyed")]:
        move(stage)
        assert ip("route get 10.7.0.1", "route get fd00:7::1").count(f"dev {device} ") == 2
    ip("address add 10.1.0.1/24 dev bare", "address add 10.2.0.1/24 dev bare")
    ip("route add 10.0.8.0/24 via 10.1.0.9", "route add fd00:1::/64 dev bare proto ra")
    ip("route add fd00:8::/48 via fd00:1::1")
    move(Stage.KEYED)
    assert "via fd00:1::1 dev keyed " in ip("route get fd00:8::1")
    assert "via 10.1.0.9 dev keyed " in ip("route get 10.0.8.1")
    ip("address add 10.3.0.1/24 dev keyed", "address delete 10.2.0.1/24 dev bare")
    ip(f"route delete {routes[0]}")
    move(Stage.KEYED)
    left = ip("route", "address")
    assert "10.2.0." not in left and "10.7.0." not in left
    assert "10.3.0.1" in left and "dev keyed " in ip("route get 10.1.0.2")


def test_neither_a_held_route_nor_a_deleted_last_one_stays_on_the_device(move):
    ip("route add fd00:7::/48 via fe80::2 dev bare proto 42", "route add 10.7.0.0/16 dev bare")
    assert babel.hold_routes()
    move(Stage.KEYED)
    assert "dev keyed " in ip("route get 10.7.0.1")
    ip("route delete 10.7.0.0/16 dev bare")
    move(Stage.KEYED)
    assert "fd00:7" not in ip("-6 route show dev keyed") and "10.7" not in ip("route")


def test_a_tables_name_never_gets_into_a_script():
    table = {"family": "inet", "name": 'meshkey_quiet_x; include "/etc/hostname"'}

    def nft(verb):
        script = json.dumps({"nftables": [{verb: {"table": table}}]})
        sh("nft", "-j", script)

    nft("add")
    Firewall().keep({}, [])
    nft("delete")


def test_a_babeld_that_did_not_start_is_tried_again_and_its_config_keeps_its_owner(
    move, tmp_path, monkeypatch
):
    monkeypatch.setattr(babel, "LAST_SEEN_FILE", tmp_path / "seen")
    monkeypatch.setattr(babel, "RESTART_DUE_FILE", tmp_path / "due")
    (config := tmp_path / "babeld.conf").write_text("interface bare\n")
    os.chown(config, 0, 1234)
    config.chmod(0o640)
    with contextlib.ExitStack() as stack:

        def start(command):
            process = stack.enter_context(subprocess.Popen(command))
            stack.callback(process.kill)
            wait_for("babeld runs", lambda: any(programs.running("babeld")))

        start(["babeld", "-I", "", "-S", "", "-c", config])
        monkeypatch.setattr(programs, "start", lambda program: None)
        for _ in range(2):
            with pytest.raises(StepFailed, match="babeld did not start again"):
                babel.run_on(config, DEVICES)
        monkeypatch.setattr(programs, "start", lambda program: start(program.command))
        babel.run_on(config, {})
        assert any(programs.running("babeld"))
    assert (config.read_text(), config.stat().st_gid) == ("interface bare\n", 1234)
    assert config.stat().st_mode & 0o777 == 0o640
