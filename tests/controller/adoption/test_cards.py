"""Reading `iw`, and the configs made of it. tests/vm/test_sae_cards.py runs those configs."""

import dataclasses
import random

import msgspec
import pytest

from meshkey.agent.config import Config
from meshkey.controller.adoption.cards import (
    Channel,
    describe_channel,
    parse_channel,
    read_card,
    read_channel,
    read_country,
    why_not_channel,
)
from meshkey.controller.adoption.radio_files import RadioSetup, backend_table, radio_files
from support.iw_output import ATH9K, ATH9K_HTC, ATH10K, QCA6390

SETUP = RadioSetup("wlan0", b"roofs", parse_channel("1"), None, True, read_card(ATH10K, []), 1883)


def setup(**changes):
    return dataclasses.replace(SETUP, **changes)


@pytest.mark.parametrize(
    ("line", "typed", "channel"),
    [
        ("1 (2412 MHz), width: 20 MHz (no HT), center1: 2412", "1/noHT", (2412, 20, None, False)),
        ("6 (2437 MHz), width: 20 MHz, center1: 2437", " 2437 ", (2437, 20, None, True)),
        ("6 (2437 MHz), width: 40 MHz, center1: 2447", "6/40+", (2437, 40, 2447, True)),
        ("11 (2462 MHz), width: 40 MHz, center1: 2452", "11/40", (2462, 40, 2452, True)),
        ("48 (5240 MHz), width: 40 MHz, center1: 5230", "48/40", (5240, 40, 5230, True)),
        ("40 (5200 MHz), width: 80 MHz, center1: 5210", "5200/80", (5200, 80, 5210, True)),
        ("157 (5785 MHz), width: 80+80 MHz, center1: 5775", "157/80", (5785, 80, 5775, True)),
        ("104 (5520 MHz), width: 160 MHz, center1: 5570", "104/160", (5520, 160, 5570, True)),
        ("36 (5180 MHz), width: 10 MHz, center1: 5180", "36/10", (5180, 10, None, False)),
    ],
)
def test_a_channel_is_the_same_read_typed_and_described(line, typed, channel):
    read = read_channel(f"Interface mesh0\n\ttype mesh point\n\tchannel {line} MHz\n")
    assert read == parse_channel(typed) == Channel(*channel)
    assert parse_channel(describe_channel(read)) == read


def test_a_name_is_not_taken_for_a_channel():
    assert read_channel("\tssid channel 1 (2412 MHz), width: 20 MHz\n\ttype AP\n") is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is no channel"),
        ("٦", "is no channel"),
        ("37", "37 is neither"),
        ("2413", "2413 is neither"),
        ("6/30", "no channel is 30 MHz wide"),
        ("6/80", "at most 40 MHz"),
        ("6/40", "40\\+ or 40-"),
        ("1/40-", "2412 MHz is part of no channel of width 40-"),
        ("36/40-", "part of no channel"),
        ("140/160", "part of no channel"),
        ("36/80+", "only a width of 40"),
    ],
)
def test_a_bad_channel_is_refused_with_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_channel(text)


@pytest.mark.parametrize(
    ("system", "card", "country"),
    [
        ("00", "phy#1\ncountry 99", None),
        ("DE", "phy#1\ncountry US", "DE"),
        ("98", "phy#1\ncountry US", "US"),
        ("00", "phy#10\ncountry US", None),
        ("DE", "phy#1 (self-managed)\ncountry FR", "FR"),
        ("DE", "phy#1 (self-managed)\ncountry 00", None),
    ],
)
def test_the_country(system, card, country):
    text = f"global\ncountry {system}: DFS-UNSET\n\t(2402 - 2472 @ 40)\n\n{card}: DFS-FCC\n"
    assert read_country(text, "phy1") == country


@pytest.mark.parametrize(
    ("info", "others", "room", "loses"),
    [
        (ATH10K, [], (True, True, True), None),
        (ATH10K, ["AP", "monitor"], (True, True, True), None),
        (ATH9K, ["managed"], (True, True, True), None),
        (ATH10K, ["managed"], (True, True, False), "no room for a client"),
        (ATH9K, ["AP"] * 7, (True, False, True), "no room for an access point"),
        (ATH9K_HTC, [], (True, True, True), "only one more interface"),
        (ATH9K_HTC, ["AP"], (True, False, False), "no room for another interface"),
        (ATH9K_HTC, ["AP", "AP"], (False, False, False), "beside its other interfaces"),
        (ATH10K, ["IBSS"], (False, False, False), "beside its other interfaces"),
        (ATH9K.replace("valid interface", "no"), [], (True, False, False), "no room for another"),
        (QCA6390, [], (False, False, False), "no mesh mode"),
    ],
)
def test_what_fits_on_a_card(info, others, room, loses):
    card = read_card(info, others)
    assert (card.mesh, card.access_point, card.client) == room
    assert card.loses is None if loses is None else loses in card.loses
    assert card.alternates == (loses == "only one more interface")


