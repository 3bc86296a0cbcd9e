"""From one vector's model to its checked answer."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from disfom._base.checks import Array
from disfom._base.errors import InfeasibleError, SolverError
from disfom._subproblem.penalties import NONE, RADIUS, SQUARED
from disfom._subproblem.polyhedral import start
from disfom._subproblem.polyhedral.emptiness import Inequalities, widest_gap
from disfom._subproblem.polyhedral.kinks import kinks_of
from disfom._subproblem.polyhedral.model import EPS, ROUNDING, Model, largest
from disfom._subproblem.polyhedral.newton import Outcome, Point, ascend, point_at

# Two errors of up to this share of the size of the data make up the promised 1e-7.
_ACCURACY = 5e-8
# A coordinate within this share of its rounding level from a center or a bound belongs there.
_SNAP = 256 * EPS
# An answer this many times larger than the rows' bounds could hide a gap in its own rounding.
_DWARFS = 1e3
# A point within this share of the data from the center may belong at the center.
_STILL = 1e-5
# A tenth of the slack of `contains`.
_NEARLY = 1e-11
# Each projection shrinks a miss by ten orders of magnitude or more; this spans float64.
_PROJECTIONS = 32
# With this many columns for each row, Newton's method needs no start.
_WIDE = 20
# The steps allowed from y = 0, and then from each estimate by the QP.
_MOST_STEPS = (300, 12, 30, 30, 60, 120, 400)


class Membership(NamedTuple):
    """The set's own test, in the caller's dtype, and its slack for the rows."""

    holds: Callable[[Array], bool]
    slack: float


def solve_one(model: Model, inside: Membership) -> tuple[Array, Outcome]:
    """The answer, and the run that gave its multipliers."""
    x, found = _attempt(model, inside)
    bounds = np.concatenate([model.floor, model.ceiling])
    if x is None or largest(x) > _DWARFS * largest(bounds[np.isfinite(bounds)]):
        gap, size = widest_gap(model)
        _refuse_gap(model, inside, gap, size)
        if x is None and gap > 0:  # the rows touch, give or take rounding
            margin = min(2 * gap, (gap + inside.slack * size) / 2) * model.rows.sizes
            widened = model._replace(floor=model.floor - margin, ceiling=model.ceiling + margin)
            x, found = _attempt(widened, inside)
    if x is None:
        raise SolverError(
            "the subproblem on constraint did not converge to the promised accuracy: the "
            "polyhedron is too ill-conditioned or too badly scaled"
        )
    return x, found


def _refuse_gap(model: Model, inside: Membership, gap: float, size: float) -> None:
    if gap > inside.slack * size:
        raise InfeasibleError(
            "the feasible set is empty: constraint's rows have no common point"
            + (" within radius of center" if model.radius < math.inf else "")
        )


def _attempt(model: Model, inside: Membership) -> tuple[Array | None, Outcome]:
    found = _optimise(model, inside)
    if found.converged:
        x = _feasible_near(model, found.point, inside)
        if x is not None and largest(x - found.point.relaxed.x) <= _ACCURACY * _size(
            model, found.point
        ):
            return x, found
    return None, found


class _Stillness:
    """Tells whether Case 1's answer is its center, as it is at a stationary point.

    There the kernel's Jacobian shows next to nothing. But if the projection is the center, then so
    is the answer, and the projection has no such trouble.
    """

    def __init__(self, model: Model, inside: Membership) -> None:
        self._model, self._inside = model, inside
        self._center = np.zeros(1) if model.center is None else model.center
        self._open = model.penalty is SQUARED and model.parameter > 0
        self.projection: Outcome | None = None

    def is_proven(self, point: Point) -> bool:
        """Looks once, when `point` first comes near the center."""
        if self._open and self._distance(point) <= _STILL * _size(self._model, point):
            self._open = False
            found = _optimise(self._model._replace(penalty=NONE), self._inside)
            if found.converged and self._distance(found.point) <= _SNAP * max(
                found.point.level, _size(self._model, found.point)
            ):
                self.projection = found
        return self.projection is not None

    def _distance(self, point: Point) -> float:
        return largest(point.relaxed.x - self._center)


def _optimise(model: Model, inside: Membership) -> Outcome:
    """Newton's method, with a new start from the QP whenever it takes long."""
    best = last = point_at(model, np.zeros(model.floor.size))
    count, length = model.rows.A.shape
    easy = (
        model.rows.mostly_nonzero or length >= _WIDE * count or best.error <= ROUNDING * best.level
    )
    stillness, steps = _Stillness(model, inside), 0
    for run in range(not easy, len(_MOST_STEPS)):
        y, iterations = start.estimate(model, best) if run else (None, 0)
        point = last if y is None else point_at(model, y)
        found = ascend(model, point, _MOST_STEPS[run], stillness.is_proven)
        steps += iterations + found.steps
        if stillness.projection is not None:
            return stillness.projection._replace(steps=steps + stillness.projection.steps)
        converged = found.converged or (run > 2 and _agree(model, best, found.point))
        if converged and _survives_rounding(model, found.point):
            return found._replace(steps=steps, converged=True)
        _refuse_gap(model, inside, *Inequalities(model).gap_from(found.last))
        if found.converged and run > 1:  # to multipliers so large that no start can help
            break
        best, last = best if found.converged else found.point, found.last
    return found._replace(steps=steps, converged=False)


