"""Decides when a run has met its tolerance, at little cost beside the steps."""

import math

import numpy as np

from disfom._checks.errors import SolverError
from disfom._checks.types import Array
from disfom._optimize.estimators import Oracle
from disfom._optimize.norms import distance, largest
from disfom._optimize.objective import Objective
from disfom._optimize.steps import descend
from disfom._sets.base import projection_of

# After a costly check, the next waits for this many iterations, or this share of a longer run.
_WAIT, _WAITING_SHARE = 10, 0.1


class Tolerance:
    """Tests the iterates of one run against `tol`, and holds the residual of the one that met it.

    With exact gradients, and a set that the kernels project onto, it tests each iterate. Otherwise
    a test costs a full gradient or a polyhedron's projection, so the tests are spaced.

    `tol` is absolute, unless the gradient's terms are smaller than 1 at the start. It is then
    relative to them, since a small f would otherwise meet it anywhere. A step that solves, and has
    no `tol`, goes on to the last bit, and must reach half of the digits.
    """

    def __init__(
        self, tol: float | None, oracle: Oracle, x0: Array, is_exact: bool, solves: bool
    ) -> None:
        self.residual: float | None = None
        self._oracle, self._objective = oracle, oracle.objective
        half_digits = math.sqrt(eps := float(np.finfo(x0.dtype).eps))
        self.tol = half_digits if tol is None and solves else tol
        self.target = self._aim = 0.0
        if self.tol is not None:
            self._objective.require("full_gradient", "FullBatch" if tol is None else "tol")
            scale = largest(self._objective.gradient(x0).astype(np.float64, copy=False))
            scale = min(1, largest(self._objective.term_sizes(x0))) if scale < 1 else 1
            self._aim = (eps if tol is None else tol) * scale
            # A tol that the user has already scaled with f may put that aim below rounding.
            self.target = min(self.tol, max(self.tol, half_digits) * scale)
        self._is_cheap = is_exact and projection_of(x0, self._objective.region).A is None
        self._due_iteration = self._due_samples = 0.0
        self._last_test = 0, math.inf  # This is its iteration and its estimate.

    def is_met(self, k: int, x: Array) -> bool:
        """Whether a test is due after k iterations, and `x` passes it."""
        is_due = k >= self._due_iteration and self._oracle.n_samples >= self._due_samples
        if self.tol is None or not is_due:
            return False
        estimate = _estimated_residual(self._objective, x)
        is_near = estimate <= self._aim
        if is_near and (residual := self._objective.residual(x)) <= self._aim:
            self.residual = residual
            return True
        if is_near or not self._is_cheap:
            self._due_iteration = k + self._wait(k, estimate, self._aim)
            self._due_samples = self._oracle.n_samples + self._oracle.full_batch_size
        return False

    def _wait(self, k: int, estimate: float, tol: float) -> float:
        """Returns the iterations until the next test, fewer if the rate so far meets tol sooner."""
        (then, earlier), self._last_test = self._last_test, (k, estimate)
        wait = max(_WAIT, _WAITING_SHARE * k)
        if 0 < tol < estimate < earlier < math.inf:
            return min(wait, (k - then) * math.log(estimate / tol) / math.log(earlier / estimate))
        return wait


def _estimated_residual(objective: Objective, x: Array) -> float:
    """Returns the length of a proximal gradient step from `x`, divided by its stepsize.

    The residual itself may need several projections, and this needs only one. On a box it is
    never above the residual. On any set, once the step stays on the face of `x`, it is the size of
    one subgradient there. So the residual is then met whenever this is.
    """
    gradient = objective.gradient(x).astype(np.float64, copy=False)
    if not math.isfinite(slope := largest(gradient)):
        return math.inf
    # A step as long as x loses no more to rounding than the gradient has lost.
    stepsize = (largest(x) or 1.0) / (slope or 1.0)
    try:
        return distance(objective.prox(descend(x, gradient, stepsize), stepsize), x) / stepsize
    except (ArithmeticError, SolverError):  # The residual itself must then decide.
        return 0.0
