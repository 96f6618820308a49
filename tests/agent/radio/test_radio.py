"""What needs no kernel. tests/vm/test_stations.py has the rest."""

import json
import struct

import pytest
from pyroute2.netlink.nl80211 import nl80211cmd

from meshkey.agent.config import load_config
from meshkey.agent.radio import MAX_STATIONS, Override, Radio, Radios
from meshkey.agent.radio.stations import ESTABLISHED, Device, Dump, Station, parse_station
from meshkey.agent.radio.turns import Turns
from meshkey.host.errors import InputError
from meshkey.protocol.wire.links import Links
from support.programs import run

ME, PEER = "02:00:00:00:00:0a", "02:00:00:00:00:0b"


def attribute(number, payload):
    if isinstance(payload, dict):
        payload = b"".join(attribute(*each) for each in payload.items())
    return struct.pack("HH", 4 + len(payload), number) + payload + bytes(-len(payload) % 4)


def station(info):
    """A kernel's message, with `info` keyed by the numbers of enum nl80211_sta_info."""
    body = bytes(4) + attribute(6, bytes.fromhex(PEER.replace(":", ""))) + attribute(21, info)
    message = nl80211cmd(struct.pack("IHHII", 16 + len(body), 0, 0, 0, 0) + body)
    message.decode()
    return parse_station(message)


def u32(*values):
    return struct.pack(f"{len(values)}I", *values)


@pytest.mark.parametrize(
    ("rate", "mbps", "mode"),
    [
        ({5: u32(55)}, 5.5, "legacy"),
        ({1: struct.pack("H", 540)}, 54, "legacy"),
        ({5: u32(65), 2: b"\0"}, 6.5, "HT MCS 0"),
        ({5: u32(8667), 6: b"\x09", 7: b"\2", 8: b""}, 866.7, "VHT MCS 9"),
        ({5: u32(96078), 13: b"\x0b", 14: b"\x08", 10: b""}, 9607.8, "HE MCS 11"),
        ({2: b"\x20"}, None, None),
        ({5: u32(2**32 - 1)}, None, None),
    ],
)
def test_rates_of_every_mode(rate, mbps, mode):
    found = station({8: rate, 14: rate})
    assert (found.mac, found.tx_mbps, found.rx_mbps, found.tx_mode) == (PEER, mbps, mbps, mode)


@pytest.mark.parametrize(
    ("info", "state"),
    [
        ({6: b"\4"}, ESTABLISHED),
        ({6: b"\6"}, "blocked"),
        ({6: b"\0"}, "listening"),
        ({6: b"\1"}, "peering"),
        ({17: u32(2, 2)}, ESTABLISHED),
        ({17: u32(2, 0)}, "peering"),
    ],
)
def test_states_of_mesh_and_ad_hoc_peers(info, state):
    assert station(info).state == state


def test_a_signal_of_zero_is_no_signal():
    assert station({13: b"\0", 7: struct.pack("b", -70)}).signal_dbm == -70
    assert station({13: b"\0", 7: b"\0"}).signal_dbm is None


def test_the_noise_floor_is_no_signal_but_a_weak_one_is():
    floor, weak = struct.pack("b", -95), struct.pack("b", -94)
    assert station({13: floor}).signal_dbm is None
    assert station({13: floor, 7: weak}).signal_dbm == station({13: weak}).signal_dbm == -94


def test_only_a_driver_that_has_been_slow_is_kept_from_a_switch():
    turns = Turns()
    turns.reserve("mesh0", 100)
    turns.asked(10, 10.01)
    assert turns.is_free(100)
    turns.asked(20, 24)
    turns.asked(30, 30.01)
    assert [turns.is_free(now) for now in (95, 96, 100, 102, 104)] == [1, 0, 0, 0, 1]
    turns.reserve("mesh0", 700)
    assert turns.is_free(100) and turns.is_free(700)


def test_of_a_mesh_peer_only_data_frames_are_counted():
    classes = {1: {2: struct.pack("Q", 3)}, 7: {2: struct.pack("Q", 4)}, 17: {2: bytes([9] * 8)}}
    assert station({6: b"\4", 10: u32(50), 31: classes}).frames_sent == 7
    assert station({6: b"\4", 10: u32(50)}).frames_sent == 50
    assert station({10: u32(50), 31: classes}).frames_sent == 50


def dump(*stations):
    return Dump((Device("mesh0", ME, "mesh", 2412, stations),))


def follow(readings, **settings):
    """The link after each (tx rate, frames sent), ten seconds apart."""
    radios = Radios(Radio(**settings))
    stations = [Station(PEER, ESTABLISHED, tx, frames_sent=sent) for tx, sent in readings]
    return [radios.report(dump(each), 10 * i).links[0] for i, each in enumerate(stations)]


