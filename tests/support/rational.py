"""Rational arithmetic for expected values."""

import bisect
from fractions import Fraction

import numpy as np

FAR = Fraction(10) ** 60


def exact(values):
    clipped = np.clip(np.asarray(values, float), -1e60, 1e60)
    return np.array([Fraction(a) for a in clipped.ravel()], object).reshape(clipped.shape)[()]


def clip(a, lower, upper):
    return np.minimum(np.maximum(a, lower), upper)


def soft(v, center, reach):
    return clip(center, v - reach, v + reach)


def root(falling, knots):
    """Of a piecewise linear function. It is the first knot if the function starts at or below 0."""
    knots = sorted(set(knots))
    i = bisect.bisect_left(knots, True, key=lambda t: falling(t) <= 0)
    if i == 0:
        return knots[0]
    lo, hi = knots[i - 1 : i + 1]
    return lo + (hi - lo) * falling(lo) / (falling(lo) - falling(hi))


def assert_near(x, expected, size):
    limit = 32 * np.finfo(x.dtype).eps * float(size) + np.finfo(x.dtype).smallest_subnormal
    assert float(np.abs(exact(x) - expected).max()) <= limit
