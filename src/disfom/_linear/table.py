"""Presents a user's matrix as the model sees it: the columns that occur, centred and scaled."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from disfom._checks.types import Array, Matrix
from disfom._linear import sparse_rows
from disfom._linear.data import row_blocks
from disfom._linear.drift import Drift
from disfom._linear.scales import Moments, dense_moments

# A dense table of up to this many entries is scaled once, into a copy of at most 16 MiB. A larger
# one is not copied.
_MOST_COPIED = 1 << 21
# A scaled zero has a larger square only in a column that hardly any row lacks, such as timestamps.
# To add that square to each row and take it out again would leave nothing but its rounding.
_LARGEST_ABSENT = 1e8


class RowOperator(NamedTuple):
    """Some rows of a table, as a linear map on the coefficients in `slots`."""

    slots: Array | None  # None for all
    times: Callable[[Array], Array]
    transposed_times: Callable[[Array], Array]


def occurring_columns(X: Matrix) -> Array:
    """Returns the columns that have an entry, in order. It refuses a malformed CSR matrix."""
    if isinstance(X, np.ndarray):
        return np.arange(X.shape[1])
    if X.nnz and not 0 <= X.indices.min() <= X.indices.max() < X.shape[1]:
        raise ValueError("X is malformed: it has an entry outside its columns")
    if (
        X.indptr[0]
        or (np.diff(X.indptr) < 0).any()
        or X.indptr[-1] > min(X.indices.size, X.data.size)
    ):
        raise ValueError("X is malformed: its indptr does not rise through its entries")
    seen = np.zeros(X.shape[1], bool)
    seen[X.indices] = True
    return np.flatnonzero(seen)


class DenseTable:
    """A dense matrix, whose rows are read centred and scaled. `scale` must be called first."""

    drift = Drift()

    def __init__(self, X: Array) -> None:
        self._X = X

    def moments(self, weights: Array) -> Moments:
        blocks = row_blocks(self._X, always=True)
        return functools.reduce(
            Moments.merged, (dense_moments(b, weights[rows]) for rows, b in blocks)
        )

    def scale(self, offset: Array, factor: Array) -> None:
        self._offset, self._factor = offset, factor
        self._whole = self._scaled(self._X) if self._X.size <= _MOST_COPIED else None

    def _scaled(self, block: Array) -> Array:
        centered: Array = block - self._offset
        centered *= self._factor
        return centered

    def squared_lengths(self) -> Array:
        blocks = (self._scaled(b) for _, b in row_blocks(self._X, always=True))
        return np.concatenate([np.einsum("ij,ij->i", b, b) for b in blocks])

    def read(self, rows: Array) -> RowOperator:
        if self._whole is not None and len(self._whole) <= rows.size:
            # To multiply by every row is then less work than to copy these.
            whole = self._whole

            def transposed_times(y: Array) -> Array:
                added = np.zeros((len(whole), y.shape[1]))
                np.add.at(added, rows, y)
                return np.asarray(whole.T @ added)

            return RowOperator(None, lambda x: (whole @ x)[rows], transposed_times)
        block = self._scaled(self._X[rows]) if self._whole is None else self._whole[rows]
        return RowOperator(None, block.__matmul__, block.T.__matmul__)


def _buffers(X: scipy.sparse.csr_array) -> tuple[Array, Array, Array]:
    return np.ascontiguousarray(X.data), np.ascontiguousarray(X.indices), X.indptr.astype(np.intp)


class SparseTable:
    """A CSR matrix, whose rows act as centred and scaled but stay sparse.

    `columns` are those of the model, and `own` those of them that X has.
    """

    drift = Drift()

    def __init__(self, X: scipy.sparse.csr_array, columns: Array, own: Array) -> None:
        slots = np.empty(X.shape[1], np.int32)  # only the pages that are written cost anything
        slots[own] = np.searchsorted(columns, own)
        self._csr = *_buffers(X), slots
        if sparse_rows.has_repeats(*self._csr[1:], columns.size):
            # The scales need each entry whole, and the user's matrix must stay as it is.
            summed = X.copy()
            summed.has_sorted_indices = summed.has_canonical_format = False
            summed.sum_duplicates()
            self._csr = *_buffers(summed), slots
        self._places = np.full(columns.size, -1, np.int32)

    def moments(self, weights: Array) -> Moments:
        return Moments(*sparse_rows.moments(*self._csr, weights, self._places.size))

    def scale(self, offset: Array, factor: Array) -> None:
        self._offset, self._factor, self._centered = offset, factor, np.flatnonzero(offset)
        self._shift = offset * factor

    def squared_lengths(self) -> Array:
        # This is the square of an entry that is not stored.
        absent = np.minimum(self._shift**2, _LARGEST_ABSENT)
        lengths = sparse_rows.squared_lengths(*self._csr, self._offset, self._factor, absent)
        lengths += absent.sum()
        return np.asarray(np.maximum(lengths, 0))

    def read(self, rows: Array) -> RowOperator:
        slots, block = sparse_rows.read(*self._csr, rows, self._centered, self._places)
        factor, shift = self._factor.take(slots)[:, None], self._shift.take(self._centered)

        def transposed_times(y: Array) -> Array:
            product = block.transposed_times(y)
            product *= factor
            product[: shift.size] -= shift[:, None] * y.sum(axis=0)
            return product

        return RowOperator(
            slots, lambda x: block.times(x * factor) - shift @ x[: shift.size], transposed_times
        )


Table = DenseTable | SparseTable
