"""Runs inside the VM of boot.py, on a real kernel's nl80211, rate control and 802.11s.

Debian package: wireless-regdb, without which there is no 5 GHz and no VHT.
"""

import asyncio
import json
import os
import re
import socket
import subprocess
import threading
import time
import types
from pathlib import Path

import pytest
from click.testing import CliRunner

from meshkey.agent import clock, netlink
from meshkey.agent.check.diagnosis import diagnose
from meshkey.agent.cli import meshkeyd
from meshkey.agent.radio import Radio, Radios, stations
from meshkey.agent.radio.stations import dump_stations
from meshkey.agent.radio.turns import Turns
from meshkey.controller.mesh.enrolment import enrol
from meshkey.controller.mesh.inventory import Inventory
from meshkey.controller.mesh.rates import resolve
from meshkey.protocol.wire.manifest import Schedule
from vm.radio_mesh import wait_for

MACS = [f"02:00:00:00:0{i}:00" for i in range(4)]
LOCAL_ETHERTYPE = b"\x88\xb5"
NOBODY = 65534
NEW_STATION = 19  # enum nl80211_commands

pytestmark = pytest.mark.timeout(0)  # every wait has a limit of its own


def eventually(check, seconds=60):
    return wait_for("it is so", check, seconds)


def sh(command):
    return subprocess.check_output(command.split(), text=True)


def load_cards(count, country):
    sh("rmmod mac80211_hwsim")
    sh(f"modprobe mac80211_hwsim radios={count}")
    sh(f"iw reg set {country}")
    eventually(lambda: f"country {country}" in sh("iw reg get"), 10)


@pytest.fixture(scope="module", autouse=True)
def cards_put_back():
    count = Path("/sys/module/mac80211_hwsim/parameters/radios").read_text()
    yield
    load_cards(count, "00")


@pytest.fixture(autouse=True)
def fresh_cards(cards_put_back):
    load_cards(len(MACS), "US")


@pytest.fixture(autouse=True)
def turns(monkeypatch):
    """No test finds the driver as slow as another left it."""
    monkeypatch.setattr(stations, "TURNS", turns := Turns())
    return turns


@pytest.fixture
def slow_driver(monkeypatch):
    """The real nl80211, but each station costs a second inside a system call, as on ath10k."""

    class Slow(socket.socket):
        seconds_a_station, calls = 1, []

        def recv(self, size):
            batch, began = super().recv(size), clock.now()
            kinds = [each[16] for _, each in netlink._records(batch, netlink.HEADER)]
            if count := kinds.count(NEW_STATION):
                time.sleep(count * self.seconds_a_station)
                self.calls.append((began, clock.now()))
            return batch

    monkeypatch.setattr(netlink, "socket", types.SimpleNamespace(**vars(socket) | {"socket": Slow}))
    return Slow


def join(cards, kind="mp", how="mesh join test freq 2412"):
    for i in cards:
        # IPv6 would chatter on links that are meant to be idle.
        Path(f"/proc/sys/net/ipv6/conf/wlan{i}/disable_ipv6").write_text("1")
        sh(f"iw dev wlan{i} set type {kind}")
        sh(f"ip link set wlan{i} up")
        sh(f"iw dev wlan{i} {how}")
    eventually(lambda: all(len(iw_rates(i)) == len(cards) - 1 for i in cards))


def iw_rates(card):
    """What iw says of established peers: address -> tx rate."""
    listed = sh(f"iw dev wlan{card} station dump").split("Station ")[1:]
    return {
        each[:17]: float(re.search(r"tx bitrate:\s+([\d.]+)", each)[1])
        for each in listed
        if "ESTAB" in each or "mesh plink" not in each
    }


def send(source, target):
    frame = bytes.fromhex((MACS[target] + MACS[source]).replace(":", "")) + LOCAL_ETHERTYPE
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as raw:
        for _ in range(20):
            raw.sendto(frame + bytes(100), (f"wlan{source}", 0))
            time.sleep(0.005)


def read(*cards):
    return asyncio.run(Radios(Radio(tuple(f"wlan{i}" for i in cards) or None)).read())


@pytest.mark.parametrize(
    ("channel", "pin", "mode", "mbps"),
    [
        ("2412 NOHT basic-rates 12", "legacy-2.4 12", "legacy", 12),
        ("2412 HT20", "legacy-2.4 1 ht-mcs-2.4 3 lgi-2.4", "HT MCS 3", 26),
        ("5180 HT20", "legacy-5 6 ht-mcs-5 vht-mcs-5 2:7 lgi-5", "VHT MCS 7", 130),
    ],
)
def test_a_pinned_rate_is_read_as_iw_shows_it_and_as_the_peer_receives_it(channel, pin, mode, mbps):
    join([0, 1], how=f"mesh join test freq {channel}")
    sh(f"iw dev wlan0 set bitrates {pin}")

    def agrees():
        send(0, 1)
        ours, theirs = asyncio.run(dump_stations(None)).devices
        [sent], [received] = ours.stations, theirs.stations
        print(sent, received)
        found = (sent.tx_mode, sent.tx_mbps, received.rx_mbps, iw_rates(0))
        return found == (mode, mbps, mbps, {MACS[1]: mbps})

    eventually(agrees, 20)


