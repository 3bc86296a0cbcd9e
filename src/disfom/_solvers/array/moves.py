"""From a bracket around the threshold to each coordinate's move, and the face that it lies on."""

import math
from typing import NamedTuple

from disfom._checks.types import AnyArray
from disfom._solvers.array.backend import Backend
from disfom._solvers.array.ramps import Ramps, Search


class Moves(NamedTuple):
    size: AnyArray  # of each coordinate that is moving
    moving: AnyArray
    full: AnyArray  # at the end of its ramp; None without heights
    at_vertex: AnyArray  # True if no coordinate is moving
    unmet: AnyArray  # what the moves fall short of the target by, at a vertex
    released: AnyArray  # the further move that would meet it, for the derivative; 0 if not asked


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
    xp = backend.xp
    # A ramp that is narrower than the spacing of the floats at its top is invisible to the first
    # search. Measured from that search's pivot it is not.
    for _ in range(1 if ramps.heights is None else 2):
        fixed = Ramps(*[None if part is None else backend.constant(part) for part in ramps])
        pivot, lo = search(backend, fixed, floor)
        pivot = xp.where(xp.abs(pivot) < math.inf, pivot, 0.0)
        target = ramps.target if ramps.scale is None else ramps.target + ramps.rate * pivot
        # If a compiler fuses a multiplication into this subtraction, what is left at the pivot is
        # that product's rounding, which among large values would swamp the target.
        tops = ramps.tops - pivot
        tops = tops - backend.constant(xp.where(ramps.tops == pivot, tops, 0.0))
        ramps = ramps._replace(tops=tops, target=target)
        floor = None if floor is None else floor - pivot

    # Now the pivot is 0. A coordinate that is just there moves only if there is a remainder. A
    # compiler may compute its top again, and round it otherwise than the search did. So we look at
    # the coordinates in the middle of the bracket, where rounding decides nothing.
    (value,) = backend.sums(ramps.terms(xp, 0.0))
    below = backend.constant(ramps.excess(value, 0.0)) < 0
    middle = xp.where(below & (lo < pivot), (lo - pivot) / 2, 0.0)
    ties_move = below if ties_move is None else below | ties_move
    moving = (ramps.tops > middle) | ((ramps.tops == 0) & ties_move)
    full, chosen, released = None, None, 0.0
    if ramps.heights is not None:
        full = moving & ((ramps.tops - ramps.heights > middle) | (ramps.tops >= ramps.heights))
        moving = moving & ~full
    if releases and backend.has_gradients:
        chosen, full = _next_to_move(backend, ramps, moving, full, middle)
    done = xp.where(moving, ramps.tops, 0.0)
    done = done if full is None else xp.where(full, ramps.heights, done)

    # In units of the largest weight that is moving, so that their squares stay in range.
    shares, unit = xp.where(moving, xp.ones_like(done), 0.0), 1.0
    if ramps.weights is not None:
        (unit,) = backend.maxima(shares * ramps.weights)
        unit = xp.where(unit > 0, unit, 1.0)
        shares = shares * ramps.weights / unit
    value, slope = backend.sums(ramps.weighted(done), shares * shares)
    remainder = -ramps.excess(value, 0.0)
    stiffness = slope * unit
    if ramps.scale is not None:
        stiffness = ramps.scale * stiffness + ramps.rate / unit
    size = done if ramps.weights is None else ramps.weights * done
    size = size + shares * (remainder / xp.where(slope > 0, stiffness, 1.0))
    unmet = xp.where(slope > 0, 0.0, remainder)
    if chosen is not None:
        released = xp.where(chosen, unmet, 0.0)
        if ramps.weights is not None:
            released = released / xp.where(chosen & (slope == 0), ramps.weights, 1.0)
    return Moves(size, moving, full, slope == 0, unmet, released)


def _next_to_move(
    backend: Backend, ramps: Ramps, moving: AnyArray, full: AnyArray, threshold: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The one coordinate that counts as free at a vertex, and which ones are then full.

    There the threshold has a range, which holds the pivot 0. We take its nearer end. To free two
    tied coordinates would give a derivative in v, in which the answer is constant.
    """
    xp, tops, heights = backend.xp, backend.constant(ramps.tops), ramps.heights
    if heights is None:
        return backend.first_largest(tops) & (tops > -math.inf), None
    # A ramp with no height is chosen last, since it has room only if its bound moves too.
    heights = backend.constant(heights)
    ends, has_room = xp.where(full, tops - heights, tops), heights > 0
    nearness = xp.where(has_room, -xp.abs(ends), -xp.finfo(tops.dtype).max)
    nearness = xp.where(moving, math.inf, xp.where(tops > -math.inf, nearness, tops))
    chosen = backend.first_largest(nearness) & (tops > -math.inf)
    (threshold,) = backend.sums(xp.where(chosen, xp.where(moving, threshold, ends), 0.0))
    return chosen, (has_room & full) | (~has_room & ~moving & (tops > threshold))
