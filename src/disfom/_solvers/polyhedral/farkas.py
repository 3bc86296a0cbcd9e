"""Multipliers that may prove the set empty, from a linear program. The C solver checks them."""

import math

import numpy as np
import scipy.sparse

from disfom._checks.types import Array
from disfom._solvers.linear_program import least_excess
from disfom._solvers.polyhedral.model import ROUNDING, QuadraticProgram, largest
from disfom._solvers.polyhedral.segments import cut

# The second round works in units of the first one's miss, and so sees below HiGHS's tolerance.
_ROUNDS = 2


def ray(model: QuadraticProgram) -> Array | None:
    """Those of the point that misses the rows least, or None if it meets them."""
    limited = model.radius < math.inf
    segments = cut(model, model.into_box(model.center if limited else None), limited)
    norms = [n for n in (segments.penalty, segments.ball) if n is not None]
    above, below = np.flatnonzero(model.floor > -math.inf), np.flatnonzero(model.ceiling < math.inf)
    A = scipy.sparse.vstack([-model.A[above], model.A[below]], format="csr")
    rates = [scipy.sparse.csr_matrix(norm.rates) for norm in norms]
    matrix = scipy.sparse.vstack([segments.pick(A), *rates], format="csr")
    limits = np.concatenate([-model.floor[above], model.ceiling[below]]) - A @ segments.anchor
    limits = np.append(limits, [norm.limit - norm.base for norm in norms])
    is_row = np.arange(limits.size) < A.shape[0]

    z = np.zeros(segments.origin.size)
    for _ in range(_ROUNDS):
        spare = limits - matrix @ z
        unit = -float(spare[is_row].min(initial=0))
        if not ROUNDING * largest(z) < unit < math.inf:
            break
        spare = np.where(is_row, spare, np.maximum(spare, 0))
        room = (segments.lower - z) / unit, (segments.upper - z) / unit
        optimum = least_excess(matrix, spare / unit, 1.0 * is_row, *room)
        if optimum is None:
            break
        z = np.clip(z + unit * optimum.z, segments.lower, segments.upper)
        if optimum.excess > 0:
            y = np.zeros(model.floor.size)
            y[above] = optimum.multipliers[: above.size]
            y[below] -= optimum.multipliers[above.size : A.shape[0]]
            # So far along the ray that v no longer shows in the norms' multipliers.
            far: Array = y * model.scales * (max(largest(model.v), largest(z), unit) / ROUNDING)
            return far
    return None
