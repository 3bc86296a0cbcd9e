"""Defines the step that solves a problem with exact gradients to the end."""

import math
from typing import NamedTuple

import numpy as np

from disfom._checks.types import Array
from disfom._optimize import standardised
from disfom._optimize.descent import Descent, first_share
from disfom._optimize.norms import distance, largest, same_direction
from disfom._optimize.steps import Run, Stalled, Step, Take, Uphill, descend

# These are limits on the stepsize times the curvature along a step. A step beyond the first climbs,
# and is refused. The next stepsize aims at the second, which leaves room for a steeper direction.
_MOST_CURVATURE, _AIMED_CURVATURE = 2.0, 0.75
# The stepsize grows by at most this factor in a step.
_GROWTH = 2.0
# No stepsize mends a wrong momentum, so it is dropped after this many halvings in one step.
_HALVINGS_WITH_MOMENTUM = 3
# A projection that sums many terms may be off by this many roundings.
_ROUNDINGS = 1024


class Accelerated(Step):
    """The proximal gradient step with Nesterov's momentum, for `minimize` with exact gradients.

    It has no settings. Its stepsize follows the curvature, with backtracking, and it restarts the
    momentum when that points uphill. It refuses a step that raises the value, which it estimates if
    the problem has no `value`. It evaluates the problem only at feasible points, and backs away
    from any where the value or the gradient is not finite.

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.Smooth(lambda x: sum((x - [4, 1]) ** 2) / 2, lambda x: x - [4, 1])
    >>> disfom.minimize(problem, [0.0, 0.0], step=Accelerated(), l1=2).x.round(6).tolist()
    [2.0, 0.0]
    """

    __module__ = "disfom"
    _fields = ()
    _takes_l1 = _solves = True
    _remedy = " step=Newton() takes any units, in up to 4,096 variables."

    def _start(self, run: Run) -> Take:
        return standardised.start(run, lambda own: _AcceleratedRun(own).take)


class _Point(NamedTuple):
    x: Array
    gradient: Array


def _curvature(start: _Point, end: _Point, stepsize: float) -> float:
    """Returns stepsize·⟨Δg, Δx⟩/‖Δx‖², or infinity if the gradient at the end is not finite.

    Unlike the usual test on values, this keeps its digits close to the optimum.
    """
    with np.errstate(all="ignore"):
        move, change = end.x - start.x, stepsize * (end.gradient - start.gradient)
        direction = move / (largest(move) or 1.0)
        curvature = float(np.vdot(change, direction) / (np.vdot(move, direction) or 1.0))
    return curvature if math.isfinite(curvature) else math.inf


class _AcceleratedRun:
    """Follows FISTA, by Beck and Teboulle (2009), with O'Donoghue and Candès's restarts (2015).

    FISTA steps from a point y beyond the last iterate. Here the gradient at y is extrapolated as y
    is, from those at the last two iterates. For a quadratic f that is exact. It saves one gradient
    in two, and f need not be defined at y, which may lie outside the set.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._eps = float(np.finfo(run.x0.dtype).eps)
        self._longest = float(np.finfo(run.x0.dtype).max)
        self._descent = Descent(run.objective, run.x0) if run.objective.has("value") else None
        self._ending = Stalled
        self._stepsize = self._curvature = 0.0
        self._previous = _Point(run.x0, run.x0)
        self._since_restart = 0

    def take(self, k: int, x: Array, gradient: Array) -> tuple[Array, float]:
        here, beyond_reach = _Point(x, gradient), _GROWTH**2 * self._stepsize
        if (new := self._backtrack(here, 0.0)) is None:
            # A search from a step in proportion to x suits any scale of f. It finds the first
            # stepsize, and a far longer one if the steps have vanished with one from a steep place.
            length = first_share(self._run.objective, x) * largest(x) or 1.0
            self._stepsize = min(length / (largest(gradient) or 1.0), self._longest)
            self._since_restart = 0
            if (new := self._backtrack(here, beyond_reach)) is None:
                raise self._ending
        stepsize, self._previous = self._stepsize, here
        # At a vertex every stepsize passes, and a longer one would only add to the rounding.
        has_moved = distance(new, x) > _ROUNDINGS * self._eps * stepsize * largest(gradient)
        growth = _GROWTH if has_moved else 1.0
        if growth * self._curvature > _AIMED_CURVATURE:
            growth = _AIMED_CURVATURE / self._curvature
        self._stepsize = min(stepsize * growth, self._longest)
        return new, stepsize

    def _backtrack(self, here: _Point, least: float) -> Array | None:
        """Halves the stepsize until a step is accepted, and returns where that ends.

        Returns None if rounding swallows the step, or the stepsize comes down to `least`.
        """
        halvings, rounding = 0, 2 * self._eps * largest(here.x)
        while self._stepsize > least:
            start = self._extrapolated(here)
            v = descend(start.x, start.gradient, self._stepsize)
            x = self._run.objective.prox(v, self._stepsize)
            if distance(x, here.x) <= rounding:
                if not self._since_restart:
                    break
                self._since_restart = 0
                continue
            end = _Point(x, self._run.estimates.again(x))
            self._curvature = _curvature(start, end, self._stepsize)
            is_too_long = self._curvature >= _MOST_CURVATURE
            if not is_too_long and self._descends(here, end, v):
                is_uphill = same_direction(start.x - x, x - here.x)
                self._since_restart = 0 if is_uphill else self._since_restart + 1
                return x
            self._ending = Stalled if is_too_long else Uphill
            if self._since_restart and (not is_too_long or halvings == _HALVINGS_WITH_MOMENTUM):
                self._since_restart = 0
            else:
                self._stepsize, halvings = self._stepsize / 2, halvings + 1
        return None

    def _extrapolated(self, here: _Point) -> _Point:
        if not self._since_restart:
            return here
        momentum = self._since_restart / (self._since_restart + 3)
        with np.errstate(over="raise", under="ignore"):
            pairs = zip(here, self._previous, strict=True)
            return _Point(*(now + momentum * (now - before) for now, before in pairs))

    def _descends(self, here: _Point, end: _Point, v: Array) -> bool:
        """Whether the value at `end`, the prox of `v`, is finite and no higher."""
        if self._descent is not None:
            return self._descent.admits(*here, self._run.objective.value(end.x))
        with np.errstate(all="ignore"):
            # The trapezoid rule gives f's change, and the prox bounds the penalty's. Along a very
            # short step that sum is mostly rounding.
            move = end.x - here.x
            slope = self._stepsize / 2 * (here.gradient + end.gradient) + (v - end.x)
            is_short = largest(move) <= self._eps**0.25 * largest(here.x)
            return is_short or same_direction(-slope, move)
