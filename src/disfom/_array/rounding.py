"""Rounds toward a ball's center, so that a limit on the moves also holds for the stored answer."""

import math
from typing import Any

import numpy as np

from disfom._array.backend import Backend
from disfom._checks.types import AnyArray, Namespace
from disfom._problem.record import WITH_L1_NORM, Problem, fields_of
from disfom._prox import SLACK_IN_EPS

_FLOAT32_EPS, _FLOAT32_TINY = 2.0**-23, 2.0**-126
# For the radius of each kind of ball: the field of its center, and all the ball's fields.
_BALLS = {
    "parameter": ("center", WITH_L1_NORM),
    "ball_radius": ("ball_center", fields_of("L1Ball")),
    "l2_radius": ("l2_center", fields_of("L2Ball")),
}
_BESIDE_A_BALL = fields_of("Box") | {"v", "labels", "metric"}


def default_slack(dtype: object, xp: Namespace = np) -> float:
    """The share of their size by which a point and a set, or two sets, may miss each other."""
    return SLACK_IN_EPS * float(xp.finfo(dtype).eps)


def add_no_further(xp: Namespace, start: AnyArray, move: AnyArray) -> AnyArray:
    """The sum, rounded toward `start`, as in csrc/vector/vector.h.

    To reach a number's neighbour, it subtracts just over half an epsilon of that number.
    """
    eps = float(xp.finfo(move.dtype).eps)
    # Without this choice, XLA would cancel a constant `start` out of x − start.
    x = xp.where(move == 0, start, start + move)
    back = xp.sign(move) * xp.abs(x) * (eps / 2 * (1 + eps))
    return xp.where(xp.abs(x - start) > xp.abs(move), x - back, x)


def center_of_budget(p: Problem) -> AnyArray:
    """The center of the problem's ball if that stands alone or in a box, and otherwise None."""
    for radius, (center, own) in _BALLS.items():
        is_ball = radius in p.fields and (radius != "parameter" or p.operator.is_limit)
        if is_ball and all(name in own or name in _BESIDE_A_BALL for name in p.fields):
            return p.or_default(center)
    return None


def narrowed(backend: Backend, x: AnyArray, center: AnyArray, info: Any) -> AnyArray:
    """Of the two numbers around x in a narrower dtype, the one that is nearer to `center`.

    `info` is that dtype's `finfo`. x and the result are float32, because a compiler may skip a cast
    that is followed by its inverse.
    """
    xp, eps, tiny = backend.xp, float(info.eps), float(info.tiny)

    def nearest(a: AnyArray) -> AnyArray:
        """Veltkamp's splitting. Its products are exact, so a fused multiply-add changes nothing."""
        factor = eps / _FLOAT32_EPS
        unit = xp.where(xp.abs(a) > 1, 0.5 / factor, xp.ones_like(a))
        spread = a * unit + a * unit * factor
        normal = (spread - (spread - a * unit)) / unit
        if tiny == _FLOAT32_TINY:  # Compilers flush subnormal float32 to zero.
            return normal
        return xp.where(xp.abs(a) < tiny, xp.round(a / (eps * tiny)) * (eps * tiny), normal)

    value = backend.constant(x)
    first = nearest(value)
    # This is between 5/8 and 5/4 of the gap to either neighbour.
    gap = xp.clip(xp.abs(first), tiny, math.inf) * (0.625 * eps)
    second = nearest(first + xp.sign(value - first) * gap)
    is_nearer = xp.abs(second - center) < xp.abs(first - center)
    return backend.with_value(x, xp.where(is_nearer, second, first))
