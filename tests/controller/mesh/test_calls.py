"""How a call is paced and repeated, on a clock that jumps."""

import asyncio
import selectors
from collections import Counter

import pytest

from meshkey.controller.mesh.calls import REPEAT_SECONDS, WINDOW, Caller, _Pending
from meshkey.protocol.wire.manifest import Peer


class JumpingLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._time, selector = 0.0, selectors.DefaultSelector()
        selector.select = self._jump
        super().__init__(selector)

    def _jump(self, timeout):
        self._time += timeout + 1e-9
        return []

    def time(self):
        return self._time


def call(routers, delay, timeout=5.0):
    """`delay` is given a router's number and its try, and gives None for no reply."""
    peers = [Peer(f"r{number}", "host", 1) for number in range(routers)]
    pending, tries, sent_at = _Pending({each.name for each in peers}), Counter(), []
    caller, loop = Caller.__new__(Caller), JumpingLoop()

    def reply(name):
        pending.waiting.discard(name)
        pending.heard.set()

    def send(peer, _):
        tries[peer.name] += 1
        sent_at.append(loop.time())
        if (seconds := delay(int(peer.name[1:]), tries[peer.name])) is not None:
            loop.call_later(seconds, reply, peer.name)

    caller.timeout, caller._send = timeout, send
    loop.run_until_complete(caller._repeat(peers, pending, None))
    loop.close()
    return pending.waiting, tries, sent_at, loop.time()


def test_a_lost_message_is_repeated_while_other_replies_trickle_in():
    silent, tries, *_ = call(7, lambda n, tried: 0.7 * n if n else None if tried == 1 else 0.1)
    assert (silent, tries["r0"]) == (set(), 2)


def test_a_small_mesh_is_waited_for_no_longer_than_the_timeout():
    silent, tries, _, seconds = call(3, lambda n, _: 4.5 if n else None)
    assert (silent, tries["r0"], seconds) == ({"r0"}, 5, pytest.approx(5))


def test_a_large_mesh_is_asked_a_window_at_a_time_and_once():
    silent, tries, sent_at, seconds = call(10 * WINDOW, lambda *_: 0.8)
    assert (silent, set(tries.values()), seconds) == (set(), {1}, pytest.approx(8))
    assert sum(each < 0.5 for each in sent_at) == WINDOW


def test_dead_routers_hold_the_window_up_for_a_second():
    silent, _, _, seconds = call(2 * WINDOW, lambda n, _: None if n < WINDOW - 1 else 0.1)
    assert len(silent) == WINDOW - 1
    assert seconds < REPEAT_SECONDS + 5.5


def test_a_short_timeout_leaves_no_router_unasked():
    silent, tries, *_ = call(4 * WINDOW, lambda n, _: None if n < WINDOW else 0.05, timeout=0.5)
    assert (len(silent), len(tries)) == (WINDOW, 4 * WINDOW)


def test_replies_that_trickle_in_do_not_keep_a_call_open():
    *_, seconds = call(1000, lambda n, _: 4.9 * (n + 1) if n < 200 else 0.05)
    assert 15 < seconds < 20


def test_a_backlog_is_waited_out():
    silent, tries, *_ = call(2000, lambda n, _: n / 25)
    assert (silent, set(tries.values())) == (set(), {1})


def test_stragglers_do_not_keep_a_lost_message_from_being_repeated():
    def delay(number, tried):
        return 0.9 * number if 0 < number < 30 else None if (number, tried) == (0, 1) else 0.05

    assert "r0" not in call(300, delay)[0]
