"""The broker under a profile that keeps mosquitto to its own folders, as Ubuntu's does.

$APPARMOR is a folder with Debian's apparmor package unpacked in it.
"""

import os
import pwd
import re
import shutil
from pathlib import Path

import pytest

from meshkey.agent import cli
from meshkey.agent.check.diagnosis import diagnose
from meshkey.controller.mesh.enrolment import enrol
from meshkey.controller.mesh.inventory import Inventory
from meshkey.protocol.wire.manifest import Schedule
from vm.forks import Fork
from vm.radio_mesh import read_ahead, sh, steady_clock, wait_for

RULES = Path(__file__).resolve().parents[2] / "deploy/apparmor/meshkey-broker"
PROFILES, FOLDER, STATE = Path("/etc/apparmor.d"), Path("/etc/meshkey"), Path("/var/lib/meshkey")
PROFILE = """
include <tunables/global>
profile mosquitto /usr/sbin/mosquitto {
  include <abstractions/base>
  include <abstractions/nameservice>
  include <abstractions/hosts_access>
  /usr/sbin/mosquitto mr,
  /etc/mosquitto/** r,
  include if exists <local/mosquitto>
}
"""

pytestmark = pytest.mark.timeout(0)  # every wait has a limit of its own


@pytest.fixture(scope="module")
def user(tmp_path_factory):
    """An installed router."""
    package = Path(os.environ["APPARMOR"])
    shutil.copytree(package / "etc/apparmor.d", PROFILES, dirs_exist_ok=True)
    shutil.copy(package / "sbin/apparmor_parser", "/usr/sbin")
    read_ahead("mosquitto")
    sh("mount", "-t", "securityfs", "security", "/sys/kernel/security")
    (PROFILES / "mosquitto").write_text(PROFILE)
    sh("useradd", "--system", "meshkey", check=False)
    inventory = Inventory.create(
        tmp_path_factory.mktemp("inventory"), Schedule(60, 4), b"bootstrap"
    )
    enrol(inventory, "r1", "127.0.0.1", 1883, FOLDER, None)
    sh("sh", "-ec", f"chown -R root:meshkey {FOLDER}; chmod -R 750 {FOLDER}")
    sh("install", "-d", "-o", "meshkey", "-g", "meshkey", "-m", "700", STATE)
    with steady_clock():
        yield pwd.getpwnam("meshkey")
    sh("apparmor_parser", "-R", PROFILES / "mosquitto")
    (PROFILES / "mosquitto").unlink()


def broker_finding():
    return next(each for each in diagnose(FOLDER / "meshkeyd.toml") if each.area == "broker")


def follow_the_advice(message):
    sh("sh", "-ec", re.search("As root, run: (.*)", message)[1])


def install_the_packages_rules(_):
    shutil.copy(RULES, PROFILES / "abstractions")
    (PROFILES / "local/mosquitto").write_text(re.search("include if .*\n", RULES.read_text())[0])
    sh("apparmor_parser", "-r", PROFILES / "mosquitto")


@pytest.mark.parametrize("cure", [follow_the_advice, install_the_packages_rules])
def test_the_cause_is_named_and_the_cure_works(user, tmp_path, cure):
    (PROFILES / "local/mosquitto").unlink(missing_ok=True)
    sh("apparmor_parser", "-r", PROFILES / "mosquitto")
    log = tmp_path / "log"

    def start():
        words = ["meshkeyd", "--config", FOLDER / "meshkeyd.toml", "broker"]
        return Fork(cli.main, words, "/proc/self/ns/net", out=log, err=log, user=user)

    assert start().wait() == 1
    finding = broker_finding()
    assert finding.code == "confined" and finding.message in log.read_text()

    cure(finding.message)
    assert broker_finding().code == "refused"
    broker = start()
    wait_for("it accepts our certificate", lambda: broker_finding().code == "ok", 20)
    assert Path(f"/proc/{broker.pid}/attr/current").read_text() == "mosquitto (enforce)\n"
    broker.terminate()
    assert broker.wait() == 0
