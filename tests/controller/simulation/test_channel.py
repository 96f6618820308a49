"""The channel against closed forms."""

import itertools
import random
import statistics

import pytest

from meshkey.controller.simulation import channel as model
from meshkey.controller.simulation.channel import Packet, SharedChannel, disjoint_flows
from meshkey.controller.simulation.network import Network
from meshkey.controller.topology.generate import random_mesh
from support.small_maps import chain, drawn

# A background frame at 24 Mbit/s, and the mean backoff before it, in seconds.
FRAME, BACKOFF = 98e-6 + 1094 * 8 / 24e6, 67.5e-6


def packets_per_second(network, flows, load_mbps, seconds=5):
    channel = SharedChannel(network, flows, load_mbps, random.Random(1))
    channel.receive(seconds)
    return [channel.carried[each] / seconds for each in flows]


def crossing(channel, route, size=500):
    started = channel.now
    channel.send(Packet(route, bytes(size)))
    assert channel.receive(started + 1).route == route
    return channel.now - started


def test_a_lone_packet_takes_a_backoff_and_a_frame_on_each_hop():
    network = Network(drawn([("a", "b", 6), ("b", "c", 54), ("c", "d", 24)]))
    channel = SharedChannel(network, {}, 0, random.Random(1))
    times = [crossing(channel, (0, 1, 2, 3)) for _ in range(2000)]
    frames = 3 * 98e-6 + (500 + 172) * 8e-6 * (1 / 6 + 1 / 54 + 1 / 24)
    assert frames < min(times) < frames + 5e-6
    assert statistics.fmean(times) == pytest.approx(frames + 3 * 13.5e-6, rel=0.002)


def test_a_light_load_is_carried_whole():
    assert packets_per_second(chain(2, 100), {0: 1}, 4) == pytest.approx([500], rel=0.05)


@pytest.mark.parametrize("senders", [1, 2, 5])
def test_saturated_senders_in_range_share_the_air_evenly(senders):
    flows = {2 * each: 2 * each + 1 for each in range(senders)}
    carried = packets_per_second(chain(2 * senders, 10), flows, 30)
    assert sum(carried) == pytest.approx(1 / (FRAME + BACKOFF / senders), rel=0.01)
    assert carried == pytest.approx([sum(carried) / senders] * senders, rel=0.07)


@pytest.mark.parametrize(("apart", "sharing"), [(550, 2), (551, 1)])
def test_carrier_sense_ends_at_550_metres(apart, sharing):
    carried = packets_per_second(chain(4, apart / 2), {0: 1, 2: 3}, 30)
    assert carried == pytest.approx([1 / (sharing * FRAME + BACKOFF)] * 2, rel=0.04)


def test_a_sender_between_two_that_cannot_hear_each_other_starves_as_the_product_form_says():
    outer, middle, _ = packets_per_second(chain(6, 200), {0: 1, 2: 3, 4: 5}, 30, seconds=10)
    # Each set of senders that can be on the air together has the weight ratio ** its size.
    ratio = FRAME / BACKOFF
    total = 1 + 3 * ratio + ratio**2
    assert outer * FRAME == pytest.approx((ratio + ratio**2) / total, rel=0.02)
    assert middle * FRAME == pytest.approx(ratio / total, rel=0.06)


def test_a_router_receives_one_frame_at_a_time_even_from_hidden_senders():
    carried = packets_per_second(chain(3, 400), {0: 1, 2: 1}, 30)
    assert sum(carried) == pytest.approx(1 / (FRAME + BACKOFF), rel=0.08)
    assert sum(carried) < 1 / FRAME


def test_an_exchange_goes_before_its_routers_own_backlog():
    channel = SharedChannel(chain(2, 100), {0: 1}, 30, random.Random(1))
    channel.receive(1)
    assert channel.share_carried < 0.6
    assert max(crossing(channel, (0, 1)) for _ in range(20)) < 5 * FRAME


def test_against_a_saturated_rival_an_exchange_wins_five_draws_in_six():
    channel = SharedChannel(chain(4, 10), {2: 3}, 100, random.Random(1))
    for _ in range(2000):
        crossing(channel, (0, 1))
    assert channel.carried[2] == pytest.approx(2000 / 5, rel=0.15)


def test_clearing_frees_the_air_and_keeps_the_background():
    network = Network(drawn([("a", "b", 1e-6), ("b", "c", 24), ("c", "d", 24)]))
    channel = SharedChannel(network, {2: 3}, 8, random.Random(1))
    channel.send(Packet((0, 1), b"this takes half an hour"))
    assert channel.receive(1) is None
    assert channel.carried[2] < 5
    channel.clear()
    assert channel.receive(2) is None
    assert channel.carried[2] == pytest.approx(1000 + model.QUEUE_PACKETS, rel=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_flows_share_no_router_and_leave_no_free_link(seed):
    network = Network(random_mesh(25, seed))
    flows = disjoint_flows(network, random.Random(seed))
    busy = {*flows, *flows.values()}
    assert len(busy) == 2 * len(flows)
    assert all(receiver in network.rates[sender] for sender, receiver in flows.items())
    idle = set(range(25)) - busy
    assert not any(b in network.rates[a] for a, b in itertools.permutations(idle, 2))
