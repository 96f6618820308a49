import random

import pytest

from meshkey.crypto import bls
from meshkey.crypto.identity import Authority
from meshkey.protocol.errors import Reason, Refused
from meshkey.protocol.trust import read_manifest
from meshkey.protocol.wire import envelope
from meshkey.protocol.wire.manifest import (
    Core,
    Generation,
    Manifest,
    Peer,
    Schedule,
    SignedManifest,
)
from meshkey.protocol.wire.messages import Inbound, Request

AUTHORITY = Authority.create()
ROUTER = AUTHORITY.new_router("roof")
REQUEST = Request(bytes(32), 1, None)
GENERATION = Generation(1, bls.public_key(7), Schedule(10, 4), 0, 5, 1)
CORE = Core(Peer("roof", "127.0.0.1", 8883), ROUTER.public_key)
MANIFEST = Manifest(1, (CORE,), (GENERATION.service_key,), (GENERATION,))


def refusal(payload):
    with pytest.raises(Refused) as caught:
        envelope.read(AUTHORITY.root, payload, Inbound)
    return caught.value.reason


def test_a_message_names_its_signer():
    sender, message = envelope.read(AUTHORITY.root, envelope.sign(ROUTER, REQUEST), Inbound)
    assert (sender.name, message) == ("roof", REQUEST)


def test_refusals_name_their_reason():
    stranger = Authority.create().new_router("roof")
    assert refusal(envelope.sign(stranger, REQUEST)) == Reason.CERTIFICATE
    assert refusal(bytes(64_001)) == Reason.OVERSIZED
    assert refusal(b"\x91\x02") == Reason.FORMAT
    assert refusal(b"\x92\x01" + b"\x91" * 60_000) == Reason.MALFORMED


def test_every_altered_byte_and_random_bytes_are_refused():
    payload = envelope.sign(ROUTER, REQUEST)
    rng = random.Random(1)
    altered = [
        payload[:i] + bytes([byte ^ rng.randrange(1, 256)]) + payload[i + 1 :]
        for i, byte in enumerate(payload)
    ]
    noise = [rng.randbytes(size) for size in range(300)]
    assert {Reason.CERTIFICATE, Reason.SIGNATURE} <= {refusal(each) for each in altered + noise}


def test_only_the_operator_signs_manifests():
    signed = SignedManifest.sign(AUTHORITY.operator(), MANIFEST)
    assert read_manifest(AUTHORITY.root, signed.payload).body == MANIFEST
    with pytest.raises(Refused) as caught:
        read_manifest(AUTHORITY.root, SignedManifest.sign(ROUTER, MANIFEST).payload)
    assert caught.value.reason == Reason.NOT_OPERATOR


def test_the_next_session_opens_shortly_before_it_starts():
    assert GENERATION.open_slots(24) == [(1, 1)]
    assert GENERATION.open_slots(25) == [(1, 1), (1, 2)]
    assert GENERATION.open_slots(45) == [(1, 2)]
