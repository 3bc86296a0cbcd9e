"""A set's rows in the forms that the solver needs, computed once for the set."""

import functools
import weakref
from typing import Any

import numpy as np
import scipy.sparse

from disfom._base.checks import Array
from disfom._sets import Polyhedron

# A matrix is stored dense if this share of it is nonzero, or if it has no more entries than this.
_DENSE_SHARE, _FEW_ENTRIES = 0.15, 30_000
# A column with more entries than this, and than the root of their total, would fill in A·Aᵀ.
_LONG_COLUMN = 200


class Rows:
    """The polyhedra's rows and then a simplex's sum, each scaled to a length near 1.

    The divisors are powers of two, so no entry is rounded.
    """

    def __init__(self, polyhedron: Polyhedron | None, simplex: bool, length: int) -> None:
        blocks = [] if polyhedron is None else [polyhedron.A]
        blocks += [np.ones((1, length))] * simplex
        A = scipy.sparse.csr_array(
            scipy.sparse.vstack([scipy.sparse.csr_array(b) for b in blocks], format="csr"),
            copy=True,
        )
        A.eliminate_zeros()
        count = A.shape[0]
        row = np.repeat(np.arange(count), np.diff(A.indptr))
        largest = np.zeros(count)
        np.maximum.at(largest, row, np.abs(A.data))
        lengths = largest * np.sqrt(np.bincount(row, (A.data / largest[row]) ** 2, count))
        self.divisors: Array = np.ldexp(0.5, np.frexp(lengths)[1])
        A.data /= self.divisors[row]

        self.simplex = simplex
        self.sizes: Array = np.bincount(row, np.abs(A.data), count)  # the ℓ1 norms
        self.mostly_nonzero = A.nnz >= _DENSE_SHARE * count * length
        self.dense = self.mostly_nonzero or count * length <= _FEW_ENTRIES
        # Each column is contiguous, because Newton's method picks columns.
        self.A: Any = A.toarray(order="F") if self.dense else A.tocsc()
        self.transposed = self.A.T
        entries = np.bincount(A.indices, minlength=length)
        self.long_columns: Array = entries > max(_LONG_COLUMN, np.sqrt(A.nnz))
        self.last_gap: tuple[object, tuple[float, float]] | None = None
        self._splits: dict[bytes, tuple[Any, Any]] = {}

    def values(self, x: Array) -> Array:
        """Ax. A simplex's sum is added pairwise, as in `contains`: its slack is only a few eps."""
        values: Array = self.A @ x
        if self.simplex:
            values[-1] = x.sum() / self.divisors[-1]
        return values

    @functools.cached_property
    def transposed_magnitudes(self) -> Any:
        return abs(self.transposed)

    def split(self, equal: Array) -> tuple[Any, Any]:
        """The equalities and the other rows, as PIQP takes them."""
        key = equal.tobytes()
        if key not in self._splits:
            A = scipy.sparse.csr_matrix(self.A)
            self._splits[key] = A[equal].tocsc(), A[~equal].tocsc()
        return self._splits[key]


_KNOWN: weakref.WeakKeyDictionary[Polyhedron, dict[bool, Rows]] = weakref.WeakKeyDictionary()


def rows_of(polyhedron: Polyhedron | None, simplex: bool, length: int) -> Rows:
    known = {} if polyhedron is None else _KNOWN.setdefault(polyhedron, {})
    if simplex not in known:
        known[simplex] = Rows(polyhedron, simplex, length)
    return known[simplex]
