"""Runs a step that has no Hessian on a linear model's coefficients for standardised columns."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse

from disfom import prox
from disfom._checks import checks
from disfom._checks.types import Array
from disfom._optimize.estimators import Estimates
from disfom._optimize.objective import Objective
from disfom._optimize.steps import Run, Take
from disfom._optimize.subproblem import polyhedral_part
from disfom._problem.record import Problem
from disfom._sets import ConvexSet
from disfom._sets.base import projection_of
from disfom._sets.polyhedron import Polyhedron
from disfom._sets.slack import touching


def start(run: Run, start_step: Callable[[Run], Take]) -> Take:
    """Starts a step in standardised variables if the columns need them, and the set allows them."""
    risk = run.objective.risk
    moments = risk and risk.shape == run.x0.shape and risk.uneven_moments()
    if not moments or projection_of(run.x0, run.constraint).l2_radius is not None:
        return start_step(run)
    variables = _Variables(run, *moments)
    z = variables.z0
    take_in_z = start_step(Run(z, _Objective(variables), run.max_iter, _Estimates(variables)))

    def take(k: int, x: Array, gradient: Array) -> tuple[Array, float]:
        nonlocal z
        z, weight = take_in_z(k, z, variables.gradient_in_z(gradient))
        return variables.to_x(z), weight

    return take


def _can_center(run: Run, p: Problem) -> bool:
    """Centring moves the intercept, so there must be one, and no ℓ1 norm may count it."""
    weights = [run.objective.l1, None if p.ball_radius is None else p.or_default("ball_weights")]
    flat = (np.broadcast_to(np.ravel(w), p.v.size) for w in weights if w is not None)
    return run.objective.risk.has_intercept and not any(w[-run.x0[-1].size :].any() for w in flat)


class _Variables:
    """Each slope is z over its column's scale, and the intercept is z's less the slopes' effect on
    the mean row. The scales are powers of two, so zeros and bounds carry over exactly."""

    def __init__(self, run: Run, means: Array, spreads: Array) -> None:
        self.run, x0, p = run, run.x0, projection_of(run.x0, run.constraint)
        self._means = means * (_can_center(run, p) & (spreads > 0))
        sizes = np.hypot(spreads, means - self._means)
        scales = np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1))))
        self.scales = np.broadcast_to(scales, x0.shape[::-1]).T
        self._bounds, self._slack = run.objective.bounds(x0), p.slack
        self.region = run.constraint and self._region_in_z(p)
        z0 = x0 * self.scales
        z0[-1] += self._means @ x0
        self.z0 = prox.project(checks.rounded(z0, x0.dtype), self.region)

    def to_x(self, z: Array) -> Array:
        with np.errstate(over="raise"):
            x = z / self.scales
            size = np.abs(self._means) @ np.abs(x) + np.abs(x[-1])
            x[-1] -= self._means @ x
        # Rounding must not move the intercept off a bound, nor x out of the set.
        lower, upper = self._bounds[0][-1], self._bounds[1][-1]
        at_lower, at_upper = touching(x[-1], lower, upper, size, self._slack)
        x[-1] = np.where(at_lower, lower, np.where(at_upper, upper, x[-1]))
        x, region = checks.rounded(x, z.dtype), self.run.constraint
        return x if region is None or region.contains(x) else prox.project(x, region)

    def gradient_in_z(self, gradient: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            centered = gradient - np.multiply.outer(self._means, gradient[-1])
            return checks.rounded(centered / self.scales, gradient.dtype)

    def _region_in_z(self, p: Problem) -> ConvexSet | None:
        """A sum becomes a row, and so does a bound on an intercept that centring moves."""
        scales, (lower, upper) = self.scales.ravel(), (b * self.scales for b in self._bounds)
        rows = [] if p.A is None else [(p.A.reshape(p.A.shape[-2:]), p.row_lower, p.row_upper)]
        if p.total is not None:
            rows += [(np.ones((1, scales.size)), p.total, p.total)]
        # A linear map takes the flattened z to x. These two pick the intercepts, and shift them.
        width = lower[-1].size
        intercepts = scipy.sparse.eye_array(width, scales.size, k=scales.size - width)
        shifts = scipy.sparse.kron([self._means], scipy.sparse.eye_array(width))
        unscale = scipy.sparse.diags_array(1 / scales)
        to_x = unscale - intercepts.T @ shifts @ unscale
        if self._means.any() and np.isfinite([lower[-1], upper[-1]]).any():
            rows += [(intercepts, lower[-1].copy(), upper[-1].copy())]
            lower[-1], upper[-1] = -math.inf, math.inf
        p = p.replace(lower=lower, upper=upper, A=None, total=None)
        if p.ball_radius is not None:
            center, weights = (np.ravel(p.or_default(f"ball_{k}")) for k in ("center", "weights"))
            p = p.replace(ball_center=center * scales, ball_weights=weights / scales)
        region = polyhedral_part(p, lower.shape)
        for A, low, high in rows:
            region = Polyhedron(A @ to_x, np.ravel(low), np.ravel(high)) & region
        return region


class _Objective(Objective):
    """Shows a step the objective in z."""

    risk = None

    def __init__(self, variables: _Variables) -> None:
        self._variables, self._in_x = variables, variables.run.objective
        l1 = None if self._in_x.l1 is None else self._in_x.l1 / variables.scales
        super().__init__(self._in_x.problem, variables.region, l1)

    def value(self, x: Array) -> float:
        return self._in_x.value(self._variables.to_x(x))

    def gradient(self, x: Array) -> Array:
        return self._variables.gradient_in_z(self._in_x.gradient(self._variables.to_x(x)))


class _Estimates(Estimates):
    """Shows a step the run's latest batch in z."""

    def __init__(self, variables: _Variables) -> None:
        self._variables, self._in_x = variables, variables.run.estimates

    def next(self, k: int, x: Array) -> Array:
        raise NotImplementedError("only the loop draws a batch")

    def again(self, x: Array) -> Array:
        return self._variables.gradient_in_z(self._in_x.again(self._variables.to_x(x)))

    def noise(self, mapped: Callable[[Array], Array] = np.asarray) -> Array | None:
        return self._in_x.noise(self._variables.gradient_in_z)

    def fresh_share(self) -> float | None:
        return self._in_x.fresh_share()
