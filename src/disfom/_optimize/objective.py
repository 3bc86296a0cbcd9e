"""Defines what a run minimises: the problem's f, plus an ℓ1 penalty, on a set."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from disfom import prox
from disfom._checks import checks
from disfom._checks.errors import SolverError
from disfom._checks.types import Array
from disfom._optimize.stationarity import residual_beyond
from disfom._sets import ConvexSet
from disfom._sets.base import projection_of

# The neighbours of x are this many, and each coordinate is within this many roundings of its own.
# That is far enough to change the rounding of f, and is within the slack of a set.
_NEIGHBOURS, _NEIGHBOURLY = 3, 16


class Objective:
    """Evaluates f(x) + Σ l1ᵢ|xᵢ|, as far as the problem has the methods for that."""

    def __init__(self, problem: Any, region: ConvexSet | None, l1: Array | None) -> None:
        self.problem, self.region, self.l1 = problem, region, l1
        # A ready problem may share work between its two methods. A user may have replaced one.
        self._is_joint = "_risk" in vars(type(problem)) and not (
            vars(problem).keys() & {"value", "full_gradient"}
        )
        # The step, the estimator and the test for stopping all ask at the same point, so the
        # answers at the latest one are kept.
        self._x: Array | None = None
        self._answers: dict[str, Array] = {}
        self.why_no_residual: str | None = None
        self._seeds = itertools.count()

    def has(self, method: str) -> bool:
        return callable(getattr(self.problem, method, None))

    def require(self, method: str, needed_by: str) -> None:
        if not self.has(method):
            kind = type(self.problem).__name__
            message = f"{needed_by} needs the problem's {method}(x), but a {kind} has none"
            raise TypeError(message + self.hint)

    @property
    def hint(self) -> str:
        return "; pass disfom.problems.Smooth(value, gradient)" if callable(self.problem) else ""

    @property
    def risk(self) -> Any:
        """Returns the `Risk` of a `LinearModel` whose methods are its own, and otherwise None."""
        return self.problem._risk if self._is_joint else None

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

    def prox(self, v: Array, stepsize: float, out: Array | None = None) -> Array:
        """Returns the feasible z that minimises ½‖z − v‖² + stepsize·Σ l1ᵢ|zᵢ|. It may be `v`."""
        if self.l1 is None:
            return v if self.region is None else prox.project(v, self.region, out=out)
        if self.l1.ndim:
            return prox.l1(v, stepsize, weights=self.l1, constraint=self.region, out=out)
        if math.isinf(penalty := stepsize * float(self.l1)):
            raise OverflowError("the stepsize times l1 overflows")
        return prox.l1(v, penalty, constraint=self.region, out=out)

    def bounds(self, x: Array) -> list[Array]:
        """Returns the set's lower and upper bounds, each in the shape of `x`."""
        bounds = projection_of(x, self.region).bounds()
        return [np.broadcast_to(np.ravel(b), x.size).reshape(x.shape) for b in bounds]

    def neighbours(self, x: Array, reach: float | None = None) -> Iterator[Array]:
        """Yields a few new feasible points, in which each coordinate is within the share `reach` of
        its own. By default they differ from `x` only in their last bits."""
        rng, bounds = np.random.default_rng(next(self._seeds)), self.bounds(x)
        for _ in range(_NEIGHBOURS):
            point = x + x * ((reach or _last_bits(x)) * rng.uniform(-1, 1, x.shape))
            point = checks.rounded(np.asarray(np.clip(point, *bounds)), x.dtype)
            yield point if reach is None else prox.project(point, self.region)

    def term_sizes(self, x: Array) -> Array:
        """Returns the size of the terms that cancel in each entry of the residual at `x`.

        It is about |∇f| + |∇²f|·|x| + l1, so it has the scale of f even at the optimum. The Hessian
        is measured at two distances. A kink of f inflates the near one, and a pole the far one.
        """
        gradient, far = self.gradient(x), float(np.finfo(x.dtype).eps) ** 0.25

        def rates(reach: float | None) -> Array:
            changes = np.abs([self.gradient(z) - gradient for z in self.neighbours(x, reach)])
            return np.asarray(np.fmax.reduce(changes) / (reach or _last_bits(x)))

        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(np.fmin(rates(None), rates(far)), posinf=0) + np.abs(gradient)
            return np.asarray(sizes if self.l1 is None else sizes + self.l1 * (x != 0))

    def residual(self, x: Array, allowance: Array | float = 0.0) -> float:
        """Returns the residual at `x`, or NaN. A failure here must never cost the run."""
        gradient = self.gradient(x)
        try:
            if np.isfinite(gradient).all():
                return residual_beyond(allowance, x, gradient, self.region, self.l1)
        except (SolverError, ValueError, MemoryError) as error:
            self.why_no_residual = str(error)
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
            value, gradient = self.risk.value_and_gradient(x)
            return {"value": np.asarray(value), "full_gradient": gradient}
        if method == "value":
            return {method: checks.real_array(self.problem.value(x), "the problem's value").copy()}
        gradient = checks.shaped_like(self.problem.full_gradient(x), "the full gradient", x)
        return {method: gradient.copy()}


def _last_bits(x: Array) -> float:
    return _NEIGHBOURLY * float(np.finfo(x.dtype).eps)
