"""Finds each column's offset and unit, from moments that follow the stream."""

from typing import NamedTuple

import numpy as np

from disfom._checks.types import Array

# A column whose spread is this share of its mean is constant, but for rounding. It is some 4,500
# times float64's eps, which leaves room for the rounding of long sums.
_CONSTANT_SPREAD = 1e-12
# A column that is nonzero this often is in nearly every batch, so to centre it costs nothing. The
# mean of a rarer one is under a quarter of its spread.
_COMMON_SHARE = 0.05


class Moments(NamedTuple):
    """The moments of each column's nonzero entries. A row without the column changes nothing."""

    filled: Array  # their weight
    mean: Array
    squares: Array  # the weighted sum of their squared deviations

    def merged(self, other: "Moments") -> "Moments":
        """Returns the moments of both samples, by the formula of Chan, Golub and LeVeque (1979)."""
        filled, apart = self.filled + other.filled, other.mean - self.mean
        share = _ratio(other.filled, filled)
        squares = self.squares + other.squares + apart * apart * share * self.filled
        return Moments(filled, self.mean + share * apart, squares)

    def scales(self, weight: float, centered: bool) -> tuple[Array, Array]:
        """Returns the offsets and the factors, given the weight of all rows.

        A factor is the root of the share that is nonzero over the standard deviation. So a rare
        indicator keeps a size near 1, and is not blown up into the loudest noise of all. A constant
        has the factor 0.
        """
        share = self.filled / weight
        share[share > 1 - _CONSTANT_SPREAD] = 1
        common = (share >= _COMMON_SHARE) & centered
        offset = share * self.mean * common
        square = _ratio(self.squares, self.filled) + self.mean**2 * (1 - share * common)
        return offset, _ratio(1.0, np.sqrt(square) * (square > (_CONSTANT_SPREAD * offset) ** 2))


def _ratio(a: Array | float, b: Array) -> Array:
    result: Array = np.divide(a, b, out=np.zeros(b.shape), where=b > 0)
    return result


def dense_moments(block: Array, weights: Array) -> Moments:
    present = block != 0
    filled = weights @ present
    mean = _ratio(weights @ block, filled)
    return Moments(filled, mean, weights @ np.square((block - mean) * present))
