"""The paper's measure of stationarity."""

import math
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.typing import ArrayLike

from disfom._base import checks
from disfom._base.checks import Array
from disfom._base.errors import SolverError
from disfom._base.layout import Layout
from disfom._sets import Constraint, Parts, as_set, ball_excess, bound_slack, parts_of
from disfom._subproblem.polyhedral.model import HIGHS_OPTIONS, unit_rows


def residual(x: ArrayLike, gradient: ArrayLike, constraint: Constraint = None) -> float:
    """The ℓ∞ distance from 0 to `gradient` + the normal cone of `constraint` at `x`.

    It is 0 exactly at a stationary point. A constraint counts as active if `x` is within the
    default slack of `contains` from it. The whole of `x` is one vector, and must be in the set.

    Examples
    --------
    >>> from disfom import Box
    >>> residual([0.0, 0.5], [3.0, -0.25], Box(0, 1))
    0.25
    """
    point = checks.finite(checks.working_array(x, "x"), "x")
    slope = checks.rounded(checks.shaped_like(gradient, "gradient", point), np.float64)
    slope = checks.finite(slope, "gradient").ravel()
    region = as_set(constraint)
    if region is not None and not region.contains(point):
        raise ValueError("x is outside the constraint, where the residual is not defined")
    layout = Layout(point.shape, None)
    parts = parts_of(region, point.dtype, layout)
    row = layout.as_rows(point)
    size = float(np.abs(row).max(initial=0))

    # The box's normal cone absorbs any positive entry at a lower bound, and any negative entry
    # at an upper bound. The entries that it cannot absorb are exposed.
    with np.errstate(over="ignore"):
        at_lower, at_upper = _active(row, parts.lower, parts.upper, size, parts.slack)
        exposed = ~at_lower[0], ~at_upper[0]
        plain = max(slope[exposed[0]].max(initial=0), -slope[exposed[1]].min(initial=0))
        if plain == 0:
            return 0.0
        if parts.ball_radius is not None:
            excess, slack = ball_excess(row, parts, parts.slack)
            if excess[0] >= -slack[0]:
                return _on_sphere(row, slope, exposed, parts, size)
    if parts.polyhedron is not None:
        return float(plain * _on_polyhedron(row[0], slope / plain, exposed, parts, size))
    return float(plain)


def _active(values: Array, lower: Any, upper: Any, size: Any, tol: float) -> tuple[Array, Array]:
    if lower is None:
        return np.zeros(values.shape, bool), np.zeros(values.shape, bool)
    return (
        values - lower <= bound_slack(size, lower, tol),
        upper - values <= bound_slack(size, upper, tol),
    )


def _on_sphere(
    row: Array, slope: Array, exposed: tuple[Array, Array], parts: Parts, size: float
) -> float:
    """Each exposed entry either grows or shrinks with the ball's multiplier, at the rate 1."""
    center = np.zeros((1, 1)) if parts.ball_center is None else parts.ball_center
    not_above, not_below = _active(row, center, center, size, parts.slack)
    entries = np.concatenate([slope[exposed[0]], -slope[exposed[1]]])
    shrinks = np.concatenate([not_above[0][exposed[0]], not_below[0][exposed[1]]])
    growing = entries[~shrinks].max(initial=-math.inf)
    shrinking = entries[shrinks].max(initial=-math.inf)
    return float(max(0, growing, growing / 2 + shrinking / 2))


def _on_polyhedron(
    x: Array, slope: Array, exposed: tuple[Array, Array], parts: Parts, size: float
) -> float:
    """The least t with ±(slope − Aᵀy) ≤ t where exposed, over the active rows' multipliers y."""
    polyhedron = parts.polyhedron
    assert polyhedron is not None
    at_lower, at_upper = _active(
        polyhedron.A @ x.astype(np.float64),
        polyhedron.lower,
        polyhedron.upper,
        size * polyhedron._row_sizes,
        polyhedron._row_slack(parts),
    )
    active = np.flatnonzero(at_lower | at_upper)
    if active.size == 0:
        return 1.0
    normals = scipy.sparse.csr_array(unit_rows(polyhedron.A[active])[0].T)
    above, below = np.flatnonzero(exposed[0]), np.flatnonzero(exposed[1])
    stacked = scipy.sparse.vstack([-normals[above], normals[below]])
    lowest = np.append(np.where(at_upper[active], -math.inf, 0), 0)
    highest = np.append(np.where(at_lower[active], math.inf, 0), math.inf)
    result = scipy.optimize.linprog(
        np.append(np.zeros(active.size), 1),
        A_ub=scipy.sparse.hstack([stacked, -np.ones((stacked.shape[0], 1))]),
        b_ub=np.concatenate([-slope[above], slope[below]]),
        bounds=np.column_stack([lowest, highest]),
        options=HIGHS_OPTIONS,
    )
    if result.status != 0:
        raise SolverError(f"the residual's linear program was not solved: {result.message}")
    return max(float(result.fun), 0.0)


def measures(problem: Any, x: Array, constraint: Constraint) -> dict[str, float]:
    """`fun` and `residual` at an iterate, as far as the problem can give them."""
    result = {}
    if callable(getattr(problem, "value", None)):
        value = checks.real_array(problem.value(x), "the problem's value")
        if value.size != 1:
            raise ValueError(f"the problem's value must be one number, but has shape {value.shape}")
        result["fun"] = float(value.item())
    if callable(getattr(problem, "full_gradient", None)):
        gradient = checks.shaped_like(problem.full_gradient(x), "the full gradient", x)
        usable = np.isfinite(gradient).all()
        result["residual"] = residual(x, gradient, constraint) if usable else math.nan
    return result
