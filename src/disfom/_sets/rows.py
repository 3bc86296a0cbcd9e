"""The rows of a polyhedron, as the solvers and `contains` read them."""

from typing import Any, NamedTuple

import numpy as np

from disfom import _prox
from disfom._checks import checks
from disfom._checks.types import Array
from disfom._problem.layout import Layout
from disfom._sets.bounds import row_maxima

ROW_SLACK = _prox.ROW_SLACK


class Rows(NamedTuple):
    """lower ≤ Ax ≤ upper, in float64. Any leading axes are a batch."""

    A: Any  # dense of shape (..., m, d), or CSR
    lower: Array  # (..., m), as is `upper`
    upper: Array
    cache: dict[Any, Any]  # what the solver has worked out from A

    def arranged(self, layout: Layout) -> "Rows":
        """The same rows, with the batch's axes merged into one in each array that has them."""
        if self.A.shape[-1] != layout.length:
            raise ValueError(
                f"constraint's A has {self.A.shape[-1]} columns, "
                f"but the vector has {layout.length} coordinates"
            )
        if self.A.ndim == 2 and self.lower.ndim == self.upper.ndim == 1:
            return self

        def merged(array: Any, own_axes: int, name: str) -> Any:
            if array.ndim == own_axes:
                return array
            own = array.shape[-own_axes:]
            name = f"constraint's {name}"
            whole = checks.broadcast(array, layout.batch_shape + own, name, "the batch's rows,")
            if array.size == np.prod(own):
                return array.reshape(own)
            return np.ascontiguousarray(whole).reshape(layout.rows, *own)

        bounds = merged(self.lower, 1, "lower"), merged(self.upper, 1, "upper")
        return Rows(merged(self.A, 2, "A"), *bounds, self.cache)

    def values(self, x: Array) -> Array:
        """Ax for each row of the matrix x, once arranged."""
        return _products(self.A, x)

    def sizes(self, x: Array) -> Array:
        """max(Σ|aᵢxᵢ|, ‖a‖∞‖x‖∞) for each row a, which its slack is a share of."""
        magnitudes = abs(self.A)
        if not checks.is_sparse(magnitudes):
            largest = magnitudes.max(axis=-1, initial=0)
        else:
            largest = magnitudes.max(axis=1).toarray().ravel() if magnitudes.nnz else 0.0
        sizes: Array = np.maximum(_products(magnitudes, np.abs(x)), largest * row_maxima(x))
        return sizes


def _products(A: Any, x: Array) -> Array:
    x = x.astype(np.float64, copy=False)
    values: Array = (A @ x.T).T if A.ndim == 2 else (A @ x[:, :, None])[:, :, 0]
    return values
