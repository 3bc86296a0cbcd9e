"""A set's rows in the form that the C solver takes."""

from typing import NamedTuple

import numpy as np

from disfom import _prox
from disfom._checks import checks
from disfom._checks.types import Array, Matrix, SparseMatrix

# A matrix counts as dense if this share of it is nonzero, or if it has no more entries than this.
_DENSE_SHARE, _FEW_ENTRIES = 0.15, 2000
# The dense factorisation is that of A·Aᵀ. With more rows than this, and than this many for each
# column, the sparse one is faster, since it can eliminate the rows first.
_FEW_ROWS, _ROWS_PER_COLUMN = 200, 3
# The sparse factor may have this many entries, which take 2 GB at 16 bytes each.
_MOST_ENTRIES = 125_000_000


class Compressed(NamedTuple):
    """A sparse matrix by rows or by columns, as `disfom_sparse` reads it."""

    values: Array
    indices: Array
    starts: Array


class PreparedMatrix(NamedTuple):
    A: Matrix  # Dense or CSR.
    by_row: Compressed | None = None  # This and what follows are for a sparse matrix.
    by_column: Compressed | None = None
    order: Array | None = None  # These are the nodes of a `disfom_order`.


# A set keeps its prepared matrix, with and without a simplex's sum.
Cache = dict[bool, PreparedMatrix]


def prepared_for_batch(
    A: Matrix, with_sum: bool, cache: Cache
) -> list[tuple[slice, PreparedMatrix]]:
    """Parts of a batch, each with its rows of A, and then with `with_sum` a row of ones."""
    if A.ndim == 2:
        matrix = cache.get(with_sum) or cache.setdefault(with_sum, _prepared(A, with_sum))
        return [(slice(None), matrix)]
    if _is_dense(A) or not len(A):
        return [(slice(None), _as_dense(A, with_sum))]
    return [(slice(i, i + 1), _prepared(own, with_sum)) for i, own in enumerate(A)]


def _is_dense(A: Matrix) -> bool:
    """True if every matrix takes the dense factorisation. An answer's bits depend on this."""
    count, length = A.shape[-2:]
    if count > max(_FEW_ROWS, _ROWS_PER_COLUMN * length):
        return False
    if count == 1 or count * length <= _FEW_ENTRIES:
        return True
    nonzeros = A.nnz if checks.is_sparse(A) else (A != 0).sum(axis=(-2, -1))
    return bool(np.all(nonzeros >= _DENSE_SHARE * count * length))


def _as_dense(A: Matrix, with_sum: bool) -> PreparedMatrix:
    dense = A.toarray() if checks.is_sparse(A) else A
    if with_sum:
        dense = np.concatenate([dense, np.ones((*A.shape[:-2], 1, A.shape[-1]))], axis=-2)
    return PreparedMatrix(np.ascontiguousarray(dense, np.float64))


def _prepared(A: Matrix, with_sum: bool) -> PreparedMatrix:
    if _is_dense(A):
        return _as_dense(A, with_sum)
    import scipy.sparse

    rows = scipy.sparse.csr_array(A, dtype=np.float64, copy=True)
    if with_sum:
        rows = scipy.sparse.vstack([rows, scipy.sparse.csr_array(np.ones((1, A.shape[1])))], "csr")
    rows.sum_duplicates()
    rows.eliminate_zeros()
    matrix = PreparedMatrix(rows, _arrays(rows), _arrays(rows.tocsc()), np.empty(0, np.intp))
    order = _prox.choose_order(matrix, _MOST_ENTRIES)
    if order is None:
        raise MemoryError(
            f"the polyhedron's A, of shape {A.shape}, fills in when it is factorised: the factor "
            f"would pass the limit of {_MOST_ENTRIES:,} entries"
        )
    row_order = order[order < rows.shape[0]]
    columns = _arrays(rows[row_order].tocsc())
    return matrix._replace(
        by_column=columns._replace(indices=row_order[columns.indices]), order=order
    )


def _arrays(compressed: SparseMatrix) -> Compressed:
    return Compressed(
        compressed.data, compressed.indices.astype(np.intp), compressed.indptr.astype(np.intp)
    )
