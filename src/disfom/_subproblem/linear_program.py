"""Linear programs, by SciPy's HiGHS."""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse

from disfom._base.checks import Array

# The tightest that HiGHS accepts.
_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# The simplex method may cycle. It usually takes about one step for each row and column.
_STEPS_FOR_EACH = 5
_BALANCING_PASSES = 6
# HiGHS takes 1e20 for infinity, and refuses it as a bound on the wrong side.
_LARGEST = 1e18


class Optimum(NamedTuple):
    z: Array
    multipliers: Array  # at least 0, one for each row


def _balancing(matrix: Any) -> tuple[Array, Array]:
    """Powers of two for the rows and columns, which bring each one's extreme entries as near to 1.

    HiGHS drops entries under 1e-9 before it scales anything.
    """
    sizes = np.log2(np.abs(matrix.data))
    shifts = [np.zeros(n) for n in matrix.shape]
    for _ in range(_BALANCING_PASSES):
        for shift, index in zip(shifts, (matrix.row, matrix.col), strict=True):
            least, most = np.full(shift.size, np.inf), np.full(shift.size, -np.inf)
            np.minimum.at(least, index, sizes)
            np.maximum.at(most, index, sizes)
            change = np.round(
                np.add(least, most, out=np.zeros(shift.size), where=least <= most) / 2
            )
            shift -= change
            sizes -= change[index]
    return np.exp2(shifts[0]), np.exp2(shifts[1])


def least_excess(
    matrix: Any, limits: Array, shares: Array, lower: Array, upper: Array
) -> Optimum | None:
    """Minimises t ≥ 0 for matrix·z ≤ limits + t·shares and lower ≤ z ≤ upper. None on failure."""
    full = scipy.sparse.coo_array(
        scipy.sparse.hstack([scipy.sparse.coo_array(matrix), -shares[:, None]])
    )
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
    if result.status != 0:
        return None
    z = np.clip((result.x * columns)[:-1], lower, upper)
    return Optimum(z, np.maximum(-result.ineqlin.marginals * rows, 0))
