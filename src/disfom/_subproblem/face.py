"""The piece of a piecewise linear answer that x lies on, for Newton's method and the layers."""

import math
from typing import Any, NamedTuple

import numpy as np

from disfom._base.checks import Array
from disfom._sets import Parts
from disfom._subproblem.penalties import RADIUS, SQUARED, Penalty


class Face(NamedTuple):
    """Each array has the shape of x."""

    free: Array  # off its bounds and kinks, so that it follows v
    centered: Array  # held at the center by the penalty, so that it follows the center
    signs: Array  # of x − center, times the weights
    ball_signs: Array | None  # likewise for an L1Ball, and 0 where it does not bind


def _norm_about(x: Array, center: Any, weights: Any, multiplier: Any) -> tuple[Array, Array]:
    """A norm's gradient, and its kinks. A center is one only where something holds x there."""
    signs = np.sign(x if center is None else x - center)
    kinks = (signs == 0) & (multiplier > 0)
    return (signs, kinks) if weights is None else (signs * weights, kinks & (weights > 0))


def face_of(x: Array, center: Any, weights: Any, parts: Parts, tau: Any, mu: Any) -> Face:
    """The multipliers, like the other arguments, broadcast against x."""
    lower, upper = parts.bounds()
    signs, centered = _norm_about(x, center, weights, tau)
    free = (lower < x) & (x < upper) & ~centered
    if parts.radius is None:
        return Face(free, centered, signs, None)
    ball_signs, kinks = _norm_about(x, parts.ball_center, parts.ball_weights, mu)
    return Face(free & ~kinks, centered, signs, ball_signs * (mu > 0))


def give(penalty: Penalty, parameter: float, tau: float) -> float:
    """How far ‖x − center‖₁ rises for each unit of tau, by the penalty's own condition."""
    if penalty is SQUARED and parameter > 0:
        return 1 / parameter
    return 0.0 if penalty is RADIUS and tau > 0 else math.inf
