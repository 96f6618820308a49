import random

import pytest
from msgspec import msgpack

from meshkey.crypto.identity import Authority
from meshkey.protocol.wire import envelope, shorthand
from meshkey.protocol.wire.fields import MAX_MESSAGE_BYTES
from meshkey.protocol.wire.messages import Departure, Farewell, Page
from meshkey.protocol.wire.shorthand import SEND_IT_WHOLE, Answering, Asking

AUTHORITY = Authority.create()
ASKER, OTHER, CORE = map(AUTHORITY.new_router, ("asker", "other", "core"))


def serve(origin, payload):
    """As any release does: only a whole message is answered, and by its digest."""
    if len(envelope.unwrap(payload).certificate) == shorthand.TAG_BYTES:
        return None
    envelope.authenticate(AUTHORITY.root, payload)
    return envelope.sign(CORE, Departure(envelope.digest(payload)))


class Link:
    def __init__(self):
        self.asking, self.far_end, self.sizes = Asking(), Answering(serve).serve, []

    def exchange(self, signer=ASKER, is_lost=lambda: False):
        """Whether the right reply came."""
        request = envelope.sign(signer, Farewell(random.randbytes(32)))
        queue, self.sizes = [self.asking.shorten(request)], []
        while queue:
            sent = queue.pop()
            if is_lost() or (reply := self.far_end("asker", sent)) is None or is_lost():
                continue
            self.sizes += [len(sent), len(reply)]
            if whole := self.asking.restore(reply, queue.append):
                assert whole == serve("asker", request)
                return True
        return False


def test_certificates_travel_once_each_way():
    link = Link()
    assert link.exchange()
    first = link.sizes
    assert link.exchange()
    assert first[0] - link.sizes[0] > len(ASKER.certificate) - 8
    assert first[1] - link.sizes[1] > len(CORE.certificate) - 8


def test_a_restarted_answerer_costs_one_more_trip():
    link = Link()
    link.exchange()
    link.far_end = Answering(serve).serve
    assert link.exchange()
    assert link.sizes[1] == len(SEND_IT_WHOLE)


def test_the_first_release_reads_a_tagged_reply_and_is_sent_one_short_message_at_most():
    reply = Answering(serve).serve("asker", envelope.sign(ASKER, Farewell(bytes(32))))
    assert envelope.read(AUTHORITY.root, reply, Departure)[0].name == "core"
    link = Link()
    link.exchange()
    link.far_end = serve
    assert [link.exchange() for _ in range(4)] == [False, True, True, True]


@pytest.mark.parametrize("seed", range(10))
def test_whatever_is_lost_or_restarted_a_message_arrives_whole_or_not_at_all(seed):
    rng, link = random.Random(seed), Link()
    for _ in range(60):
        link.exchange(rng.choice([ASKER, ASKER, OTHER]), is_lost=lambda: rng.random() < 0.2)
        if rng.random() < 0.1:
            link.far_end = Answering(serve).serve
        if rng.random() < 0.1:
            link.asking = Asking()
        assert rng.random() < 0.7 or link.exchange()


def test_a_broker_that_keeps_calling_for_the_certificate_gets_it_once():
    link, sent = Link(), []
    link.exchange()
    link.asking.shorten(envelope.sign(ASKER, Farewell(bytes(32))))
    assert [link.asking.restore(SEND_IT_WHOLE, sent.append) for _ in range(3)] == [None] * 3
    assert len(sent) == 1


@pytest.mark.parametrize("junk", [b"", b"\xc1", b"\x91" * 5000, msgpack.encode([2, b"abcd"])])
def test_what_is_no_envelope_is_passed_on_as_it_is(junk):
    assert Answering(lambda _, payload: b"got " + payload).serve("x", junk) == b"got " + junk
    assert Asking().restore(junk, pytest.fail) == junk


def test_a_tag_never_makes_a_reply_too_long():
    def reply(size):
        return envelope.sign(CORE, Page(bytes(32), True, bytes(size)))

    longest = reply(MAX_MESSAGE_BYTES - len(reply(1000)) + 1000)
    request = envelope.sign(ASKER, Farewell(bytes(32)))
    assert len(Answering(lambda *_: longest).serve("asker", request)) == MAX_MESSAGE_BYTES


def test_the_least_recent_asker_is_forgotten(monkeypatch):
    monkeypatch.setattr(shorthand, "MAX_ASKERS", 2)
    link = Link()
    link.exchange()
    for origin in "xy":
        link.far_end(origin, envelope.sign(OTHER, Farewell(bytes(32))))
    assert link.exchange()
    assert link.sizes[1] == len(SEND_IT_WHOLE)


def test_a_message_that_a_relay_carries_costs_it_none_of_its_own():
    link, again = Link(), []
    link.exchange()
    own, carried = (envelope.sign(each, Farewell(bytes(32))) for each in (ASKER, OTHER))
    replies = [link.far_end("asker", link.asking.shorten(each)) for each in (carried, own)]
    for reply in replies:
        link.asking.restore(reply, again.append)
    assert again == [own]


def test_an_unknown_tag_is_answered_once_and_then_left_to_the_router():
    link, served = Link(), []
    link.exchange()
    short = link.asking.shorten(envelope.sign(ASKER, Farewell(bytes(32))))
    stranger = Answering(lambda _, payload: served.append(payload))
    assert [stranger.serve("asker", short) for _ in range(3)] == [SEND_IT_WHOLE, None, None]
    assert served == [short, short]
