import random

import pytest

from meshkey.controller.mesh.rates import resolve
from meshkey.protocol.wire.links import Link, Links

A, A2, B, B2, C = (f"02:00:00:00:00:{end}" for end in ("0a", "1a", "0b", "1b", "0c"))


def report(mac, peer, rate_mbps=None, **reading):
    return Links((mac,), (Link(peer, rate_mbps, radio=0, **reading),))


@pytest.mark.parametrize(
    ("ours", "theirs", "estimate"),
    [
        ({"rate_mbps": 2, "overridden": True, "idle": True}, {"rx_mbps": 54}, (2, "override")),
        ({"rate_mbps": 54}, {"rx_mbps": 48}, (54, "tx")),
        ({"rate_mbps": 6, "idle": True}, {"rx_mbps": 48, "signal_dbm": -40}, (48, "peer rx")),
        ({}, {"rx_mbps": 48}, (48, "peer rx")),
        ({"idle": True, "untried": True}, {"rx_mbps": 2, "signal_dbm": -30}, (54, "signal")),
        ({"idle": True, "untried": True}, {"rx_mbps": 2, "signal_dbm": -95}, (2, "peer rx")),
        ({"signal_dbm": -60}, {"signal_dbm": -81}, (18, "signal")),
        ({"rate_mbps": 1, "idle": True, "signal_dbm": -71}, {}, (54, "signal")),
        ({"signal_dbm": -81}, {"signal_dbm": -95}, (18, "signal")),
        ({"signal_dbm": -88}, {}, (6, "signal")),
        ({"rate_mbps": 1, "idle": True, "signal_dbm": -89}, {}, (1, "idle tx")),
    ],
)
def test_each_fallback_in_its_turn(ours, theirs, estimate):
    found = resolve({"a": report(A, B, **ours), "b": report(B, A, 54, **theirs)}, {})
    assert found.estimates["a", "b"] == estimate
    assert found.warnings == []


def test_a_link_with_nothing_known_is_warned_of_and_still_a_neighbour():
    found = resolve({"a": report(A, B, signal_dbm=-95), "b": Links((B,))}, {})
    assert found.estimates == {}
    assert found.warnings == [f"a to b: no rate and no usable signal yet from {B}"]
    assert found.neighbours == {"a": ["b"], "b": ["a"]}


@pytest.mark.parametrize(("tx", "rx", "warned"), [(6, 576, True), (54, 6, True), (54, 18, False)])
def test_ends_that_disagree_wildly(tx, rx, warned):
    found = resolve({"a": report(A, B, tx), "b": report(B, A, 54, rx_mbps=rx)}, {})
    assert found.estimates["a", "b"] == (tx, "tx")
    words = f"a to b: sent at {tx} Mbit/s but received at {rx}"
    assert [words in each and B in each for each in found.warnings] == [True] * warned


def test_radios_are_paired_by_address_and_the_fastest_pair_counts():
    a = Links((A, A2), (Link(B, 6, 0), Link(B2, 6, 1, idle=True)))
    b = Links((B2, B), (Link(A, 24, 1, rx_mbps=6), Link(A2, 12, 0, rx_mbps=300)))
    found = resolve({"a": a, "b": b}, {})
    assert found.estimates == {("a", "b"): (300, "peer rx"), ("b", "a"): (24, "tx")}
    assert found.warnings == []


def test_a_cable_beside_a_radio_and_a_report_of_an_earlier_release():
    a, b = Links((A,), (Link("b", 1000), Link(B, 54))), Links((B,), (Link(A, 54),))
    found = resolve({"a": a, "b": b}, {})
    assert found.estimates == {("a", "b"): (1000, "declared"), ("b", "a"): (54, "tx")}


