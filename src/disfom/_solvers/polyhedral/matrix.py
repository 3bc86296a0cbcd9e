"""A set's rows in the form that the C solver takes."""

import math
from typing import NamedTuple

import numpy as np

from disfom._checks import checks
from disfom._checks.types import Array, Matrix, SparseMatrix

# A matrix counts as dense if this share of it is nonzero, or if it has no more entries than this.
_DENSE_SHARE, _FEW_ENTRIES = 0.15, 2000
# A column with more entries than this, and than the root of their total, would fill in A·Aᵀ.
_LONG_COLUMN = 200


class Compressed(NamedTuple):
    """A sparse matrix by rows or by columns, as `disfom_sparse` reads it."""

    values: Array
    indices: Array
    starts: Array


class PreparedMatrix(NamedTuple):
    A: Matrix  # Dense or CSR, with its rows in the solver's order.
    order: Array | slice  # Where the solver's rows stand among the given ones.
    by_row: Compressed | None = None  # This and what follows are for a sparse matrix.
    by_column: Compressed | None = None
    long_column: int = 0


def is_dense(A: Matrix) -> bool:
    """True if every matrix is small, or at least 15% nonzero. An answer's bits depend on this."""
    size = A.shape[-2] * A.shape[-1]
    if size <= _FEW_ENTRIES:
        return True
    nonzeros = A.nnz if checks.is_sparse(A) else (A != 0).sum(axis=(-2, -1))
    return bool(np.all(nonzeros >= _DENSE_SHARE * size))


def prepared(A: Matrix, with_sum: bool) -> PreparedMatrix:
    """The rows of A, and then with `with_sum` a row of ones."""
    if is_dense(A):
        dense = A.toarray() if checks.is_sparse(A) else A
        if with_sum:
            dense = np.concatenate([dense, np.ones((*A.shape[:-2], 1, A.shape[-1]))], axis=-2)
        dense = np.ascontiguousarray(dense)
        return PreparedMatrix(dense, slice(None))
    import scipy.sparse

    rows = scipy.sparse.csr_array(A, copy=True)
    rows.eliminate_zeros()
    long_column = max(_LONG_COLUMN, math.isqrt(rows.nnz))
    order = _order_with_little_fill(rows, long_column)
    rows = rows[order]
    if with_sum:
        rows = scipy.sparse.vstack([rows, scipy.sparse.csr_array(np.ones((1, A.shape[1])))], "csr")
        order = np.append(order, order.size)
    return PreparedMatrix(rows, order, _arrays(rows), _arrays(rows.tocsc()), long_column)


def _arrays(compressed: SparseMatrix) -> Compressed:
    compressed.sort_indices()
    return Compressed(
        compressed.data, compressed.indices.astype(np.intp), compressed.indptr.astype(np.intp)
    )


def _order_with_little_fill(A: Matrix, long_column: int) -> Array:
    """SuperLU's minimum degree ordering of A·Aᵀ. SciPy offers it only with a factorisation, so
    this asks for one that drops every entry."""
    import scipy.sparse.linalg

    pattern = scipy.sparse.csc_array((A != 0).astype(np.float64))
    pattern = pattern[:, np.diff(pattern.indptr) <= long_column]
    gram = pattern @ pattern.T
    gram = scipy.sparse.csc_matrix(gram + scipy.sparse.diags(gram @ np.ones(A.shape[0]) + 1))
    factors = scipy.sparse.linalg.spilu(
        gram, 1, 1, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    return np.argsort(factors.perm_c)
