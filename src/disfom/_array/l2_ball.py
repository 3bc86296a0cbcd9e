"""The projection onto a Euclidean ball: a closed form, or one root under a metric."""

import math

from disfom._array.backend import Backend
from disfom._array.rounding import add_no_further
from disfom._checks.types import AnyArray
from disfom._problem.record import Problem

# From within a factor of √2 below the root, Newton's method needs this many steps in float64.
_NEWTON_STEPS = 5
# Each differentiated step doubles the order up to which the derivatives are exact, and adds one.
_DIFFERENTIATED_STEPS = 3


def onto_l2_ball(backend: Backend, p: Problem) -> AnyArray:
    """Projects in units of the largest coordinate of v − center, so that no square overflows."""
    xp, center = backend.xp, p.or_default("l2_center")
    away = p.v - center
    (size,) = backend.maxima(backend.constant(xp.abs(away)))
    unit = xp.where(size > 0, size, 1.0)
    # If v is the center, take any direction, since it matters only for a radius of 0.
    direction = xp.where(size > 0, away / unit, 1.0)
    length = _length(backend, direction)
    inside = (length * size <= p.l2_radius) & (p.l2_radius > 0)
    radius = xp.where(inside, 0.0, p.l2_radius)
    if p.metric is not None:
        direction = _direction_in_metric(backend, direction, length, radius / unit, p.metric)
        length = _length(backend, direction)
    x = direction * (radius / length)
    if p.l2_center is not None:
        x = backend.with_value(center + x, add_no_further(xp, center, x))
    return xp.where(inside, p.v, x)


def _length(backend: Backend, array: AnyArray) -> AnyArray:
    return backend.xp.sqrt(backend.sums(backend.xp.square(array))[0])


def _direction_in_metric(
    backend: Backend, away: AnyArray, length: AnyArray, radius: AnyArray, metric: AnyArray
) -> AnyArray:
    """The vector metric·away/(metric·radius + force), at the force that gives it the length 1.

    The force is the ball's multiplier times its radius, which is finite at a radius of 0 too.
    """
    xp, info = backend.xp, backend.xp.finfo(away.dtype)
    metric = metric / backend.maxima(metric)[0]
    pull, stiffness = metric * away, metric * radius

    def newton(force: AnyArray, pull: AnyArray, stiffness: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Moré and Sorensen's step on 1/length, as the excess of the length and a factor on it."""
        squares = xp.square(pull / (stiffness + force))
        total, slope = backend.sums(squares, squares * (force / (stiffness + force)))
        return xp.sqrt(total) - 1, force * (total / slope)

    # A constant metric at either end of the range gives an end of the bracket.
    fixed = backend.constant(pull), backend.constant(stiffness)
    hi = backend.constant(xp.maximum(length - radius, float(info.eps) * length))
    lo = xp.clip(-backend.maxima(-metric)[0] * hi, float(info.tiny), None)
    for _ in range(math.ceil(math.log2(-2 * math.log2(info.tiny)))):
        middle = xp.sqrt(lo) * xp.sqrt(hi)
        is_below = _length(backend, fixed[0] / (fixed[1] + middle)) > 1
        lo, hi = xp.where(is_below, middle, lo), xp.where(is_below, hi, middle)
    force = lo
    for _ in range(_NEWTON_STEPS):
        excess, factor = newton(force, *fixed)
        force = xp.minimum(xp.maximum(force + excess * factor, lo), hi)
    for _ in range(_DIFFERENTIATED_STEPS if backend.has_gradients else 0):
        excess, factor = newton(force, pull, stiffness)
        force = force + backend.with_value(excess, xp.zeros_like(excess)) * factor
    return pull / (stiffness + force)