def test_a_stray_reading_is_ignored_and_a_lasting_change_is_followed():
    rates = [54, 54, 54, 1, 54, 300, 54, 54, 54, 54, 12, 12, 12, 12]
    links = follow((rate, 100 * i) for i, rate in enumerate(rates, 1))
    assert [link.rate_mbps for link in links] == [54] * 13 + [12]


def test_smoothing_can_be_turned_off():
    links = follow([(54, 100), (54, 200), (300, 300)], smoothing_seconds=0)
    assert [link.rate_mbps for link in links] == [54, 54, 300]


def test_a_link_is_idle_before_traffic_and_a_minute_after_it():
    links = follow([(1, 4), (1, 4), *[(54, 500)] * 8])
    assert [link.idle for link in links] == [True] * 2 + [False] * 7 + [True]
    assert [link.untried for link in links] == [True] * 2 + [False] * 8
    assert [link.rate_mbps for link in links] == [1] * 2 + [54] * 8


def test_peering_anew_keeps_the_rate_until_there_is_traffic():
    links = follow([(54, 500), (1, 4), (1, 4), (24, 50), (24, 90)])
    assert [link.rate_mbps for link in links] == [54, 54, 54, 24, 24]


def test_a_lost_peer_is_left_out_at_once_and_looked_for_often_for_a_while():
    radios, peer = Radios(Radio()), Station(PEER, ESTABLISHED, 54)
    story = [(0, [peer], 10), (10, [], 1), (11, [peer], 10), (21, [], 1), (60, [], 10)]
    for now, stations, wait in story:
        assert len(radios.report(dump(*stations), now).links) == len(stations)
        assert radios.poll_seconds == wait


def test_an_override_replaces_a_rate_but_makes_no_link():
    radios = Radios(Radio(override=(Override(PEER.upper(), 200),)))
    [link] = radios.report(dump(Station(PEER, ESTABLISHED, 6)), 0).links
    assert (link.rate_mbps, link.overridden) == (200, True)
    blocked = radios.report(dump(Station(PEER, "blocked", 6)), 10)
    assert blocked == Links((ME,), (), (f"the override for {PEER} matches no established peer",))


def test_the_fullest_report_says_what_it_leaves_out():
    stations = tuple(
        Station(f"02:00:00:00:00:{i:02x}", ESTABLISHED, i + 0.1, None, 0.1, -128) for i in range(9)
    )
    devices = tuple(Device(f"mesh{i}", ME, "mesh", 2412, stations) for i in range(70))
    seen = Radios(Radio()).report(Dump(devices, ("📡" * 999,) * 40), 0)
    assert len(seen.links) == MAX_STATIONS and seen.links[0].rate_mbps == 8.1
    assert seen.problems[:2] == (
        "only 64 of 70 interfaces are reported",
        "only 256 of 576 peers are reported",
    )
    assert seen.problems[-1] == "and 35 more problems"


def test_our_own_tests_of_a_link_do_not_make_it_busy():
    radios = Radios(Radio())

    def read(sent, ours, now):
        radios.discount("mesh0", {PEER: ours})
        peer = Station(PEER, ESTABLISHED, 6.0, frames_sent=sent)
        return radios.report(Dump((Device("mesh0", ME, "mesh", 2412, (peer,)),)), now).links[0]

    # It peers anew now and then, which starts its count again.
    assert all(read(2 * (turn % 20 + 1), 2, turn).untried for turn in range(100))
    assert not read(40 + 12, 2, 100).idle


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("[radio]\npoll_seconds = 0", "radio.poll_seconds"),
        ("[radio]\nsmoothing_seconds = nan", "radio.smoothing_seconds"),
        ("[[radio.override]]\nmac = 'mast'\nrate_mbps = 6", "radio.override[0].mac"),
        (f"[[radio.override]]\nmac = '{PEER}'\nrate_mbps = 0", "radio.override[0].rate_mbps"),
        (f"[[radio.override]]\nmac = '{PEER}'\nrate_mbps = 6\n" * 2, "more than one override"),
    ],
)
def test_mistakes_are_named(tmp_path, text, named):
    (tmp_path / "meshkeyd.toml").write_text(text)
    with pytest.raises(InputError) as caught:
        load_config(tmp_path / "meshkeyd.toml")
    assert named in caught.value.message


def test_links_shows_cables_and_a_missing_interface(tmp_path):
    config = tmp_path / "meshkeyd.toml"
    config.write_text("radio.interfaces = ['absent0']\n[[link]]\npeer = 'mast'\nrate_mbps = 1000")
    done = run("meshkeyd", "--config", config, "links")
    assert done.stdout.splitlines()[1].split()[:4] == ["-", "mast", "declared", "1000"]
    [warning] = done.stderr.splitlines()
    assert "absent0" in warning
    listing = json.loads(run("meshkeyd", "--config", config, "links", "--json").stdout)
    assert [(each["peer"], each["rate_mbps"]) for each in listing["links"]] == [("mast", 1000)]
    assert listing["problems"] == [warning.removeprefix("Warning: ")]
