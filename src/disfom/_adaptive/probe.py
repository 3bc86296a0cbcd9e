"""A first stepsize from the curvature, for a caller who can evaluate one batch again."""

import math
from collections.abc import Callable

import numpy as np

from disfom._adaptive.stepsize import SHORTEST
from disfom._checks.types import Array

# A probe should change the gradient by a share in this range: above rounding, and still local.
_RANGE, _MOST_PROBES = (0.01, 0.5), 6


def norm(vector: Array) -> float:
    """The Euclidean one, with no overflow in the squares."""
    largest = float(np.abs(vector).max(initial=0))
    return largest * float(np.linalg.norm(vector / largest)) if 0 < largest < math.inf else largest


def inverse_curvature(
    x: Array, gradient: Array, project: Callable[[Array], Array], again: Callable[[Array], Array]
) -> float | None:
    """Along the projected gradient, or None if no probe shows it to be positive.

    `again` gives the same batch's gradient at another point.
    """
    stepsize = SHORTEST * (1 + norm(x)) / norm(gradient)
    for _ in range(_MOST_PROBES):
        with np.errstate(all="ignore"):
            point = x - stepsize * gradient
            if not np.isfinite(point).all():
                return None
            point = project(point)
            move, change = point - x, again(point) - gradient
        length, size = norm(move), norm(change)
        if length == 0:
            return None
        # Against the part of the gradient that the set lets x follow.
        share = size * stepsize / length
        if _RANGE[0] <= share <= _RANGE[1]:
            cosine = float(np.vdot(change / size, move / length))
            return cosine * length / size if cosine > 0 else None
        stepsize *= (
            min(max(0.1 / share, 1e-3), 1e3) if 0 < share < math.inf else 1e-3 if share else 100
        )
    return None
