import asyncio

import pytest

from meshkey.agent.radio import Radio, RadioSettings
from meshkey.controller.mesh.rates import ResolvedLink, resolve
from meshkey.protocol.links import Interface, Link, Links

A, B = "02:00:00:00:00:0a", "02:00:00:00:00:0b"


def report(mac, peer_mac, *more, **reading):
    link = Link(peer_mac=peer_mac, interface="mesh0", **reading)
    return Links(interfaces=(Interface(name="mesh0", mac=mac),), links=(link, *more))


@pytest.mark.parametrize(
    ("ours", "theirs", "rate", "basis"),
    [
        ({"declared_mbps": 2, "tx_mbps": 54}, {}, 2, "declared"),
        ({"tx_mbps": 54}, {"rx_mbps": 48}, 54, "tx"),
        ({"tx_mbps": 6, "idle": True}, {"rx_mbps": 48}, 48, "peer rx"),
        ({"signal_dbm": -60}, {"signal_dbm": -81}, 18, "signal"),
        ({"tx_mbps": 1, "idle": True, "signal_dbm": -95}, {}, 1, "idle tx"),
    ],
)
def test_fallbacks(ours, theirs, rate, basis):
    rates = resolve({"a": report(A, B, **ours), "b": report(B, A, **theirs)}, ["a", "b"])
    assert rates.links[0] == ResolvedLink("a", "b", rate, basis)


def test_a_declared_link_beats_a_faster_reading():
    ours = report(A, B, Link(peer="b", declared_mbps=3), tx_mbps=54)
    rates = resolve({"a": ours, "b": report(B, A)}, ["a", "b"])
    assert rates.links == [ResolvedLink("a", "b", 3, "declared")]
    assert "b to a: no rate" in rates.warnings[0]


def test_ends_that_disagree_are_named():
    rates = resolve({"a": report(A, B, tx_mbps=6), "b": report(B, A, rx_mbps=576)}, ["a", "b"])
    assert "a to b: sent at 6 Mbit/s but received at 576" in rates.warnings[0]


def test_an_address_claimed_twice_belongs_to_nobody():
    rates = resolve({"a": report(A, B, tx_mbps=6), "b": report(B, A), "c": report(B, A)}, "abc")
    assert rates.unknown_peers == [("a", B)]
    assert "claimed by b and c" in rates.warnings[0]


def test_a_missing_interface_is_a_reported_state():
    radio = Radio(RadioSettings(interfaces=("absent0",)))
    asyncio.run(radio.poll())
    [interface] = radio.links.interfaces
    assert interface.name == "absent0"
    assert interface.problem
