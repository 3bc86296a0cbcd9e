"""From a bracket around the threshold to each coordinate's move, and the face that it lies on."""

import math
from typing import NamedTuple

from disfom._array.backend import Backend
from disfom._array.ramps import Ramps, Search
from disfom._checks.types import AnyArray, Namespace
from disfom._problem.record import Problem


class Moves(NamedTuple):
    size: AnyArray  # of each coordinate that is moving
    moving: AnyArray
    full: AnyArray  # at the end of its ramp; None without heights
    at_vertex: AnyArray  # True if no coordinate is moving
    unmet: AnyArray  # what the moves fall short of the target by, at a vertex
    released: AnyArray  # the further move that would meet it, for the derivative; 0 if not asked


def clip(xp: Namespace, x: AnyArray, p: Problem) -> AnyArray:
    """Clips x to the box. A coordinate at a bound takes its derivative from the bound alone."""
    if p.lower is None:
        return x
    return xp.where(x <= p.lower, p.lower, xp.where(x >= p.upper, p.upper, x))


def speeds_of(backend: Backend, p: Problem) -> tuple[AnyArray, AnyArray]:
    """The ramps' speeds, and the unit of the metric in which they are measured.

    A ramp's top and height are lengths over its speed. A unit midway between the metric's ends
    keeps both in range. It is raised if the data are so large that a top would overflow.
    """
    if p.metric is None:
        return p.weights, 1.0
    xp, w = backend.xp, p.weights
    start = clip(xp, xp.zeros_like(p.v) + p.or_default("center"), p)
    spans = xp.where(p.v > -math.inf, xp.abs(p.v - start), 0.0)
    spans = backend.constant(spans if p.total is None else spans + p.total)
    spans = spans if w is None else spans / xp.where(w > 0, w, 1.0)
    stiffest, softest, span = backend.maxima(p.metric, -p.metric, spans)
    # This keeps each top 256 times under the largest float, so that their differences are finite.
    least = stiffest * xp.clip(span * (64 * float(xp.finfo(span.dtype).tiny)), None, 1.0)
    unit = xp.maximum(xp.sqrt(stiffest) * xp.sqrt(-softest), least)
    return unit / p.metric if w is None else w * (unit / p.metric), unit


def find_moves(
    backend: Backend,
    search: Search,
    ramps: Ramps,
    floor: AnyArray,
    *,
    releases: bool,
    ties_move: AnyArray = None,
) -> Moves:
    """`releases` asks for the derivative at a vertex. In the vectors that `ties_move` marks, a
    coordinate whose top is the threshold counts as moving."""
    xp, zero = backend.xp, backend.xp.zeros_like(ramps.target)

    def from_pivot(ramps: Ramps, floor: AnyArray) -> tuple[Ramps, AnyArray]:
        """The ramps and the floor, measured from the upper end of a bracket."""
        fixed = Ramps(*[None if part is None else backend.constant(part) for part in ramps])
        pivot, lo = search(backend, fixed, floor)
        pivot = xp.nan_to_num(pivot, nan=0.0, posinf=0.0, neginf=0.0)
        target = ramps.target if ramps.scale is None else ramps.target + ramps.rate * pivot
        # If a compiler fuses a multiplication into this subtraction, what is left at the pivot is
        # that product's rounding, which among large values would swamp the target.
        tops = ramps.tops - pivot
        tops = tops - backend.constant(xp.where(ramps.tops == pivot, tops, zero))
        floor = None if floor is None else floor - pivot
        return ramps._replace(tops=tops, target=target, lo=lo - pivot), floor

    ramps, floor = from_pivot(ramps, floor)
    if ramps.heights is not None:
        # A ramp that is narrower than the spacing of the floats at its top is a mere step to the
        # first search. Measured from that search's pivot it is not, but a far top may overflow.
        tops = xp.clip(ramps.tops, None, xp.finfo(zero.dtype).max)
        ramps, floor = from_pivot(ramps._replace(tops=tops), floor)
    tops = ramps.tops

    # Now the pivot is 0. A coordinate that is just there moves only if there is a remainder. A
    # compiler may compute its top again, and round it otherwise than the search did. So we look at
    # the coordinates in the middle of the bracket, where rounding decides nothing.
    below = ramps.remainder(*backend.sums(ramps.terms(xp))) > 0
    middle = xp.where(below, ramps.lo / 2, zero)
    ties_move = below if ties_move is None else below | ties_move
    moving = (tops > middle) | (tops == xp.where(ties_move, zero, math.inf))
    full, chosen = None, None
    if ramps.heights is not None:
        bottoms = tops - ramps.heights
        full = moving & ((bottoms > middle) | (tops >= ramps.heights))
        moving = moving ^ full
    if releases and backend.has_gradients:
        if full is None:
            chosen = backend.first_largest(tops) & (tops > -math.inf)
        else:
            chosen, full = _next_to_move(backend, ramps, bottoms, moving, full, middle)
    rises = xp.where(moving, tops, zero)
    done = ramps.moves(rises if full is None else xp.where(full, ramps.heights, rises))

    # Divide by the largest speed that is moving, so that the slope does not overflow.
    shares, rate = ramps.moves(backend.cast(moving, tops.dtype)), ramps.rate
    if ramps.speeds is not None:
        (unit,) = backend.maxima(shares)
        unit = xp.where(unit > 0, unit, 1.0)
        shares, rate = shares / unit, None if rate is None else rate / unit
    value, slope = backend.sums(ramps.weighted(done), ramps.weighted(shares))
    remainder, at_vertex = ramps.remainder(value), slope == 0
    stiffness = slope if ramps.scale is None else ramps.scale * slope + rate
    size = done + shares * (remainder / (stiffness + at_vertex))
    unmet = xp.where(at_vertex, remainder, zero)
    released = zero if chosen is None else xp.where(chosen, unmet, zero)
    if chosen is not None and ramps.weights is not None:
        released = released / xp.where(chosen & at_vertex, ramps.weights, 1.0)
    return Moves(size, moving, full, at_vertex, unmet, released)


def _next_to_move(
    backend: Backend,
    ramps: Ramps,
    bottoms: AnyArray,
    moving: AnyArray,
    full: AnyArray,
    threshold: AnyArray,
) -> tuple[AnyArray, AnyArray]:
    """The one coordinate that counts as free at a vertex, and which ones are then full.

    There the threshold has a range, which holds the pivot 0. We take its nearer end. To free two
    tied coordinates would give a derivative in v, in which the answer is constant.
    """
    xp, tops = backend.xp, ramps.tops
    ends, has_room, can_move = xp.where(full, bottoms, tops), ramps.heights > 0, tops > -math.inf
    # A ramp with no height is chosen last, since it has room only if its bound moves too.
    nearness = xp.where(has_room, -xp.abs(ends), -xp.finfo(tops.dtype).max)
    nearness = xp.where(moving, math.inf, xp.where(can_move, nearness, tops))
    chosen = backend.first_largest(nearness) & can_move
    (threshold,) = backend.sums(xp.where(chosen, xp.where(moving, threshold, ends), 0.0))
    return chosen, (has_room & full) | (~(has_room | moving) & (tops > threshold))