def _agree(model: Model, one: Point, other: Point) -> bool:
    """Whether two runs have come to one answer, but for coordinates that are all but at rest.

    A long chain of rows can make a tail of ever smaller moves, with an order that takes hundreds of
    steps to settle and hardly shows in x.
    """
    size = _size(model, other)
    apart = largest(one.relaxed.x - other.relaxed.x)
    return other.error <= _NEARLY * size and apart <= _ACCURACY / 10 * size


def _size(model: Model, point: Point) -> float:
    """That of the data, less the entries of v whose coordinates rest firmly at a bound."""
    x = point.relaxed.x
    counts = (model.lower < x) & (x < model.upper)
    counts |= np.abs(point.shifted - x) <= point.level + _ACCURACY * np.abs(model.v)
    return largest(model.v[counts], 0 if model.center is None else model.center, x)


def _survives_rounding(model: Model, point: Point) -> bool:
    """Rounding in v + Aᵀy moves the answer as a change in v would, except where a bound holds."""
    noise = EPS * (model.rows.transposed_magnitudes @ point.travel)
    allowed = _ACCURACY * np.maximum(_size(model, point), np.abs(model.v))
    if (noise <= allowed).all():
        return True
    margin = kinks_of(model, point.shifted, point.relaxed, point.face).margin
    return bool((noise <= allowed + margin).all())


def _feasible_near(model: Model, point: Point, inside: Membership) -> Array | None:
    """The answer carries rounding of the size of v, and the set may be far smaller than that."""
    nearest = model if model.penalty is RADIUS else model._replace(penalty=NONE)
    for _ in range(_PROJECTIONS):
        x = point.relaxed.x
        for candidate in (*_tidied(model, point, inside.slack), x):
            if inside.holds(candidate):
                return candidate
        lower, upper = (np.where(point.face.free, bound, x) for bound in (model.lower, model.upper))
        pinned = nearest._replace(v=x, lower=lower, upper=upper)
        found = ascend(pinned, point_at(pinned, np.zeros(model.floor.size)), _MOST_STEPS[1])
        if not (found.converged and found.steps and _survives_rounding(pinned, found.point)):
            found = _optimise(nearest._replace(v=x), inside)
        if not found.converged or not found.steps:
            break
        point = found.point
    return None


def _tidied(model: Model, point: Point, slack: float) -> Iterator[Array]:
    """x with what is within rounding of a bound, a center or 0 put there, if no row lets go."""
    x = point.relaxed.x
    centers = [model.into_box(c) for c in (None, model.ball_center, model.center)]
    for level in dict.fromkeys([max(_size(model, point), point.level), point.level]):
        snapped = x
        for target in (*centers[:2], model.lower, model.upper, centers[2]):
            snapped = np.where(
                point.face.free & (np.abs(x - target) <= _SNAP * level), target, snapped
            )
        if (snapped == x).all():
            return
        misses = np.abs(
            model.rows.values(snapped) - np.where(point.y > 0, model.floor, model.ceiling)
        )
        if (misses <= slack * model.rows.sizes * largest(snapped))[point.y != 0].all():
            yield snapped
