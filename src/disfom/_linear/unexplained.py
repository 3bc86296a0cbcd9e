"""Tells whether a linear model has left in its residuals what its columns could explain."""

import math
from collections.abc import Callable

import numpy as np

from disfom._checks.types import Array
from disfom._linear.model import LossDerivative, ScaledModel
from disfom._linear.table import Table

# The test reads this many rows and takes this many steps, which bounds its cost on any data.
TESTED_ROWS, _CG_STEPS = 2000, 20
# The gain must be this share of the squared residuals, and this many times its standard error.
# The share is a heuristic. A normal variable exceeds 4 standard errors 3 times in 100,000.
_LEAST_GAIN, _STANDARD_ERRORS = 0.2, 4
# What is left unexplained matters only if it is this share of the target's own variation. The value
# is a heuristic.
_MATERIAL = 0.05


def unfitted_share(
    model: ScaledModel,
    table: Table,
    derivative: LossDerivative,
    weights: Array,
    rng: np.random.Generator,
) -> float:
    """Returns `unexplained_share` of a whole fit, or 0 if it is too small to matter."""
    rows = rng.permutation(np.flatnonzero(weights))[:TESTED_ROWS]
    block, roots = table.read(rows), np.sqrt(weights[rows, None] / weights.max())
    scores = model.scores(block)
    left = roots * derivative(scores, rows)
    without_slopes = roots * derivative(np.zeros_like(scores) + model.intercepts[0], rows)
    share = unexplained_share(
        lambda x: roots * block.times(x), lambda y: block.transposed_times(roots * y), left
    )
    matters = share * np.vdot(left, left) > _MATERIAL * np.vdot(without_slopes, without_slopes)
    return share if matters else 0.0


def unexplained_share(
    times: Callable[[Array], Array], transposed_times: Callable[[Array], Array], residuals: Array
) -> float:
    """Returns the share of the squared residuals that a further fit clearly removes, or 0.

    The two functions multiply by the rows, which are in random order and have scaled columns. The
    fit is by CGLS, the conjugate gradients for least squares of Hestenes and Stiefel (1952). It
    runs on half of the rows, and is judged on the other half. So it sees a direction of little
    curvature, and is not fooled by noise.
    """
    half, size = len(residuals) // 2, float(np.abs(residuals).max(initial=0))
    if half < _STANDARD_ERRORS**2 or not 0 < size < math.inf:
        return 0.0
    left, fitted = residuals / size, (np.arange(len(residuals)) < half)[:, None]
    before, best = np.square(left[half:]).sum(axis=1), 0.0
    direction: Array | float = 0.0
    last = math.inf
    for _ in range(_CG_STEPS):
        gradient = transposed_times(left * fitted)
        square = float(np.vdot(gradient, gradient))
        direction = np.asarray(gradient + square / last * direction)
        change = times(direction)
        curvature = float(np.vdot(change[:half], change[:half]))
        # In exact arithmetic this equals `square`. Once the fit has converged, both are rounding,
        # and only this one gives a step that cannot raise the residuals.
        slope = float(np.vdot(change[:half], left[:half]))
        if not (0 < curvature < math.inf and square > 0 and slope > 0):
            break
        left, last = left - slope / curvature * change, square
        gains = before - np.square(left[half:]).sum(axis=1)
        if gains.mean() > max(
            _LEAST_GAIN * before.mean(), _STANDARD_ERRORS * gains.std() / math.sqrt(gains.size)
        ):
            best = max(best, float(gains.mean() / before.mean()))
    return best
