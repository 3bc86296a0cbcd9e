"""The values of a polyhedron's rows at a matrix of vectors, in float64."""

import numpy as np

from disfom._checks import checks
from disfom._checks.types import Array, Matrix
from disfom._sets.slack import largest_magnitudes


def row_values(A: Matrix, x: Array) -> Array:
    """Ax for each vector of `x`. A dense `A` may have a first axis for the batch."""
    x = x.astype(np.float64, copy=False)
    values: Array = (A @ x.T).T if A.ndim == 2 else (A @ x[:, :, None])[:, :, 0]
    return values


def row_sizes(A: Matrix, x: Array) -> Array:
    """max(Σ|aᵢxᵢ|, ‖a‖∞‖x‖∞) for each row a, which its slack is a share of."""
    magnitudes: Matrix = abs(A)
    if not checks.is_sparse(magnitudes):
        largest = magnitudes.max(axis=-1, initial=0)
    else:
        largest = magnitudes.max(axis=1).toarray().ravel() if magnitudes.nnz else 0.0
    sizes: Array = np.maximum(row_values(magnitudes, np.abs(x)), largest * largest_magnitudes(x))
    return sizes
