"""Defines the proximal Newton step, and its search along a line."""

import math

import numpy as np

from disfom._checks import checks
from disfom._checks.errors import SolverError
from disfom._checks.types import Array
from disfom._optimize import standardised
from disfom._optimize.descent import ROUNDINGS, Descent
from disfom._optimize.models import BFGS, Model
from disfom._optimize.objective import Objective
from disfom._optimize.steps import Run, Stalled, Step, Take, Uphill
from disfom._optimize.subproblem import Subproblem

# A step must gain this share of what its slope promises. This is the usual constant of Armijo.
_ARMIJO = 1e-4
# A refused step shrinks to where its slope would vanish, but to a share in this range.
_LEAST_SHARE, _MOST_SHARE = 0.1, 0.5
# No new model improves on a residual that is this share of its terms. The rounding of a float32 x
# is no such limit, since a far better point may lie along a narrow valley.
_LAST_BITS = ROUNDINGS * math.ulp(1)


class Newton(Step):
    """The proximal Newton step, for `minimize` with exact gradients.

    It has no settings. It minimises a quadratic model of f, with `l1` and on the set, by the active
    set of `prox.quadratic`, and backtracks until the value falls. On a `LinearModel` with a convex
    loss the model has the exact Hessian, so a squared loss takes one step. Otherwise it has a BFGS
    estimate, which suits up to a few hundred variables. The variables may be in any units. It
    evaluates the problem only at feasible points, and backs away from any that is not finite.

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.LinearModel([[2003], [2005], [2007]], [1, 2, 3], loss="squared")
    >>> disfom.minimize(problem, problem.x0, step=Newton()).nit
    1
    """

    __module__ = "disfom"
    _fields = ()
    _takes_l1 = _solves = True

    def _start(self, run: Run) -> Take:
        if (risk := run.objective.risk) and risk.loss.is_convex:
            return self._start_on(run, risk.model(Subproblem(run.objective, run.x0)))
        return standardised.start(run, lambda own: self._start_on(own, BFGS(own.objective, own.x0)))

    def _start_on(self, run: Run, model: Model) -> Take:
        newton, other = NewtonRun(run.objective, run.x0, model), None

        def take(k: int, x: Array, gradient: Array) -> tuple[Array, float]:
            nonlocal other
            try:
                if other is None:
                    return newton.next(x)
            except BeyondLimits as error:
                other = self._beyond_limits(run._replace(x0=x), error)
            return other(k, x, gradient)

        return take

    def _beyond_limits(self, run: Run, error: Exception) -> Take:
        """Returns the step for the rest of a run that `Newton` cannot go on with."""
        raise ValueError(f"Newton cannot go on, since {error}; use Accelerated") from None


class BeyondLimits(ValueError):
    """The subproblem is too large or too ill-conditioned for the active set."""


class NewtonRun:
    """Follows the proximal Newton method of Lee, Sun and Saunders (2014).

    A model's minimiser is a step d away, and has the curvature dᵀHd. That bounds the objective's
    slope along d, penalty and set included, and keeps its digits where the slope itself would not.
    """

    def __init__(self, objective: Objective, x0: Array, model: Model) -> None:
        self._objective, self._model = objective, model
        self._eps = float(np.finfo(x0.dtype).eps)
        self._descent = Descent(objective, x0) if objective.has("value") else None
        self._least_curvature, self._idle_steps = math.inf, 0
        self._has_gained = self._is_done = False
        self._ending = Stalled

    def next(self, x: Array) -> tuple[Array, float]:
        """Returns the next iterate, and its share of the whole step.

        Close to the optimum the steps are rounding, and neither gain nor get shorter.
        """
        objective, model = self._objective, self._model
        gradient = objective.gradient(x).astype(np.float64, copy=False)
        attempt = 0
        while not self._is_done:
            if attempt == 1 and not objective.residual(x, _LAST_BITS * objective.term_sizes(x)):
                raise Stalled
            if self._idle_steps > model.patience:
                self._is_done = not model.restart(self._has_gained)
                self._least_curvature, self._idle_steps, self._has_gained = math.inf, 0, False
            elif taken := self._step(x, gradient):
                return taken
            attempt += 1
        raise self._ending

    def _step(self, x: Array, gradient: Array) -> tuple[Array, float] | None:
        """Tries the model's step. The model learns from it even if it is refused."""
        try:
            target, curvature = self._model.minimiser(x.astype(np.float64), gradient)
        except (ValueError, SolverError) as error:
            raise BeyondLimits(str(error).partition(";")[0]) from None
        if not math.isfinite(curvature):
            raise OverflowError
        with np.errstate(all="ignore"):
            found = self._search(x, gradient, target, curvature)
            new, share, gained = found or (self._rounded(x, target), 0.0, False)
            self._model.update(new.astype(np.float64) - x, self._objective.gradient(new) - gradient)
        self._idle_steps += 1
        if gained or (found and curvature < self._least_curvature / 2):
            self._least_curvature, self._idle_steps = curvature, 0
        self._has_gained |= gained
        value = self._descent.lowest if self._descent else 0.0
        self._is_done = self._model.is_last(share, curvature, value)
        return found and (new, share)

    def _rounded(self, x: Array, point: Array) -> Array:
        """Returns the point in the dtype of `x`, or `x` itself if only last bits differ."""
        new = checks.rounded(np.asarray(point), x.dtype)
        return x if (np.abs(new - x) <= self._eps * np.abs(x)).all() else new

    def _search(
        self, x: Array, gradient: Array, target: Array, curvature: float
    ) -> tuple[Array, float, bool] | None:
        """Backtracks from `target`. Returns the point, its share, and whether it clearly gained."""
        share, whole, objective = 1.0, target - x, self._objective
        while True:
            if (new := self._rounded(x, target if share == 1 else x + share * whole)) is x:
                return None
            # By the trapezoid rule, the objective falls if its slope grows by under twice dᵀHd.
            growth = float(np.vdot(objective.gradient(new) - gradient, whole))
            is_downhill = -math.inf < growth <= 2 * (1 - _ARMIJO) * curvature
            if self._descent is None:
                if is_downhill:
                    return new, share, bool((np.abs(new - x) > self._eps**0.5 * np.abs(x)).any())
            else:
                value = objective.value(new)
                gain = self._descent.lowest - value - self._descent.rounding(x, gradient)
                is_enough = gain > _ARMIJO * share * curvature and math.isfinite(growth)
                if (is_enough or is_downhill) and self._descent.admits(x, gradient, value):
                    return new, share, gain > 0
            self._ending = Uphill if is_downhill else Stalled
            flat_at = curvature / growth if growth > 0 else _MOST_SHARE
            share *= min(max(flat_at, _LEAST_SHARE), _MOST_SHARE)
