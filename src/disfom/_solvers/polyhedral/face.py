"""The projection onto a face of a polyhedron, with the solver's own factorisation."""

import numpy as np

from disfom import _prox
from disfom._checks.types import Array, Matrix
from disfom._solvers.polyhedral.matrix import prepared_for_batch


def onto_face(
    A: Matrix, rates: Array, binds: Array, points: Array, targets: Array
) -> tuple[Array, Array]:
    """Returns y and λ, with y = points − rates·Aᵀλ, and Ay = targets on the rows that bind.

    Each of n vectors has its `rates`, of shape (n, d), which are the metric's inverse or 0 where a
    coordinate is pinned, and its flags `binds`, of shape (n, m). It has k `points` and `targets`,
    of shapes (n, k, d) and (n, k, m). `A` is dense or sparse, or dense of shape (n, m, d).

    The map is linear and symmetric. Dependent rows get the least-squares fit and the λ of least
    norm, each with the rows scaled to a largest free entry of 1.
    """
    rates, points, targets = (np.ascontiguousarray(a, np.float64) for a in (rates, points, targets))
    binds = np.ascontiguousarray(binds, bool)
    results = [
        _prox.onto_face(matrix, rates[part], binds[part], points[part], targets[part])
        for part, matrix in prepared_for_batch(A, False, {})
    ]
    if len(results) == 1:
        return results[0]
    y, multipliers = map(np.concatenate, zip(*results, strict=True))
    return y, multipliers
