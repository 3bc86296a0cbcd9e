"""Keeps a stream learnable while some of its columns drift, as when it is sorted by one.

Within one call such a column is nearly constant, so it and the intercept explain the same error.
The intercept is never thresholded, and would take that error before the column could pass.
"""

from typing import NamedTuple

import numpy as np

from disfom._checks.types import Array

# A column drifts if its mean in a call is this many standard errors from its mean so far, which
# chance does to a few columns in 10⁸.
STANDARD_ERRORS = 6
# The shift must also be this many standard deviations, which is a heuristic. Under a smaller one
# the spread within the call teaches the slope.
_LEAST_SHIFT = 0.25
# The squared shifts add to the curvature, and are damped to at most this. It is the squared shift
# of a column that rises at a steady rate.
_MOST_CURVATURE = 3


class Drift(NamedTuple):
    """The shares of a batch's mean error that reach the slopes and the intercepts."""

    slopes: float = 1.0
    intercepts: float = 1.0


def measure_drift(
    means: Array, variances: Array, is_centered: Array, weights: Array, total: float
) -> Drift:
    """Judges a call by the means of its scaled columns, and by its rows' weights.

    `variances` are those of the scaled columns in all rows so far, which weigh `total`.
    """
    rows = 1 / np.square(weights / weights.sum()).sum()
    # Bernstein's term keeps a few entries of a rare column, each of a size near 1, from counting.
    clear = rows * means**2 > STANDARD_ERRORS**2 * (variances + np.abs(means) / 3)
    # A column that is too rare to be centred is judged by the size of its entries.
    squares = means[clear] ** 2 / np.where(is_centered[clear], variances[clear], 1)
    squares = squares[squares > _LEAST_SHIFT**2]
    if not squares.size:
        return Drift()
    # An intercept is the mean score of all rows so far, so this call has at most its share in it.
    # One column can take its place wholly, but of several, most may never pass the threshold.
    intercepts = weights.sum() / total * (1 - 1 / squares.size)
    return Drift(min(_MOST_CURVATURE / squares.sum(), 1.0), intercepts)