@pytest.mark.parametrize(
    ("info", "channel", "country", "why"),
    [
        (ATH10K, "36/80", "DE", None),
        (ATH9K, "1", None, None),
        (ATH10K, "1", "DE", "no 2.4 GHz band, only 5 GHz"),
        (ATH10K, "36", None, "until it is given a country"),
        (ATH9K, "13", None, "until it is given a country"),
        (ATH10K, "149", "US", "no channel at 5745 MHz"),
        (ATH9K, "36/80", "DE", "80 MHz wide"),
    ],
)
def test_a_channel_that_a_card_cannot_use(info, channel, country, why):
    found = why_not_channel(info, parse_channel(channel), country)
    assert found is None if why is None else why in found


def test_no_output_of_a_router_raises():
    generator = random.Random(1)
    text = ATH10K + "\tchannel 40 (5200 MHz), width: 80 MHz, center1: 5210 MHz\nglobal\ncountry DE:"
    for _ in range(2000):
        junk = list(text)
        for _ in range(generator.randrange(40)):
            piece = generator.choice(["", "\n", "\t", "0", "²", "٦", "9" * 5000, "{", "\udcff"])
            junk[generator.randrange(len(junk))] = piece
        junk = "".join(junk)
        read_channel(junk), read_country(junk, "phy0"), read_card(junk, ["AP"])
        why_not_channel(junk, SETUP.channel, None)


def test_a_mesh_id_stays_text():
    mesh_id = b'a"\n}\\1 #\xff'
    lines = radio_files([setup(mesh_id=mesh_id)])["radio/wlan0/mesh.conf"].decode().splitlines()
    assert f"\tssid={mesh_id.hex()}" in lines and lines.count("}") == 1


def test_the_meshes_of_one_router_share_nothing():
    names = ["wlan0", "wlan1", "wlx001122334455", "wly001122334455"]
    setups = [setup(interface=name, broker_port=8883) for name in names]
    tables = [backend_table(setups, each) for each in setups]
    values = [value for table in tables for key, value in table.items() if key != "type"]
    assert len(set(values)) == len(values) == 16
    assert tables[0] == backend_table(setups[:1], setups[0])
    msgspec.convert({"backend": tables}, Config, dec_hook=lambda kind, value: kind(value))
    files = radio_files(setups)
    for name, table in zip(names, tables, strict=True):
        rules = files[f"radio/{name}/access.nft"].decode()
        assert rules.count(f" meshkey_access_{name}") == 6 and "broker_port = 8883" in rules
        assert f'{{ "{table["access_point"]}", "{table["client"]}" }}' in rules
        for config in ("mesh", "ap", "client"):
            assert f"DIR={table['control_dir']}" in files[f"radio/{name}/{config}.conf"].decode()


def test_a_card_without_room_gets_no_client():
    setups = [setup(card=read_card(ATH10K, ["managed"]))]
    assert "client" not in backend_table(setups, setups[0])
    assert "radio/wlan0/client.conf" not in radio_files(setups)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"interface": "../x"}, "no interface named"),
        ({"mesh_id": b""}, "1 to 32 bytes"),
        ({"country": "DE\nupdate_config=1"}, "two capital letters"),
        ({"channel": parse_channel("36/10")}, "needs the macsec back end"),
    ],
)
def test_what_wpa_supplicant_cannot_run_is_refused(changes, cause):
    with pytest.raises(ValueError, match=cause):
        setup(**changes)


@pytest.mark.parametrize(
    ("channel", "warnings"),
    [
        ("36/80", []),
        ("6/40+", ["only 20 MHz"]),
        ("52", ["radar"]),
        ("40/160", ["only 80"]),
        ("48/40", ["802.11n"]),
    ],
)
def test_what_a_channel_loses_is_said(channel, warnings):
    found = setup(channel=parse_channel(channel)).warnings
    assert all(part in text for part, text in zip(warnings, found, strict=True))
