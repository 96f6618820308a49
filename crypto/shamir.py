"""Shamir sharing over the scalar field of BLS12-381.

A secret is the value at 0 of a random polynomial with t coefficients, and share i is its value at
i, counted from 1. There is no function here that recovers the secret: shares are only ever
interpolated in the exponent (`bls.combine`) or into other shares (`dealing.assemble_share`).
"""

import secrets
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Self

from .errors import Invalid

ORDER = 0x73EDA753299D7D483339D80809A1D80553BDA402FFFE5BFEFFFFFFFF00000001
SCALAR_BYTES = 32


@dataclass(frozen=True)
class Share:
    """The value of a secret polynomial at `index`."""

    index: int
    value: int = field(repr=False)

    def to_bytes(self) -> bytes:
        return self.value.to_bytes(SCALAR_BYTES)

    @classmethod
    def from_bytes(cls, index: int, data: bytes) -> Self:
        value = int.from_bytes(data)
        if len(data) != SCALAR_BYTES or value >= ORDER:
            raise Invalid("not a share")
        return cls(index, value)


@dataclass(frozen=True)
class Polynomial:
    coefficients: tuple[int, ...] = field(repr=False)

    @classmethod
    def random(cls, threshold: int, secret: int | None = None) -> Self:
        """A sharing of `secret`, or of a random one, that takes `threshold` shares to open."""
        coefficients = [1 + secrets.randbelow(ORDER - 1) for _ in range(threshold)]
        if secret is not None:
            coefficients[0] = secret
        return cls(tuple(coefficients))

    def share(self, index: int) -> Share:
        if not 0 < index < ORDER:
            raise ValueError("shares are counted from 1: the value at 0 is the secret")
        value = 0
        for coefficient in reversed(self.coefficients):
            value = (value * index + coefficient) % ORDER
        return Share(index, value)


def lagrange_weights(indices: Collection[int]) -> dict[int, int]:
    """The weights that turn a polynomial's values at `indices` into its value at 0."""
    weights = {}
    for index in indices:
        numerator = denominator = 1
        for other in indices:
            if other != index:
                numerator *= other
                denominator *= other - index
        weights[index] = numerator * pow(denominator, -1, ORDER) % ORDER
    return weights
