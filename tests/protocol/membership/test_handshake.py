"""Who gets a channel, what is refused, and the bytes on the wire."""

import json
import random
from pathlib import Path

import pytest
from msgspec import msgpack
from msgspec.structs import replace

from meshkey.crypto.identity import Authority, Root
from meshkey.protocol.keyring import BOOTSTRAP, Key
from meshkey.protocol.membership import frames as wire
from meshkey.protocol.membership.events import OWN
from meshkey.protocol.membership.frames import (
    AssociationOffer,
    Kind,
    LinkSecret,
    Proof,
    pack,
    unpack,
)
from meshkey.protocol.membership.handshake import (
    MAX_NEIGHBOURS,
    NONCE_SECONDS,
    PER_ADDRESS,
    SILENT_SECONDS,
    STRANGERS,
)
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.manifest import Position
from support.virtual_link import VirtualLink, every, joined, key, timetable

SNAPSHOT = Path(__file__).with_name("format-1.json")
HELLO = pack(Kind.HELLO)


@pytest.fixture
def pair():
    """Two keyed stations that have not heard each other."""
    link = VirtualLink("ab", every(60))
    for station in link.values():
        station.step()
    return link.values()


def proof_for(challenger, prover):
    (challenge,) = challenger.hear(prover.address, HELLO)
    (proof,) = prover.hear(challenger.address, challenge.frame)
    return proof.frame


def altered(frame, signer, **changes):
    _, proof = envelope.read(signer.root, unpack(frame)[1], Proof)
    return pack(Kind.PROOF, envelope.sign(signer.identity, replace(proof, **changes)))


def assert_refused(station, address, frame, reason):
    assert station.hear(address, frame) == []
    assert station.rejected == {reason: 1}
    assert list(station.kernel.channels) == [OWN]


def test_a_proof_opens_a_channel_even_when_ethernet_has_padded_it(pair):
    a, b = pair
    a.hear(b.address, proof_for(a, b) + bytes(20))
    assert (a.proven, b.proven) == ("b", "")
    assert a.kernel.accepts(b.kernel.encrypt())


def test_a_member_without_the_key_gets_none(pair):
    a, b = pair
    b.ring = timetable((0, Key(key(0).position, b"a guess")))
    b.reboot()
    b.step()
    assert_refused(a, b.address, proof_for(a, b), "no_common_key")


def test_a_stranger_with_the_key_gets_none(pair):
    a, b = pair
    b.identity = Authority.create().new_router("b")
    b.reboot()
    b.step()
    assert_refused(a, b.address, proof_for(a, b), "foreign_certificate")


def test_tags_are_worthless_under_another_certificate(pair):
    a, b = pair
    assert_refused(a, b.address, altered(proof_for(a, b), a), "no_common_key")


def test_tags_are_worthless_for_another_nonce(pair):
    a, b = pair
    old = proof_for(a, b)
    a.link.now += 1
    (challenge,) = a.hear(b.address, HELLO)
    assert_refused(a, b.address, altered(old, b, nonce=unpack(challenge.frame)[1]), "no_common_key")


def test_a_proof_counts_only_from_its_own_address(pair):
    a, b = pair
    assert_refused(a, bytes([2] * 6), proof_for(a, b), "wrong_address")


def test_a_proof_counts_only_while_its_nonce_is_fresh(pair):
    a, b = pair
    proof = proof_for(a, b)
    a.link.now += NONCE_SECONDS + 0.25
    assert_refused(a, b.address, proof, "stale_nonce")


def test_a_proof_counts_only_for_the_daemon_that_asked(pair):
    a, b = pair
    proof = proof_for(a, b)
    a.restart()
    assert_refused(a, b.address, proof, "stale_nonce")


def test_a_proof_counts_once(pair):
    a, b = pair
    proof = proof_for(a, b)
    a.hear(b.address, proof)
    a.hear(b.address, proof)
    assert a.rejected == {"stale_nonce": 1}


def test_an_association_number_is_offered_once(pair):
    a, b = pair
    twice = (AssociationOffer(1, bytes(16), 1),) * 2
    assert_refused(a, b.address, altered(proof_for(a, b), b, offers=twice), "malformed")


