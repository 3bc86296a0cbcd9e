"""Defines what a run minimises: the problem's f, plus an ℓ1 penalty, on a set."""

import math
import warnings
from typing import Any

import numpy as np

from disfom import prox
from disfom._checks import checks
from disfom._checks.errors import ConvergenceWarning, SolverError
from disfom._checks.types import Array
from disfom._optimize.stationarity import residual
from disfom._sets import ConvexSet


class Objective:
    """Evaluates f(x) + Σ l1ᵢ|xᵢ|, as far as the problem has the methods for that."""

    def __init__(self, problem: Any, region: ConvexSet | None, l1: Array | None) -> None:
        self.problem, self.region, self.l1 = problem, region, l1
        # A ready problem may share work between its two methods. A user may have replaced one.
        self._is_joint = "_value_and_gradient" in vars(type(problem)) and not (
            vars(problem).keys() & {"value", "full_gradient"}
        )
        # The step, the estimator and the test for stopping all ask at the same point, so the
        # answers at the latest one are kept.
        self._x: Array | None = None
        self._answers: dict[str, Array] = {}

    def has(self, method: str) -> bool:
        return callable(getattr(self.problem, method, None))

    def require(self, method: str, needed_by: str) -> None:
        if not self.has(method):
            kind = type(self.problem).__name__
            message = f"{needed_by} needs the problem's {method}(x), but a {kind} has none"
            hint = "; pass disfom.problems.Smooth(value, gradient)"
            raise TypeError(message + hint if callable(self.problem) else message)

    def uneven_sizes(self) -> Array | None:
        """Returns how strongly each coordinate acts on a ready problem, if they differ widely."""
        sizes = getattr(self.problem, "_uneven_sizes", None)
        return sizes() if sizes and self._is_joint else None

    def penalty(self, x: Array) -> float:
        if self.l1 is None:
            return 0.0
        with np.errstate(over="ignore"):
            return float(np.sum(self.l1 * np.abs(x)))

    def value(self, x: Array) -> float:
        """Returns f(x) with the penalty."""
        value = self._answer("value", x)
        if value.size != 1:
            raise ValueError(f"the problem's value must be one number, but has shape {value.shape}")
        return float(value.item()) + self.penalty(x)

    def gradient(self, x: Array) -> Array:
        """Returns ∇f(x), which must not be written to."""
        return self._answer("full_gradient", x)

    def prox(
        self, v: Array, stepsize: float, out: Array | None = None, metric: Array | None = None
    ) -> Array:
        """Returns the feasible z that minimises ½‖z − v‖² + stepsize·Σ l1ᵢ|zᵢ|. It may be `v`.

        The norm is that of the diagonal `metric`, if there is one.
        """
        if self.l1 is None:
            return (
                v if self.region is None else prox.project(v, self.region, metric=metric, out=out)
            )
        if self.l1.ndim:
            return prox.l1(
                v, stepsize, weights=self.l1, constraint=self.region, metric=metric, out=out
            )
        if math.isinf(penalty := stepsize * float(self.l1)):
            raise OverflowError("the stepsize times l1 overflows")
        return prox.l1(v, penalty, constraint=self.region, metric=metric, out=out)

    def residual(self, x: Array) -> float:
        """Returns the residual at `x`, or NaN. A failure here must never cost the run."""
        gradient = self.gradient(x)
        try:
            if np.isfinite(gradient).all():
                return residual(x, gradient, self.region, l1=self.l1)
        except (SolverError, ValueError, MemoryError) as error:
            warnings.warn(f"the residual is NaN, since {error}", ConvergenceWarning, stacklevel=2)
        return math.nan

    def measures(self, x: Array, residual: float | None = None) -> dict[str, float]:
        """Returns `fun` and `residual`, as far as the problem can give them. One may be known."""
        found = {"fun": self.value(x)} if self.has("value") else {}
        if self.has("full_gradient"):
            found["residual"] = self.residual(x) if residual is None else residual
        return found

    def _answer(self, method: str, x: Array) -> Array:
        if self._x is None or not np.array_equal(x, self._x):
            self._x, self._answers = x.copy(), {}
        if method not in self._answers:
            self._answers |= self._ask(method, x)
        return self._answers[method]

    def _ask(self, method: str, x: Array) -> dict[str, Array]:
        if self._is_joint:
            value, gradient = self.problem._value_and_gradient(x)
            return {"value": np.asarray(value), "full_gradient": gradient}
        if method == "value":
            return {method: checks.real_array(self.problem.value(x), "the problem's value").copy()}
        gradient = checks.shaped_like(self.problem.full_gradient(x), "the full gradient", x)
        return {method: gradient.copy()}
