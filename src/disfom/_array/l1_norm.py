"""What the array forms share whose threshold depends on the norm ‖x − center‖₁."""

import math
from collections.abc import Callable
from typing import NamedTuple

from disfom._array.backend import Backend
from disfom._array.moves import Moves, clip, speeds_of
from disfom._array.ramps import Ramps, Search
from disfom._array.rounding import add_no_further
from disfom._checks.types import AnyArray
from disfom._problem.record import Problem

# Data within this factor of overflow are scaled down by it, so that any sum of them is finite.
_HEADROOM = 2.0**40


class Norm(NamedTuple):
    """The norm as a function of the threshold, with all lengths multiplied by `unit`."""

    ramps: Ramps  # They have no target yet.
    base: AnyArray  # The norm before any coordinate moves.
    whole: AnyArray  # The norm at a threshold of 0.
    rounding: AnyArray  # The size of the numbers whose rounding affects `base`.
    unit: AnyArray
    metric_unit: AnyArray


class Outcome(NamedTuple):
    """The moves, and three masks of the vectors."""

    moves: Moves
    is_nearest: AnyArray  # The answer is the point of the box that is nearest to v.
    is_loose: AnyArray  # The derivative is that point's too.
    is_empty: AnyArray = None


def solve(
    spend: Callable[[Backend, Search, AnyArray, Norm], Outcome],
    backend: Backend,
    search: Search,
    p: Problem,
) -> tuple[AnyArray, AnyArray]:
    """Moves from the center, or from the point of the box that is nearest to it, towards v.

    `spend` is the operator's own part, which finds the moves for its parameter.
    """
    xp, info, w = backend.xp, backend.xp.finfo(p.v.dtype), p.weights
    start = center = xp.zeros_like(p.parameter) if p.center is None else p.center
    if p.lower is not None:
        under, over = center < p.lower, center > p.upper
        start = xp.where(under, p.lower, xp.where(over, p.upper, center))
    nearest, (speeds, metric_unit) = clip(xp, p.v, p), speeds_of(backend, p)
    (size,) = backend.maxima(backend.constant(xp.maximum(xp.abs(p.v), xp.abs(start))))
    one = xp.ones_like(size)
    unit = xp.where(size > info.max / _HEADROOM, 1 / _HEADROOM, one)

    def lengths(a: AnyArray, b: AnyArray) -> AnyArray:
        """The terms of the norm of a − b."""
        gaps = xp.abs(a * unit - b * unit)
        return gaps if w is None else w * gaps

    def per_speed(a: AnyArray, otherwise: float) -> AnyArray:
        if speeds is None:
            return a
        return xp.where(speeds > 0, a / xp.where(speeds > 0, speeds, 1.0), otherwise)

    offset = p.v * unit - start * unit
    down = offset < 0 if p.lower is None else (offset < 0) | (p.v <= p.lower)
    sign = xp.where(down, -one, one)
    # Only `base` is differentiated. Where one of its terms is 0, `start` is the center itself.
    whole, base, rounding = backend.sums(
        lengths(nearest, center),
        lengths(start + xp.zeros_like(p.v), center),
        xp.where(start != center, lengths(start + xp.zeros_like(p.v), 0 * one), 0.0),
    )
    tops, heights = per_speed(sign * offset, -math.inf), None
    if p.lower is not None:
        end = xp.where(down, p.lower, p.upper)
        heights = per_speed(sign * (end * unit - start * unit), 0.0)
        # If v and the center lie beyond the same bound, the coordinate never moves.
        tops = xp.where((down & under) | (~down & over), -math.inf, tops)

    ramps = Ramps(tops, heights, speeds, w, None)
    m, is_nearest, is_loose, empty = spend(
        backend, search, p.parameter, Norm(ramps, base, whole, rounding, unit, metric_unit)
    )
    move, rest = sign * m.size, start if m.full is None else xp.where(m.full, end, start)
    # Under a limit, rounding must not carry a coordinate further than its move.
    is_exact = not p.operator.is_limit or (p.center is None and p.lower is None)
    x = (start * unit + move if is_exact else add_no_further(xp, start * unit, move)) / unit
    x = xp.where(m.moving & (m.size > 0), clip(xp, x, p), rest)
    x = xp.where(is_nearest if w is None else is_nearest | (w == 0), nearest, x)
    if backend.has_gradients:
        on_face = (rest * unit + sign * xp.where(m.moving, m.size, m.released)) / unit
        is_loose = is_loose if w is None else is_loose | (w == 0)
        x = backend.with_value(xp.where(is_loose, nearest, on_face), x)
    return x, empty
