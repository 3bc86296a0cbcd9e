"""The paper's measure of stationarity."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from disfom._checks import checks
from disfom._checks.arguments import working_array
from disfom._checks.errors import ConvergenceWarning, SolverError
from disfom._checks.types import Array
from disfom._problem.layout import Layout
from disfom._sets import Constraint, Parts, as_set, parts_of
from disfom._sets.ball import ball_excess
from disfom._sets.bounds import touching
from disfom._sets.rows import ROW_SLACK
from disfom._solvers.linear_program import least_excess

# Each round of the linear program gains some nine digits.
_ROUNDS = 2


def residual(x: ArrayLike, gradient: ArrayLike, constraint: Constraint = None) -> float:
    """How far `x` is from stationary, by the paper's measure.

    It is the ℓ∞ distance from 0 to `gradient` + the normal cone of `constraint` at `x`. A
    constraint counts as active if `x` is within the default slack of `contains` from it.

    Parameters
    ----------
    x : array_like
        A point of the set. The whole array is one vector.
    gradient : array_like
        Of the shape of `x`.
    constraint : optional
        A Box, Simplex, L1Ball or Polyhedron, several joined by &, or SciPy's Bounds or
        LinearConstraint.

    Returns
    -------
    float
        At least 0, and 0 exactly at a stationary point.

    Raises
    ------
    ValueError
        If `x` is outside the set, or a value is not finite.
    SolverError
        If the linear program that a polyhedron needs is not solved.

    Examples
    --------
    >>> from disfom import Box
    >>> residual([0.0, 0.5], [3.0, -0.25], Box(0, 1))
    0.25
    """
    point = checks.finite(working_array(x, "x"), "x")
    slope = checks.rounded(checks.shaped_like(gradient, "gradient", point), np.float64)
    slope = checks.finite(slope, "gradient").ravel()
    region = as_set(constraint)
    if region is not None and not region.contains(point):
        raise ValueError("x is outside the constraint, where the residual is not defined")
    layout = Layout(point.shape, None)
    parts = parts_of(region, point.dtype, layout)
    row = layout.as_rows(point)
    size = float(np.abs(row).max(initial=0))

    with np.errstate(all="ignore"):
        # The box's normal cone absorbs any positive entry at a lower bound, and any negative entry
        # at an upper bound. The entries that it cannot absorb are exposed.
        at_lower, at_upper = touching(row, *parts.bounds(), size, parts.slack)
        exposed = np.flatnonzero(~at_lower), np.flatnonzero(~at_upper)
        entries = np.concatenate([slope[exposed[0]], -slope[exposed[1]]])
        plain = float(entries.max(initial=0))
        normals = list(_normals(row, exposed, parts, size)) if plain else []
        if not normals:
            return plain
        rates, lower, upper = zip(*normals, strict=True)
        least, most = np.concatenate(lower), np.concatenate(upper)
        if least.size == 1:
            only = rates[0].toarray() if checks.is_sparse(rates[0]) else rates[0]
            return plain * _along_one(entries / plain, only.ravel(), least[0], most[0])
        matrix = scipy.sparse.hstack([scipy.sparse.csr_array(r) for r in rates], format="csr")
        return plain * _along_many(entries / plain, matrix, least, most)


def _normals(
    row: Array, exposed: tuple[Array, Array], parts: Parts, size: float
) -> Iterator[tuple[Any, Any, Any]]:
    """For each set that binds: how its multipliers change the exposed entries, and their range."""
    above, below = exposed
    if parts.total is not None:
        yield np.repeat([1.0, -1.0], [above.size, below.size])[:, None], [-math.inf], [math.inf]
    if parts.radius is not None:
        excess, slack = ball_excess(row, parts, parts.slack)
        if excess[0] >= -slack[0]:
            center = 0.0 if parts.ball_center is None else parts.ball_center
            weights = np.full(row.shape, 1.0 if parts.ball_weights is None else parts.ball_weights)
            not_above, not_below = touching(row, center, center, size, parts.slack)
            rates = [np.where(side, -weights, weights)[0] for side in (not_above, not_below)]
            yield np.concatenate([rates[0][above], rates[1][below]])[:, None], [0.0], [math.inf]
    if (rows := parts.rows) is not None:
        values, sizes, slack = rows.values(row)[0], rows.sizes(row)[0], max(parts.slack, ROW_SLACK)
        at_lower, at_upper = touching(values, rows.lower, rows.upper, sizes, slack)
        active = np.flatnonzero(at_lower | at_upper)
        if active.size:
            columns = scipy.sparse.csr_array(rows.A[active].T)
            yield (
                scipy.sparse.vstack([columns[above], -columns[below]]),
                np.where(at_lower[active], -math.inf, 0),
                np.where(at_upper[active], math.inf, 0),
            )


def _along_one(entries: Array, rates: Array, least: float, most: float) -> float:
    """The least over y of the largest of 0 and entries + y·rates.

    That is the highest point at which a rising line meets a falling one. Each round takes the two
    that are highest where the last two met, so the height rises until it is the answer.
    """
    rate = rates[entries.argmax()]
    if rate == 0 or (least if rate > 0 else most) == 0:
        return float(entries.max())
    rates = rates * -np.sign(rate)  # now it is a positive y that helps
    floor = float(entries[rates == 0].max(initial=0))
    (up, rise), (down, fall) = ((entries[f], np.abs(rates[f])) for f in (rates > 0, rates < 0))
    y, height = 0.0, -math.inf
    while up.size:
        i, j = (up + y * rise).argmax(), (down - y * fall).argmax()
        share = rise[i] / (rise[i] + fall[j])
        meeting = float(share * down[j] + (1 - share) * up[i])
        if not meeting > height:
            break
        y, height = (down[j] - up[i]) / (rise[i] + fall[j]), meeting
    return max(height, floor)


def _along_many(entries: Array, rates: Any, least: Array, most: Array) -> float:
    """The same for several multipliers. The value returned is one that they attain."""
    # An entry that can never be positive is left out, lest its rates hide far smaller ones.
    rises = (rates > 0) @ (most > 0) | (rates < 0) @ (least < 0)
    entries, rates = (part[rises | (entries > 0)] for part in (entries, rates))
    y, value = np.zeros(least.size), 1.0
    for round_ in range(_ROUNDS):
        here = entries + rates @ y
        room = (least - y) / value, (most - y) / value
        optimum = least_excess(rates, -here / value, np.ones(here.size), *room)
        if optimum is None:
            if round_ == 0:
                raise SolverError("the residual's linear program was not solved")
            break
        y = np.clip(y + value * optimum.z, least, most)
        previous, value = value, min(value, float((entries + rates @ y).max(initial=0)))
        if not 1e-14 < value < 1e-4 * previous:
            break
    return value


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
        result["residual"] = math.nan
        try:
            if np.isfinite(gradient).all():
                result["residual"] = residual(x, gradient, constraint)
        except (SolverError, ValueError, MemoryError) as error:  # it must never cost the run
            warnings.warn(f"the residual is NaN, since {error}", ConvergenceWarning, stacklevel=2)
    return result