def test_unknown_peers_are_listed_once_with_who_sees_them():
    b = Links((B,), (Link(C, 6, 0), Link("typo", 100)))
    found = resolve({"a": report(A, C, 6), "b": b}, {})
    assert found.unknown_peers == {C: ["a", "b"], "typo": ["b"]}
    assert found.warnings[0] == f"{C} is no known router, but a peer of a, b"


def test_an_address_that_two_claim_is_given_to_both():
    found = resolve({"a": report(A, B, 6), "b": Links((B,)), "c": Links((B,))}, {})
    assert found.warnings == [f"{B} is claimed by b and c, so each is given the links to it"]
    assert (list(found.estimates), found.contested) == ([("a", "b"), ("a", "c")], [B])


def test_a_proof_of_an_address_beats_a_claim_to_it():
    found = resolve({"a": report(A, B, 6, member="b"), "b": Links((B,)), "c": Links((B,))}, {})
    assert list(found.estimates) == [("a", "b")]


def test_a_link_that_passes_no_data_is_left_out_both_ways():
    found = resolve({"a": report(A, B, 54, mute=True), "b": report(B, A, 54)}, {})
    assert (found.estimates, found.neighbours) == ({}, {"a": ["b"], "b": ["a"]})
    assert found.warnings == ["a to b: left out, as it passes no data"]


def test_a_card_that_moved_belongs_to_the_router_that_reports_it():
    found = resolve({"a": report(A, B, 6), "b": Links((B,))}, {"old": [B]})
    assert (list(found.estimates), found.warnings) == ([("a", "b")], [])


def test_neighbours_are_fastest_first_with_silent_ones_last():
    a = Links((A,), (Link(C, 300, 0), Link("b", 6), Link("d", 12)))
    found = resolve({"a": a, "b": Links(links=(Link("a", 54),)), "d": Links()}, {"c": [C], "e": []})
    assert found.neighbours == {"a": ["b", "d", "c"], "b": ["a"], "c": ["a"], "d": ["a"], "e": []}
    assert ("a", "c") not in found.estimates


@pytest.mark.parametrize("seed", range(50))
def test_any_reports_resolve_alike_in_any_order(seed):
    rng = random.Random(seed)
    macs, names = [f"02:00:00:00:00:{i:02x}" for i in range(12)], list("abcdef")

    def link():
        tx, rx = (rng.choice([None, 1, 54, 866.7]) for _ in range(2))
        radio, signal = rng.choice([None, 0, 1, 63]), rng.choice([None, -30, -85, -128])
        return Link(rng.choice(macs + names), tx, radio, rx, signal, rng.random() < 0.5)

    reports = {
        name: Links(tuple(rng.sample(macs, rng.randrange(3))), tuple(link() for _ in range(8)))
        for name in names[:4]
    }
    found = resolve(reports, {"e": macs[:1]})
    assert found == resolve(dict(reversed(reports.items())), {"e": macs[:1]})
    for (a, b), estimate in found.estimates.items():
        assert a != b and {a, b} <= reports.keys() and estimate.rate_mbps > 0
        assert b in found.neighbours[a] and a in found.neighbours[b]


@pytest.mark.parametrize("seed", range(50))
def test_no_report_changes_a_link_between_two_others(seed):
    rng, macs = random.Random(seed), dict(zip("abc", (A, B, C), strict=True))
    honest = {
        name: Links(
            (mac,), tuple(Link(each, rng.choice([6, 54]), 0) for each in rng.sample([A, B, C], 2))
        )
        for name, mac in macs.items()
    }
    lies = (
        Link(
            rng.choice([A, B, C, "a"]),
            1e7,
            rng.randrange(3),
            1,
            member=rng.choice([None, *"abc"]),
            mute=rng.random() < 0.5,
        )
        for _ in range(6)
    )
    found = resolve(honest | {"liar": Links(tuple(rng.sample([A, B, C], 3)), tuple(lies))}, {})
    others = {ends: each for ends, each in found.estimates.items() if "liar" not in ends}
    assert others == resolve(honest, {}).estimates
