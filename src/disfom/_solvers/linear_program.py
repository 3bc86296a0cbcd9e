"""The linear program behind `residual`, by SciPy's HiGHS."""

import numpy as np
import scipy.optimize
import scipy.sparse

from disfom._checks.types import Array, Matrix, SparseMatrix

# The tightest that HiGHS accepts.
_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# The simplex method may cycle. It usually takes about one step for each row and column.
_STEPS_FOR_EACH = 5
# HiGHS takes 1e20 for infinity, and refuses it as a bound on the wrong side.
_LARGEST = 1e18


def _balancing(matrix: SparseMatrix) -> tuple[Array, Array]:
    """Powers of two that bring the largest entry of each column, and then of each row, near to 1.

    HiGHS drops entries under 1e-9 before it scales anything, and these are then negligible.
    """
    sizes, scales = np.abs(matrix.data), []
    for index, count in ((matrix.col, matrix.shape[1]), (matrix.row, matrix.shape[0])):
        largest = np.zeros(count)
        np.maximum.at(largest, index, sizes)
        scales.append(np.ldexp(1.0, -np.frexp(largest)[1]))
        sizes = sizes * scales[-1][index]
    return scales[1], scales[0]


def least_excess(matrix: Matrix, limits: Array, lower: Array, upper: Array) -> Array | None:
    """The z in the bounds with the least t ≥ 0 for which matrix·z ≤ limits + t. None on failure."""
    of_t = -np.ones((limits.size, 1))
    full = scipy.sparse.coo_array(scipy.sparse.hstack([scipy.sparse.coo_array(matrix), of_t]))
    full.eliminate_zeros()
    rows, columns = _balancing(full)
    # With t in its own unit, the solver's tolerances mean the same for any scaling.
    rows, columns = rows * columns[-1], columns / columns[-1]
    full.data *= rows[full.row] * columns[full.col]
    bounds = np.column_stack([np.append(lower, 0), np.append(upper, np.inf)]) / columns[:, None]
    result = scipy.optimize.linprog(
        np.append(np.zeros(lower.size), 1),
        A_ub=full,
        b_ub=np.minimum(limits * rows, _LARGEST),
        bounds=bounds,
        method="highs-ds",
        options=_OPTIONS | {"maxiter": _STEPS_FOR_EACH * sum(full.shape)},
    )
    return np.clip((result.x * columns)[:-1], lower, upper) if result.status == 0 else None
