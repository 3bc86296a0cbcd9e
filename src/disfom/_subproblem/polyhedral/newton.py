"""Newton's method on the dual.

For any multipliers y of the rows, the kernel at v + Aᵀy meets every optimality condition but those
of the rows. What is left of those, the defect, is the gradient of a concave, piecewise quadratic
function of y. Each step maximises a damped quadratic model of that function with every yᵢ kept on
its side of zero, and then searches along the line, so the function rises from any start. A defect
that is down to rounding proves the answer.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from disfom._base.checks import Array
from disfom._subproblem.face import Face, face_of, give
from disfom._subproblem.polyhedral.hessian import Hessian
from disfom._subproblem.polyhedral.kinks import kinks_of
from disfom._subproblem.polyhedral.model import EPS, ROUNDING, Model, Relaxed, largest

# Dependent rows can leave a defect that no step removes. It may be this share of the data, once
# this many steps have failed to halve it.
_STALLED, _PATIENCE = 1e-13, 3
# A line search ends where the slope is down to this share, and is not yet negative.
_FLAT = 0.05
_MOST_PROBES = 80


class Point(NamedTuple):
    y: Array
    travel: Array  # the sum of the steps' magnitudes, which bounds the rounding in `shifted`
    shifted: Array  # v + Aᵀy, updated step by step so that each step's rounding is its own size
    relaxed: Relaxed
    face: Face
    defect: Array
    level: float  # the size of the numbers whose rounding reaches x
    error: float  # the largest defect, for each unit of its row's size


class Outcome(NamedTuple):
    point: Point
    steps: int
    converged: bool
    last: Point  # the highest on the dual, where `point` has the least defect


def _point(model: Model, y: Array, travel: Array, shifted: Array, relaxed: Relaxed) -> Point:
    x, rows = relaxed.x, model.rows
    face = face_of(x, model.center, model.weights, model.parts, relaxed.tau, relaxed.mu)
    values = rows.values(x)
    defect = np.where(y == 0, model.nearest(values), np.where(y > 0, model.floor, model.ceiling))
    defect -= values
    following = np.abs(shifted[face.free])
    level = largest(x, following)
    sizes = np.maximum(rows.sizes, 1)
    if rows.simplex and level > 0:  # its sum is held to a tighter slack than a polyhedron's rows
        sizes[-1] = max(x.sum(), following.sum(), level) / level / rows.divisors[-1]
    return Point(y, travel, shifted, relaxed, face, defect, level, largest(defect / sizes))


def point_at(model: Model, y: Array) -> Point:
    shifted = model.v + model.rows.transposed @ y
    if not np.isfinite(shifted).all():
        y, shifted = np.zeros(y.size), model.v
    return _point(model, y, np.abs(y), shifted, model.relaxed(shifted))


def _sides(model: Model, point: Point) -> Array:
    """The sign that each multiplier must keep; 0 for an equality."""
    sides: Array = np.sign(np.where(point.y != 0, point.y, point.defect))
    sides[model.floor == model.ceiling] = 0
    return sides


def _direction(model: Model, point: Point, sides: Array, blur: float, damping: float) -> Array:
    """A step on which the quadratic model rises, and no multiplier changes its sign."""
    working = (sides != 0) | (model.floor == model.ceiling)
    softness = give(model.penalty, model.parameter, point.relaxed.tau)
    kinks = kinks_of(model, point.shifted, point.relaxed, point.face)
    hessian = Hessian(model.rows, working, kinks, softness, blur, damping)
    # In units of the defect, so that no product overflows.
    unit = largest(point.defect)
    y, defect, sides = point.y[working] / unit, point.defect[working] / unit, sides[working]
    step, moving = np.zeros(y.size), np.ones(y.size, bool)
    candidates: list[Array] = []
    while moving.any():
        step[moving] = 0
        right = defect - hessian @ step if step.any() else defect
        step[moving] = hessian.solve(moving, right[moving])
        crossing = moving & (sides * (y + step) < 0)
        if not crossing.any():
            break
        if (crossing & (y == 0)).any():
            crossing &= y == 0
        elif not candidates:
            # Stopping at the first zero is sure to gain. Holding all that cross may gain more.
            reach = np.where(crossing, -y / step, 1)
            candidates.append(np.where(reach == reach.min(), -y, step * reach.min()))
        step[crossing] = -y[crossing]
        moving &= ~crossing
    if candidates:
        step = max(step, *candidates, key=lambda s: s @ (defect - hessian @ s / 2))
    direction = np.zeros(working.size)
    direction[working] = np.where(step == -y, -point.y[working], step * unit)
    return direction


def _line_search(model: Model, point: Point, sides: Array, direction: Array) -> tuple[Point, float]:
    """The point near the summit along `direction`, and its distance in whole steps."""
    shift = model.rows.transposed @ direction
    unit = largest(direction)
    first = float((direction / unit) @ point.defect)
    if not (0 < first < math.inf and math.isfinite(largest(shift))):
        return point, 0.0
    to_zero = np.where(sides * direction < 0, -point.y / direction, math.inf)
    # Beyond this, rounding would leave nothing of the data.
    end = min(to_zero.min(), max(largest(model.v, point.level, point.defect) / EPS / unit, 1))
    # Along dependent rows the slope is mere rounding, and never falls. To follow it would leave
    # huge multipliers that cancel.
    if first <= EPS * point.level * float(np.abs(direction / unit) @ model.rows.sizes):
        end = min(end, 1)
    pace = shift / unit

    short, long, length = (0.0, 1.0), None, min(1.0, end)
    reached = 0.0, point.shifted, point.relaxed
    for probe in range(_MOST_PROBES):
        shifted = point.shifted + length * shift
        relaxed = model.relaxed(shifted)
        slope = 1 - float(pace @ (relaxed.x - point.relaxed.x)) / first
        if slope >= (-_FLAT / 100 if probe == 0 else 0):
            reached = length, shifted, relaxed
            if slope <= _FLAT or length == end:
                break
            short = length, slope
        else:
            long = length, slope
        if long is None:
            length = min(length * (1 / (1 - slope) if slope < 0.9 else 10.0 * 2**probe), end)
        elif long[0] - short[0] <= ROUNDING * long[0]:
            reached = length, shifted, relaxed
            break
        elif probe % 3 == 2:
            length = math.sqrt(short[0]) * math.sqrt(long[0]) or long[0] / 10
        else:
            share = (short[1] - _FLAT / 5) / (short[1] - long[1])
            length = short[0] + share * (long[0] - short[0])
    length, shifted, relaxed = reached
    y = np.where(to_zero <= length, 0, point.y + length * direction)
    return _point(model, y, point.travel + np.abs(y - point.y), shifted, relaxed), length


def ascend(
    model: Model, point: Point, most_steps: int, leave: Callable[[Point], bool] = lambda _: False
) -> Outcome:
    """Steps from `point` until the defect is down to rounding, or until `leave` says so."""
    best, settled, waited, boldness = point, False, 0, 1.0
    for step in range(most_steps + 1):
        if leave(point):
            return Outcome(point, step, False, point)
        size = largest(model.v[point.face.free], point.relaxed.x)
        if point.error <= ROUNDING * max(point.level, EPS * size):
            return Outcome(point, step, True, point)
        waited = 0 if point.error <= best.error / 2 else waited + 1
        settles = point.error <= _STALLED * max(point.level, size)
        if (settles, -point.error) > (settled, -best.error):
            best, settled = point, settles
        if step == most_steps or (settled and waited > _PATIENCE):
            break
        sides = _sides(model, point)
        blur = point.error / boldness
        damping = blur / max(point.level, size, point.error)
        try:
            point, length = _line_search(
                model, point, sides, _direction(model, point, sides, blur, damping)
            )
        except np.linalg.LinAlgError:
            length = 0.0
        boldness *= 4 * min(length, 100) if length >= 0.5 else 0.25 if length < 0.1 else 1
        boldness = min(max(boldness, 1e-6), 1e15)
    return Outcome(best, step, settled, point)
