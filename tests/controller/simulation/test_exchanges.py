import itertools
import random

import pytest

from meshkey.controller.placement import place
from meshkey.controller.simulation.exchanges import delays, loaded_channel
from meshkey.controller.simulation.forecast import forecast
from meshkey.controller.simulation.network import Network
from meshkey.controller.simulation.service import RealService, Replay
from meshkey.controller.topology.generate import random_mesh
from meshkey.crypto import bls
from meshkey.host.errors import InputError
from support.small_maps import chain, drawn


def heard_by(network, router):
    return [each for each in range(len(network.names)) if network.senses[router] >> each & 1]


@pytest.mark.parametrize(("seed", "n", "t"), [(1, 1, 1), (2, 3, 2), (3, 5, 3), (4, 4, 4)])
def test_on_an_ideal_channel_the_real_exchange_takes_what_the_planner_says(seed, n, t):
    plan = place(graph := random_mesh(15, seed), n, t)
    found = forecast(Network(graph), plan.cores, t, ideal=True, rounds=1)
    # The planner prices 1000 bytes one way.
    scale = (found.request_bytes + found.answer_bytes) / 1000
    assert found.max_ms == pytest.approx(plan.max_cost * scale)
    assert found.mean_ms == pytest.approx(plan.mean_cost * scale)
    assert [d.mean_ms for d in found.delays] == pytest.approx([d.model_ms for d in found.delays])


def test_an_idle_shared_channel_adds_only_the_cost_of_each_frame_to_a_lone_request():
    network = chain(5, 200)
    found = forecast(network, ["r00"], 1, rounds=4)
    assert found.mean_ms == pytest.approx(found.model_mean_ms + 2 * 2 * (0.098 + 0.0135), rel=0.02)


def test_requests_to_several_cores_wait_for_each_other():
    network = Network(drawn([(a, b, 24) for a, b in itertools.combinations("abcd", 2)]))
    found = forecast(network, ["a", "b", "c"], 3, rounds=3)
    (generic,) = [each for each in found.delays if each.role == "generic"]
    assert generic.mean_ms > 3 * generic.model_ms + 6 * 0.098


@pytest.mark.parametrize(("cores", "t", "load"), [([3], 1, 0), ([9, 0, 4, 5, 2], 3, 3)])
@pytest.mark.parametrize("asks_all", [False, True])
def test_the_replay_gives_exactly_the_real_codes_delays(cores, t, load, asks_all):
    network = Network(random_mesh(12, 1))
    real, replayed = (
        list(
            delays(
                network,
                loaded_channel(network, load, 7),
                kind(network, cores, t, asks_all=asks_all),
                range(12),
            )
        )
        for kind in (RealService, Replay)
    )
    assert None not in real
    assert real == replayed


def test_the_nearest_cores_in_small_messages_are_faster_on_a_shared_channel():
    cores = place(graph := random_mesh(20, 1), 5, 3).cores
    ours, papers = (forecast(Network(graph), cores, 3, rounds=2, asks_all=a) for a in (False, True))
    assert ours.request_bytes + ours.answer_bytes < papers.request_bytes + papers.answer_bytes - 500
    assert ours.mean_ms < 0.75 * papers.mean_ms


def test_a_session_counts_only_once_its_signature_is_verified(monkeypatch):
    monkeypatch.setattr(bls, "verify", lambda *arguments: False)
    assert forecast(chain(2, 100), ["r00"], 1, rounds=1).failed == 2


def test_load_slows_the_exchange():
    network = chain(8, 100)
    idle, busy = (forecast(network, ["r03"], 1, load_mbps=load, rounds=3) for load in (0, 8))
    assert busy.mean_ms > 1.5 * idle.mean_ms
    assert idle.load_carried is None
    assert 0.3 < busy.load_carried < 0.9


def test_a_router_behind_a_hopeless_link_fails_alone():
    network = Network(drawn([("a", "b", 24), ("b", "c", 1e-4)]))
    found = forecast(network, ["a"], 1, rounds=2)
    assert [(each.name, each.failed) for each in found.delays] == [("c", 2), ("b", 0), ("a", 0)]
    assert found.delays[0].mean_ms is None
    assert found.max_ms < 2


def test_each_direction_has_its_own_route():
    links = [("a", "b", 54), ("b", "c", 54), ("a", "c", 6), ("c", "a", 54)]
    assert Network(drawn(links)).routes(0, 2) == ((0, 1, 2), (2, 0))
    assert Network(drawn(links), hops=True).routes(0, 2) == ((0, 2), (2, 0))


def test_without_rates_the_median_link_sets_the_scale():
    graph = drawn([("a", "b", 8), ("b", "c", 4), ("c", "d", 1)], unit="ETX")
    assert Network(graph, median_mbps=10).rates[1:3] == [{0: 20, 2: 10}, {1: 10, 3: 2.5}]


def test_without_a_position_a_router_hears_two_hops_and_is_heard_as_far():
    graph = drawn([(a, b, 24) for a, b in itertools.pairwise("abcdef")])
    graph.add_nodes_from((name, {"x": x, "y": 0}) for name, x in [("a", 0), ("b", 900), ("f", 9)])
    network = Network(graph)
    assert heard_by(network, 0) == [0, 2, 5]
    assert heard_by(network, 2) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("seed", range(5))
def test_hearing_is_mutual(seed):
    graph = random_mesh(30, seed)
    for name in random.Random(seed).sample(sorted(graph), 10):
        graph.nodes[name].clear()
    network = Network(graph)
    assert all(a in heard_by(network, b) for a in range(30) for b in heard_by(network, a))


def test_too_much_work_is_refused_at_once():
    with pytest.raises(InputError, match="down to 1666 with --sample"):
        forecast(chain(3000, 400), ["r00"], 1, load_mbps=1)
