"""Feldman's verifiable sharing, summed over several dealers so that nobody knows the result.

For a fresh key, every dealer shares a random secret and the service key is their sum (Pedersen's
key generation). To reshare, t old cores each share their own share, and the sum is weighted so that
it interpolates the same key (Desmedt and Jajodia). A proof of possession stops a dealer from
choosing its contribution to cancel the others'.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from . import bls
from .errors import BadDeal, Invalid
from .shamir import ORDER, Polynomial, Share, lagrange_weights


@dataclass(frozen=True)
class Contribution:
    """The part of a deal that may be published."""

    commitments: tuple[bytes, ...]
    proof: bytes


def deal(
    context: bytes, dealer: int, threshold: int, members: int, old_share: Share | None
) -> tuple[Contribution, list[Share]]:
    """Share `old_share`, or a random secret. Each piece must reach its member sealed."""
    polynomial = Polynomial.random(threshold, old_share.value if old_share else None)
    commitments = tuple(bls.public_key(each) for each in polynomial.coefficients)
    statement = _statement(context, dealer, commitments)
    proof = bls.sign(polynomial.coefficients[0], statement, bls.POSSESSION_TAG)
    pieces = [polynomial.share(index) for index in range(1, members + 1)]
    return Contribution(commitments, proof), pieces


def assemble_commitments(
    context: bytes,
    contributions: Mapping[int, Contribution],
    threshold: int,
    old_commitments: Sequence[bytes] | None,
) -> tuple[bytes, ...]:
    """Check each dealer's public part, and give the commitments of the new sharing."""
    for dealer, contribution in contributions.items():
        _check(context, dealer, contribution, threshold, old_commitments)
    weights = _weights(contributions, reshare=old_commitments is not None)
    columns = zip(*(each.commitments for each in contributions.values()), strict=True)
    return tuple(bls.weighted_sum(column, list(weights.values())) for column in columns)


def assemble_share(pieces: Mapping[int, Share], *, reshare: bool) -> Share:
    """One member's new share, from the piece of each dealer. Each must pass `matches` first."""
    (index,) = {piece.index for piece in pieces.values()}
    weights = _weights(pieces, reshare=reshare)
    return Share(index, sum(weights[each] * pieces[each].value for each in pieces) % ORDER)


def matches(share: Share, commitments: Sequence[bytes]) -> bool:
    return bls.public_key(share.value) == bls.share_key(commitments, share.index)


def _check(
    context: bytes,
    dealer: int,
    contribution: Contribution,
    threshold: int,
    old_commitments: Sequence[bytes] | None,
) -> None:
    commitments = contribution.commitments
    if len(commitments) != threshold:
        raise BadDeal(dealer, f"it made {len(commitments)} commitments, not {threshold}")
    try:
        for commitment in commitments:
            bls.check_public_key(commitment)
    except Invalid:
        raise BadDeal(dealer, "a commitment is not a point of the group") from None
    statement = _statement(context, dealer, commitments)
    if not bls.verify(commitments[0], statement, contribution.proof, bls.POSSESSION_TAG):
        raise BadDeal(dealer, "its proof of possession is wrong")
    if old_commitments and commitments[0] != bls.share_key(old_commitments, dealer):
        raise BadDeal(dealer, "it dealt something other than its share")


def _weights(dealers: Collection[int], *, reshare: bool) -> dict[int, int]:
    return lagrange_weights(dealers) if reshare else dict.fromkeys(dealers, 1)


def _statement(context: bytes, dealer: int, commitments: Sequence[bytes]) -> bytes:
    return context + dealer.to_bytes(2) + b"".join(commitments)
