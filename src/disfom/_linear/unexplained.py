"""Tells whether a linear model has left in its residuals what its columns could explain."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from disfom._checks.types import Array

# The rows that the test reads, and the steps of conjugate gradients that it takes.
ROWS, _STEPS = 2000, 20
# The gain must be this share of the squared residuals, and this many times its standard error.
_SHARE, _ERRORS = 0.2, 4


def unexplained_share(
    times: Callable[[Array], Array], transposed_times: Callable[[Array], Array], residuals: Array
) -> float:
    """The share of the squared residuals that a further fit removes, or 0 if it is not clear.

    The two functions multiply by the rows, which are in random order and have scaled columns. The
    fit is by conjugate gradients on half of them, and is judged on the other half. So it sees a
    direction of little curvature, and is not fooled by noise.
    """
    half, size = len(residuals) // 2, float(np.abs(residuals).max(initial=0))
    if half < _ERRORS**2 or not 0 < size < math.inf:
        return 0.0
    left, fitted = residuals / size, (np.arange(len(residuals)) < half)[:, None]
    before, best = np.square(left[half:]).sum(axis=1), 0.0
    direction: Any = 0.0
    last = math.inf
    for _ in range(_STEPS):
        gradient = transposed_times(left * fitted)
        square = float(np.vdot(gradient, gradient))
        direction = gradient + square / last * direction
        change = times(direction)
        curvature = float(np.vdot(change[:half], change[:half]))
        if not (0 < curvature < math.inf and square > 0):
            break
        left, last = left - square / curvature * change, square
        gains = before - np.square(left[half:]).sum(axis=1)
        if gains.mean() > max(
            _SHARE * before.mean(), _ERRORS * gains.std() / math.sqrt(gains.size)
        ):
            best = max(best, float(gains.mean() / before.mean()))
    return best
