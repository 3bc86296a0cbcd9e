"""A start for Newton's method, from the paper's QP and PIQP.

The paper's QP has a dense matrix of order 2d. Here each ℓ1 norm is a variable of its own. At the
answer a coordinate's segments fill in order, so their products may be left out of the objective,
and its matrix is diagonal.
"""

import math

import numpy as np
import scipy.sparse

from disfom._checks.types import Array, Matrix
from disfom._problem.penalties import L1, L1_SQUARED, NONE
from disfom._solvers.polyhedral.model import ROUNDING, QuadraticProgram, largest
from disfom._solvers.polyhedral.segments import Norm, cut

# Tight enough to show which rows are active; Newton's method supplies the remaining digits.
_TOLERANCE = 1e-10
_MOST_ITERATIONS = 100
# A bound this far away, in units of the expected move, or a pull this strong, only slows an
# interior-point method. Newton's method takes them as they are.
_FAR = 1e4


def _near(bounds: Array, terms: Array | int) -> Array:
    """`terms` is the size of what each bound limits, if every coordinate moves by 1."""
    return np.where(np.abs(bounds) > _FAR * terms, np.copysign(math.inf, bounds), bounds)


def _with_norms(equalities: Matrix, others: Matrix, norms: list[Norm]) -> tuple[Matrix, Matrix]:
    """Adds a variable for each norm, and the equality that defines it."""
    rates = scipy.sparse.csc_matrix(np.array([norm.rates for norm in norms]))
    blocks = [[equalities, None], [rates, -scipy.sparse.identity(len(norms))]]
    others = others.copy()
    others.resize(others.shape[0], others.shape[1] + len(norms))
    return scipy.sparse.csc_matrix(scipy.sparse.bmat(blocks)), others


def estimate(model: QuadraticProgram, anchor: Array, last: Array) -> tuple[Array | None, int]:
    """Multipliers, or None after a failure, and the count of iterations.

    It solves the QP about the point `anchor`, which has the multipliers `last`, in units of its
    residual. So a second estimate, from where the first led, resolves what lay below the tolerance.
    """
    try:
        import piqp  # loads a large binary that only hard polyhedra need
    except ImportError:  # it has no wheel for free-threaded Python
        return None, 0

    segments = cut(model, anchor, model.penalty is not NONE)
    norms = [n for n in (segments.penalty, segments.ball) if n is not None]
    sizes = abs(model.A) @ np.ones(anchor.size)
    rho = model.parameter if model.penalty is L1_SQUARED else 0.0
    values = model.A @ anchor
    # x is measured in `unit` and the multipliers in `force`, so that both are of order 1.
    nearest = np.clip(values, model.floor, model.ceiling)
    unit = largest(np.select([last > 0, last < 0], [model.floor, model.ceiling], nearest) - values)
    if not 0 < unit < math.inf:
        return None, 0
    pull = segments.pick(model.v) - segments.origin
    force = max(unit, largest(pull[np.where(pull > 0, segments.upper, segments.lower) != 0]))
    curvature, cost = np.ones(pull.size + len(norms)), np.append(-pull, np.zeros(len(norms)))
    curvature[pull.size :] = 0
    if segments.penalty is not None:
        price = model.parameter if model.penalty is L1 else rho * segments.penalty.base
        curvature[pull.size], cost[pull.size] = rho, price
        force = max(force, price, rho * unit)

    # In units of a short move, the rounding in these would make dependent rows contradict.
    noise = ROUNDING * sizes * largest(anchor)
    floor, ceiling = (
        np.where(np.abs(bound - values) <= noise, 0, bound - values) / unit
        for bound in (model.floor, model.ceiling)
    )
    equal = model.floor == model.ceiling
    equalities, others = (segments.pick(model.A[rows].tocsc()) for rows in (equal, ~equal))
    lower, upper = _near(segments.lower / unit, 1), _near(segments.upper / unit, 1)
    if norms:
        equalities, others = _with_norms(equalities, others, norms)
        room = _near(
            np.array([max(norm.limit - norm.base, 0) for norm in norms]) / unit, anchor.size
        )
        lower = np.append(lower, np.full(len(norms), -math.inf))
        upper = np.append(upper, room)
    # PIQP warns of a row with no finite bound.
    reach = _FAR * np.maximum(sizes[~equal], 1)
    least, most = _near(floor[~equal], reach / _FAR), _near(ceiling[~equal], reach / _FAR)
    most = np.where(np.isinf(least) & np.isinf(most), reach, most)

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = _TOLERANCE
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = _TOLERANCE
    settings.max_iter = _MOST_ITERATIONS
    places = np.arange(cost.size + 1, dtype=np.int32)
    solver.setup(
        scipy.sparse.csc_matrix(
            (curvature * (unit / force), places[:-1], places), (cost.size,) * 2
        ),
        np.clip(cost / force, -_FAR, _FAR),
        equalities,
        np.append(floor[equal], np.zeros(len(norms))),
        others,
        least,
        most,
        lower,
        upper,
    )
    status = solver.solve()
    result = solver.result
    # A run that fell short is still a fair start, since only Newton's method can accept an answer.
    if status not in (piqp.PIQP_SOLVED, piqp.PIQP_MAX_ITER_REACHED):
        return None, result.info.iter
    # An interior point has no exact zeros. A row is inactive if its slack is the larger.
    activity, inequality = others @ result.x, result.z_l - result.z_u
    gaps = np.where(inequality > 0, activity - floor[~equal], ceiling[~equal] - activity)
    y = np.empty(equal.size)
    y[~equal] = np.where(np.abs(inequality) > gaps, inequality, 0)
    y[equal] = -result.y[: result.y.size - len(norms)]
    y *= force * model.scales
    return y if np.isfinite(y).all() else None, result.info.iter