@pytest.mark.parametrize(
    ("frame", "reason"),
    [
        (b"", "malformed"),
        (b"another protocol on this EtherType", "malformed"),
        (HELLO + bytes(wire.MAX_FRAME_BYTES), "oversized"),
        (b"mkey\2\1\0\0", "unknown_format"),
        (b"mkey\1\7\0\0", "unknown_format"),
        (pack(Kind.CHALLENGE, b"short"), "malformed"),
        (pack(Kind.CHALLENGE, bytes(24))[:-1], "malformed"),
        (pack(Kind.PROOF, b"\x91" * 1000), "malformed"),
    ],
)
def test_bad_frames(pair, frame, reason):
    a, b = pair
    assert_refused(a, b.address, frame, reason)


def test_no_answer_goes_to_a_group_address(pair):
    assert_refused(next(iter(pair)), wire.EVERYONE, HELLO, "malformed")


def test_no_damaged_proof_opens_a_channel_or_raises(pair):
    a, b = pair
    chance = random.Random(1)
    for _ in range(300):
        a.link.now += 0.1
        frame = bytearray(proof_for(a, b))
        frame[chance.randrange(len(frame))] ^= 1 << chance.randrange(8)
        a.hear(b.address, bytes(frame))
    assert list(a.kernel.channels) == [OWN]
    assert a.rejected.total() > 290  # the rest became hellos


def test_a_flood_is_answered_within_the_limits_and_starves_no_neighbour():
    link = joined("ab")
    a = link["a"]
    assert sum(len(a.hear(bytes([2] * 6), HELLO)) for _ in range(500)) == PER_ADDRESS.burst
    answers = 0
    for step in range(20):
        assert not link.run_until(link.now + 0.25)
        answers += sum(len(a.hear(bytes([6, step, i, 0, 0, 0]), HELLO)) for i in range(200))
    assert answers == pytest.approx(STRANGERS.burst + 4.75 * STRANGERS.per_second)
    assert not link.run_until(70)


def test_the_number_of_neighbours_is_limited_and_a_silent_one_makes_room(pair):
    a, _ = pair
    link = a.link

    def arrives(name):
        station = link.add(name, every(60))
        station.step()
        link.now += 0.05
        a.hear(station.address, proof_for(a, station))
        return station.address in a.kernel.channels

    assert [arrives(f"n{i}") for i in range(MAX_NEIGHBOURS + 1)].index(False) == MAX_NEIGHBOURS
    assert a.rejected == {"too_many_neighbours": 1}
    link.now += SILENT_SECONDS
    assert arrives("late")
    assert link["n0"].address not in a.kernel.channels


def test_the_largest_proof_fits_a_frame():
    offer = AssociationOffer(3, bytes(16), 2**53, Position(2**53, 2**53, 2**53), bytes(32))
    proof = Proof(bytes(24), bytes(6), (offer,) * 4, (bytes(16),) * 4)
    signed = envelope.sign(Authority.create().new_router("n" * 63), proof)
    assert len(pack(Kind.PROOF, signed)) < 1000 < wire.MAX_FRAME_BYTES


def test_no_key_is_on_the_air_or_in_a_repr():
    link = joined("ab")
    air = b"".join(event.frame for _, event in link.captured)
    assert not any(secret in air for secret in [*link.used_keys, key(0).material])
    assert repr(wire.Cipher(b"key", b"salt")) == "Cipher()"


def derived(material):
    secret = LinkSecret(material, bytes(16))
    cipher = secret.cipher(bytes(32), bytes(6), bytes(16))
    tag = secret.tag(bytes(24), b"certificate", bytes(6), bytes(16))
    return [each.hex() for each in (cipher.key, cipher.salt, tag)]


def test_released_bytes_still_mean_the_same():
    """None may be edited: routers of different releases share a link."""
    snapshot = json.loads(SNAPSHOT.read_text())
    hello, challenge, proof = map(bytes.fromhex, snapshot["frames"])
    assert hello == HELLO
    signer, body = envelope.authenticate(Root(bytes.fromhex(snapshot["root"])), unpack(proof)[1])
    message = envelope.decode(body, Proof)
    assert msgpack.encode(message) == body
    assert challenge == pack(Kind.CHALLENGE, message.nonce)
    network = Root(bytes.fromhex(snapshot["root"])).network
    assert LinkSecret(key(0), network).made(signer.public_key, message.offers[0].label)
    assert derived(key(0)) == snapshot["derived"]
    assert derived(Key(BOOTSTRAP, b"old password")) == snapshot["derived from a password"]
