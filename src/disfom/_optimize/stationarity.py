"""The paper's measure of stationarity."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from disfom import prox
from disfom._checks import checks
from disfom._checks.arguments import working_array
from disfom._checks.types import Array, Matrix
from disfom._problem.axes import Axes
from disfom._problem.record import Problem, fields_of, require
from disfom._sets import Constraint, ConvexSet, as_set
from disfom._sets.base import check_alignment, projection_of
from disfom._sets.box import Box
from disfom._sets.l1_ball import l1_excess
from disfom._sets.l2_ball import l2_excess
from disfom._sets.polyhedron import Polyhedron
from disfom._sets.rows import row_sizes, row_values
from disfom._sets.slack import coordinate_sizes, row_slack, touching

_ACCEPTED = fields_of("Box", "Simplex", "L1Ball", "L2Ball", "Polyhedron") | {"v"}
# With several multipliers, the residual is found to these shares of itself and of the gradient.
_RELATIVE, _ABSOLUTE = 1e-10, 1e-13
# A cone on this share of the entries is small enough to be worth building.
_FEW = 0.1


def residual(
    x: ArrayLike, gradient: ArrayLike, constraint: Constraint = None, *, l1: ArrayLike | None = None
) -> float:
    """How far `x` is from stationary, by the paper's measure.

    It is the ℓ∞ distance from 0 to `gradient` + the normal cone of `constraint` at `x`. A
    constraint counts as active if `x` is within about 64 roundings of it. For a bound, or for the
    kink of `l1`, those are roundings of that one coordinate.

    Parameters
    ----------
    x : array_like
        A point of the set. The whole array is one vector.
    gradient : array_like
        Of the shape of `x`.
    constraint : optional
        A set such as a Box or a Simplex, several joined by &, or SciPy's Bounds or
        LinearConstraint.
    l1 : float or array_like, optional
        At least 0. The subgradients of Σ l1ᵢ·|xᵢ| are then added to `gradient`.

    Returns
    -------
    float
        At least 0, and 0 exactly at a stationary point.

    Raises
    ------
    ValueError
        If `x` is outside the set, or a value is not finite.
    SolverError
        If the constraints that bind are too ill-conditioned.

    Examples
    --------
    >>> from disfom import Box
    >>> residual([0.0, 0.5], [3.0, -0.25], Box(0, 1))
    0.25
    """
    point = checks.finite(working_array(x, "x"), "x")
    slope = checks.rounded(checks.shaped_like(gradient, "gradient", point), np.float64)
    slope = checks.finite(slope, "gradient")
    region = as_set(constraint)
    penalty = checked_l1(l1, point)
    check_alignment({"x": x, "gradient": gradient, "l1": l1}, region, Axes(point.shape, None))
    return residual_beyond(0.0, point, slope, region, penalty)


def residual_beyond(
    allowance: Array | float, x: Array, gradient: Array, region: ConvexSet | None, l1: Array | None
) -> float:
    """Returns the least residual of any gradient within `allowance` of this one, entry by entry."""
    p = projection_of(x, region)
    require(p.fields, _ACCEPTED, "residual")
    if region is not None and not region.contains(x):
        raise ValueError("x is outside the constraint, where the residual is not defined")
    size, slope = coordinate_sizes(p.v), gradient.astype(np.float64, copy=False)

    with np.errstate(all="ignore"):
        # The box's normal cone absorbs any positive entry at a lower bound, and any negative entry
        # at an upper bound. The entries that it cannot absorb are exposed.
        at_lower, at_upper = touching(p.v, *p.bounds(), size, p.slack)
        exposed = np.flatnonzero(~at_lower), np.flatnonzero(~at_upper)
        signed = np.ravel(slope - allowance), np.ravel(-slope - allowance)
        if l1 is not None:
            least_slopes = _least_slopes(p, 0.0, l1.ravel(), size)
            signed = signed[0] + least_slopes[0], signed[1] + least_slopes[1]
        entries = np.concatenate([signed[0][exposed[0]], signed[1][exposed[1]]])
        plain = abs(float(entries.max(initial=0)))
        normals = list(_normals(p, exposed, size)) if plain else []
        if not normals:
            return plain
        rates, lower, upper = zip(*normals, strict=True)
        least, most = np.concatenate(lower), np.concatenate(upper)
        if least.size == 1:
            only = rates[0].toarray() if checks.is_sparse(rates[0]) else rates[0]
            return plain * _along_one(entries / plain, only.ravel(), least[0], most[0])
        matrix = scipy.sparse.hstack([scipy.sparse.csr_array(r) for r in rates], format="csr")
        return plain * _along_many(entries / plain, matrix, least, most)


def checked_l1(l1: ArrayLike | None, x: Array, has_intercept: bool = False) -> Array | None:
    """Returns the argument `l1` in float64: one number, or an array of the shape of `x`.

    An intercept is the last row of `x`. It is left free, unless `l1` has a row for it.
    """
    if l1 is None:
        return None
    penalty = checks.finite(checks.real_array(l1, "l1").astype(np.float64), "l1")
    if (penalty < 0).any():
        raise ValueError(f"l1 must be at least 0, but holds {penalty.min()}")
    if has_intercept and x.ndim and not (penalty.ndim == x.ndim and len(penalty) == len(x)):
        penalty = checks.broadcast(penalty, x.shape, "l1", "the shape of x").copy()
        penalty[-1] = 0
    penalty.flags.writeable = False  # A callback sees it.
    return checks.broadcast(penalty, x.shape, "l1", "the shape of x") if penalty.ndim else penalty


def _least_slopes(
    p: Problem, center: Array | float, weights: Array | float, size: Array
) -> list[Array]:
    """Returns the least subgradient of Σ weightsᵢ·|xᵢ − centerᵢ|, and the least negated one."""
    not_above, not_below = touching(p.v, center, center, size, p.slack)
    return [np.where(side, -weights, weights)[0] for side in (not_above, not_below)]


def _normals(
    p: Problem, exposed: tuple[Array, Array], size: Array
) -> Iterator[tuple[Matrix, ArrayLike, ArrayLike]]:
    """For each set that binds: how its multipliers change the exposed entries, and their range."""
    x, (above, below) = p.v, exposed
    if p.total is not None:
        yield np.repeat([1.0, -1.0], [above.size, below.size])[:, None], [-math.inf], [math.inf]
    if p.ball_radius is not None:
        excess, slack = l1_excess(p, p.slack, p.slack)
        if excess[0] >= -slack[0]:
            weights = p.or_default("ball_weights")
            rates = _least_slopes(p, p.or_default("ball_center"), weights, size)
            yield np.concatenate([rates[0][above], rates[1][below]])[:, None], [0.0], [math.inf]
    if p.l2_radius is not None:
        excess, slack = l2_excess(p, p.slack, p.slack)
        if excess[0] >= -slack[0]:
            away = x[0].astype(np.float64) - np.ravel(p.or_default("l2_center"))
            if away.any():
                away /= np.abs(away).max()
                yield np.concatenate([away[above], -away[below]])[:, None], [0.0], [math.inf]
            else:  # The ball is one point, whose normal cone is all of space.
                yield -np.ones((above.size + below.size, 1)), [0.0], [math.inf]
    if p.A is not None:
        values, sizes = row_values(p.A, x)[0], row_sizes(p.A, x)[0]
        at_lower, at_upper = touching(values, p.row_lower, p.row_upper, sizes, row_slack(p.slack))
        active = np.flatnonzero(at_lower | at_upper)
        if active.size:
            columns = scipy.sparse.csr_array(p.A[active].T)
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


def _along_many(entries: Array, rates: Matrix, least: Array, most: Array) -> float:
    """The same for several multipliers, by Dinkelbach's method.

    By duality it is the highest mean of the entries under weights u ≥ 0 that no multiplier can
    lower. Those form a cone. The projection u of entries − t onto it has a mean above t unless it
    is 0, and no weights have a mean above t + max(u).
    """
    # An entry that can never be positive is left out, lest its rates hide far smaller ones.
    rises = (rates > 0) @ (most > 0) | (rates < 0) @ (least < 0)
    entries, rates = (part[rises | (entries > 0)] for part in (entries, rates))
    bounds = np.where([most > 0, least < 0], 0, [[-math.inf], [math.inf]])
    everything = Polyhedron(rates.T, *bounds) & Box(0)
    cone, taken, mean = everything, np.arange(entries.size), 0.0
    while True:
        margin = _RELATIVE * mean + _ABSOLUTE
        u = prox.project(entries[taken] - (mean + margin), cone)
        mean += margin + float(u @ u / u.sum()) if u.any() else 0
        if u.max(initial=0) <= margin:
            if cone is everything:
                return mean
            cone, taken = everything, np.arange(entries.size)
        elif np.count_nonzero(u) < _FEW * entries.size:
            # The best weights are seldom outside these, so search them first.
            taken = taken[u > 0]
            moved = np.flatnonzero(abs(rates[taken]).sum(axis=0))
            cone = Polyhedron(rates[taken][:, moved].T, *bounds[:, moved]) & Box(0)
