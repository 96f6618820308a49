import hashlib
import itertools
import json

import pytest
from Crypto.Protocol import DH, HPKE
from Crypto.PublicKey import ECC
from py_ecc.bls.g2_primitives import pubkey_to_G1, signature_to_G2
from py_ecc.bls.hash_to_curve import hash_to_G1
from py_ecc.optimized_bls12_381 import G2, pairing

from meshkey.crypto import bls, dealing, sealing
from meshkey.crypto.errors import BadDeal, Invalid
from meshkey.crypto.shamir import Share
from support.public_data import public_data


def share_out(n, t, old=None, old_shares=()):
    dealers = {share.index: share for share in old_shares} or dict.fromkeys(range(1, n + 1))
    deals = {i: dealing.deal(b"test", i, t, n, share) for i, share in dealers.items()}
    public = {i: deal[0] for i, deal in deals.items()}
    commitments = dealing.assemble_commitments(b"test", public, t, old)
    pieces = [{i: deal[1][member] for i, deal in deals.items()} for member in range(n)]
    return commitments, [dealing.assemble_share(p, reshare=bool(old)) for p in pieces]


def signature(shares):
    return bls.combine({share.index: bls.sign(share.value, b"m") for share in shares})


@pytest.mark.parametrize(("n", "t"), [(3, 2), (5, 3), (7, 4)])
def test_every_quorum_gives_one_signature_and_fewer_give_none(n, t):
    commitments, shares = share_out(n, t)
    (only,) = {signature(each) for each in itertools.combinations(shares, t)}
    assert bls.verify(commitments[0], b"m", only)
    for few in itertools.combinations(shares, t - 1):
        assert not bls.verify(commitments[0], b"m", signature(few))


@pytest.mark.parametrize(("n", "t"), [(1, 1), (5, 3), (7, 4)])
def test_resharing_keeps_the_service_key(n, t):
    old, old_shares = share_out(5, 3)
    new, shares = share_out(n, t, old, old_shares[1:4])
    assert new[0] == old[0]
    assert signature(shares[-t:]) == signature(old_shares[:3])


def test_a_piece_matches_only_its_own_commitments():
    (public, pieces), (other, _) = (dealing.deal(b"test", i, 2, 3, None) for i in (1, 2))
    assert all(dealing.matches(each, public.commitments) for each in pieces)
    assert not dealing.matches(pieces[0], other.commitments)
    assert not dealing.matches(Share(1, 7), public.commitments)


def test_a_dealer_must_reshare_its_own_share():
    old, shares = share_out(3, 2)
    with pytest.raises(BadDeal, match="other than its share") as caught:
        share_out(3, 2, old, [shares[0], Share(3, 7)])
    assert caught.value.dealer == 3


def test_a_deal_is_bound_to_its_ceremony():
    contribution, _ = dealing.deal(b"one", 1, 1, 1, None)
    with pytest.raises(BadDeal, match="proof of possession"):
        dealing.assemble_commitments(b"two", {1: contribution}, 1, None)


def test_the_verifier_accepts_drand():
    beacon = json.loads(public_data("drand-quicknet.json").read_text())
    key, signed = bytes.fromhex(beacon["public_key"]), bytes.fromhex(beacon["signature"])
    assert bls.verify(key, hashlib.sha256(beacon["round"].to_bytes(8)).digest(), signed)
    assert not bls.verify(key, hashlib.sha256(bytes(8)).digest(), signed)


def test_py_ecc_verifies_what_we_combine():
    commitments, shares = share_out(5, 3)
    point = hash_to_G1(b"m", bls.SIGNATURE_TAG, hashlib.sha256)
    ours = pairing(G2, pubkey_to_G1(signature(shares[2:])))
    assert ours == pairing(signature_to_G2(commitments[0]), point)


def test_pycryptodome_opens_what_we_seal():
    key = ECC.generate(curve="curve25519")
    public = key.public_key().export_key(format="raw")
    assert DH.import_x25519_public_key(public) == key.public_key()
    box = sealing.seal(public, b"secret", b"context")
    theirs = HPKE.new(
        receiver_key=key, aead_id=HPKE.AEAD.CHACHA20_POLY1305, enc=box[:32], info=b"context"
    )
    assert theirs.unseal(box[32:]) == b"secret"


def test_a_box_opens_only_in_its_context():
    recipient = sealing.Recipient()
    box = sealing.seal(recipient.public_key, b"secret", b"one")
    assert recipient.open(box, b"one") == b"secret"
    with pytest.raises(Invalid):
        recipient.open(box, b"two")
