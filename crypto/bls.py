"""Threshold BLS on BLS12-381: signatures in G1, public keys in G2, as in drand's quicknet.

A partial is an ordinary signature under a share, so making one needs no coordination, and any t of
them interpolate to the one signature of the service key. Points cross this module's border
compressed, and are checked on the way in.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import TypeVar

from py_arkworks_bls12381 import GT, G1Point, G2Point, Scalar

from .errors import Invalid
from .shamir import ORDER, lagrange_weights

SIGNATURE_TAG = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_NUL_"
POSSESSION_TAG = b"BLS_POP_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_"
SIGNATURE_BYTES = 48
PUBLIC_KEY_BYTES = 96

Point = TypeVar("Point", G1Point, G2Point)


def public_key(secret: int) -> bytes:
    return (G2Point() * Scalar(secret)).to_compressed_bytes()


def sign(secret: int, message: bytes, tag: bytes = SIGNATURE_TAG) -> bytes:
    """Not constant-time: sign a message once and keep the result."""
    return (G1Point.hash_to_curve(message, tag) * Scalar(secret)).to_compressed_bytes()


def verify(key: bytes, message: bytes, signature: bytes, tag: bytes = SIGNATURE_TAG) -> bool:
    try:
        g1s = [_point(G1Point, signature), -G1Point.hash_to_curve(message, tag)]
        return GT.pairing_check(g1s, [G2Point(), _key_point(key)])
    except Invalid:
        return False


def combine(partials: Mapping[int, bytes]) -> bytes:
    """Interpolate partials, by share index. Too few, or a wrong one, give a wrong signature.

    The partials are not checked for their subgroup here, since `verify` checks the result.
    """
    try:
        points = [G1Point.from_compressed_bytes_unchecked(each) for each in partials.values()]
    except ValueError:
        raise Invalid("a partial is not a point of the curve") from None
    weights = [Scalar(weight) for weight in lagrange_weights(partials).values()]
    return G1Point.multiexp_unchecked(points, weights).to_compressed_bytes()


def weighted_sum(keys: Sequence[bytes], weights: Sequence[int]) -> bytes:
    """The public key of the same weighted sum of the secrets behind `keys`."""
    points = [_key_point(key) for key in keys]
    scalars = [Scalar(weight % ORDER) for weight in weights]
    return G2Point.multiexp_unchecked(points, scalars).to_compressed_bytes()


def share_key(commitments: Sequence[bytes], index: int) -> bytes:
    """The public key of share `index`, from the public keys of the polynomial's coefficients."""
    return weighted_sum(commitments, [index**power for power in range(len(commitments))])


def check_public_key(key: bytes) -> None:
    _key_point(key)


@lru_cache(maxsize=256)
def _key_point(data: bytes) -> G2Point:
    return _point(G2Point, data)


def _point(group: type[Point], data: bytes) -> Point:
    try:
        point = group.from_compressed_bytes(data)
    except ValueError:
        raise Invalid("not a point of the group") from None
    # Keys are derived from a signature's bytes, so a point must have one spelling only.
    if point == group.identity() or point.to_compressed_bytes() != data:
        raise Invalid("not a point of the group")
    return point