def test_routers_with_two_radios_each_from_idle_to_busy():
    join([0, 1], how="mesh join low freq 2412 NOHT basic-rates 12")
    join([2, 3], how="mesh join high freq 5180 NOHT basic-rates 24")
    sh("iw dev wlan0 set bitrates legacy-2.4 12")
    sh("iw dev wlan2 set bitrates legacy-5 24")

    def estimates():
        found = resolve({"a": read(0, 2), "b": read(1, 3)}, {})
        assert found.warnings == []
        return found.estimates

    assert estimates() == {("a", "b"): (54, "signal"), ("b", "a"): (54, "signal")}
    eventually(lambda: send(0, 1) or send(2, 3) or estimates()["a", "b"] == (24, "tx"), 20)
    assert estimates()["b", "a"] == (54, "signal")


def test_ad_hoc_peers_count():
    join([0, 1], "ibss", "ibss join test 2412 fixed-freq 02:12:34:56:78:9a")
    seen = read()
    assert (seen.macs, seen.problems) == (tuple(MACS[:2]), ())
    assert {(link.radio, link.peer) for link in seen.links} == {(0, MACS[1]), (1, MACS[0])}


def test_a_blocked_peer_is_shown_but_not_reported_and_reading_needs_no_privilege(tmp_path):
    join([0, 1, 2])
    sh(f"iw dev wlan0 station set {MACS[2]} plink_action block")
    eventually(lambda: list(iw_rates(0)) == [MACS[1]])
    config = tmp_path / "meshkeyd.toml"
    config.write_text("radio.interfaces = ['wlan0']")
    words = ["--config", str(config), "links"]
    table = CliRunner().invoke(meshkeyd, words).stdout.splitlines()
    assert table[0] == f"wlan0: mesh, {MACS[0]}, 2412 MHz"
    assert table[3].split()[:4] == ["wlan0", MACS[2], "blocked", "-"]
    listing = json.loads(CliRunner().invoke(meshkeyd, [*words, "--json"]).stdout)
    assert [(each["peer"], each["state"], each["rate_mbps"]) for each in listing["links"]] == [
        (MACS[1], "established", iw_rates(0)[MACS[1]]),
        (MACS[2], "blocked", None),
    ]
    assert [link.peer for link in read(0).links] == [MACS[1]]
    os.seteuid(NOBODY)
    try:
        assert [link.peer for link in read(0).links] == [MACS[1]]
    finally:
        os.seteuid(0)


def test_a_slow_driver_holds_nothing_up_and_is_no_failure(slow_driver, turns):
    join([0, 1, 2, 3])
    read(0)  # so that it is known to be slow

    async def story():
        reading, longest = asyncio.create_task(Radios(Radio()).read()), 0
        while not reading.done():
            began = clock.now()
            await asyncio.sleep(0.05)
            longest = max(longest, clock.now() - began)
        return reading.result(), longest

    [(began, ended)] = slow_driver.calls
    turns.reserve("wlan0", switch_at := ended + 3 * (ended - began) + 7)
    seen, longest = asyncio.run(story())
    assert (len(seen.links), seen.problems) == (12, ()) and longest < 0.9
    calls = slow_driver.calls[1:]
    assert ended + 3 * (ended - began) <= calls[0][0] < switch_at < calls[-1][0]
    assert all(end < switch_at or start > switch_at + 2 for start, end in calls)


def test_a_driver_that_hangs_is_named_and_not_asked_again_meanwhile(slow_driver, monkeypatch):
    join([0, 1])
    monkeypatch.setattr(stations, "STALL_SECONDS", 2)
    slow_driver.seconds_a_station, threads = 8, threading.active_count()
    for _ in range(3):
        assert read(0).problems == ("cannot read wlan0: nl80211 gave no answer in 2 s",)
    assert threading.active_count() == threads + 1
    monkeypatch.setattr(stations, "STALL_SECONDS", 30)
    assert len(read(0).links) == len(slow_driver.calls) == 1


def test_check_names_a_missing_database_and_country_and_its_advice_works(tmp_path):
    config = tmp_path / "meshkeyd.toml"
    config.write_text("")

    def faults():
        return {each.code for each in diagnose(config)} & {"no_regdb", "no_country", "no_firmware"}

    assert faults() == set()
    database = Path("/lib/firmware/regulatory.db")
    hidden = database.rename(database.with_name("hidden"))
    try:
        sh("rmmod mac80211_hwsim mac80211 cfg80211")  # the last has the database in memory
        sh("modprobe mac80211_hwsim")
        sh("iw reg set DE")
        assert faults() == {"no_regdb", "no_country"}
    finally:
        hidden.rename(database)
    sh("iw reg reload")
    sh("iw reg set DE")
    eventually(lambda: faults() == set(), 10)


def test_missing_and_down_interfaces_are_reported_states():
    assert read().problems == ("there is no mesh or ad-hoc interface",)
    sh("iw dev wlan0 set type mp")
    assert read(0, 9).problems == (
        "wlan0 is down, or has joined no network",
        "there is no wireless interface wlan9",
    )


def test_check_on_radios_and_on_a_broker_with_no_route(tmp_path):
    inventory = Inventory.create(tmp_path, Schedule(60, 4), b"bootstrap")
    enrol(inventory, "r1", "127.0.0.1", 1883, tmp_path / "r1", None)
    config = tmp_path / "r1/meshkeyd.toml"
    config.write_text("state_dir = 'state'\nbroker.host = '192.0.2.1'")  # the VM has no network
    join([0, 1])
    join([2], how="mesh join lonely freq 2437")
    found = [(each.code, each.message) for each in diagnose(config)]
    assert ("no_route", "its own broker at 192.0.2.1:1883: there is no route to it") in found
    assert ("ok", "wlan0: 1 of 1 peers are established") in found
    assert ("no_peers", "wlan2: 0 of 0 peers are established") in found
