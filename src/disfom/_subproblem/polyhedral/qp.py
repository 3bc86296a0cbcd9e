"""A first estimate of the rows' multipliers, from PIQP.

The paper's QP has a dense matrix of order 2d. Here x = anchor + up − down, and the ℓ1 norm
t = Σ(up + down) is a variable of its own. At the answer one of up and down is 0 in each
coordinate, so their product may be left out of the objective, and its matrix is diagonal.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from disfom._base.checks import Array
from disfom._subproblem.polyhedral.model import ROUNDING, Model, largest

# Tight enough to show which rows are active; the polish supplies the remaining digits.
_TOLERANCE = 1e-10
# A bound this far away, in units of the expected move, only slows an interior-point method.
# The polish enforces it all the same.
_FAR = 1e4


class Estimate(NamedTuple):
    y: Array
    iterations: int
    status: str


def _near(bounds: Array, terms: Array) -> Array:
    """`terms` is the size of what each bound limits, if every coordinate moves by 1."""
    return np.where(np.abs(bounds) > _FAR * terms, np.copysign(math.inf, bounds), bounds)


def estimate(model: Model, relaxed: Array) -> Estimate:
    """`relaxed` is the answer without the rows. After a failure, the estimate is y = 0."""
    import piqp  # loads a large binary that only polyhedra need

    anchor, base = model.anchor()
    unit = largest(relaxed - anchor, model.violation(relaxed), model.violation(anchor))
    pull = np.concatenate([model.v - anchor, anchor - model.v])
    room = np.concatenate([model.upper - anchor, anchor - model.lower])
    movable = np.flatnonzero(room > 0)
    columns = scipy.sparse.hstack([model.A, -model.A], format="csc")[:, movable]
    rows = scipy.sparse.hstack([columns, np.zeros((columns.shape[0], 1))], format="csr")
    # x is measured in `unit` and the multipliers in `force`, so that both are of order 1.
    force = max(largest(pull), unit, model.rho * max(base, unit))
    values = model.A @ anchor
    # In units of a short move, the rounding in these would make dependent rows contradict.
    noise = ROUNDING * model.row_sizes * largest(anchor)
    floor, ceiling = (
        _near(np.where(np.abs(bound - values) <= noise, 0, bound - values) / unit, model.row_sizes)
        for bound in (model.floor, model.ceiling)
    )
    equal = np.flatnonzero(floor == ceiling)
    unequal = np.flatnonzero((floor < ceiling) & (np.isfinite(floor) | np.isfinite(ceiling)))
    norm_row = scipy.sparse.csr_array(np.append(np.ones(movable.size), -1)[None])

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = _TOLERANCE
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = _TOLERANCE
    curvature = np.append(np.ones(movable.size), model.rho) * (unit / force)
    solver.setup(
        scipy.sparse.csc_matrix(scipy.sparse.diags(curvature)),
        np.append(-pull[movable], model.rho * base) / force,
        scipy.sparse.csc_matrix(scipy.sparse.vstack([rows[equal], norm_row])),
        np.append(floor[equal], 0),
        scipy.sparse.csc_matrix(rows[unequal]),
        floor[unequal],
        ceiling[unequal],
        np.append(np.zeros(movable.size), -math.inf),
        _near(
            np.append(room[movable], max(model.radius - base, 0)) / unit,
            np.append(np.ones(movable.size), anchor.size),
        ),
    )
    status = solver.solve()
    result = solver.result
    y = np.zeros(floor.size)
    # A run that fell short is still a fair start, since only the polish can accept an answer.
    usable = status in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED)
    if not (usable and np.isfinite(largest(result.y, result.z_l, result.z_u))):
        return Estimate(y, result.info.iter, status.name)

    # An interior point has no exact zeros. A row is taken as inactive if its slack is the larger.
    activity = rows[unequal] @ result.x
    inequality = result.z_l - result.z_u
    gaps = np.where(inequality > 0, activity - floor[unequal], ceiling[unequal] - activity)
    y[unequal] = np.where(np.abs(inequality) > gaps, inequality, 0)
    y[equal] = -result.y[:-1]
    return Estimate(y * force, result.info.iter, status.name)
