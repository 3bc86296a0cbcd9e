"""Reads matrices and data frames, in time and memory that follow the data as stored."""

import sys
from collections.abc import Hashable, Iterator, Sequence
from typing import Protocol, Self, TypeAlias, TypeGuard

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from disfom._checks import checks, tables
from disfom._checks.types import Array, Matrix

# A product converts about this many entries to float64 at a time. They take 512 KiB, and so stay
# in a core's cache.
_BLOCK_ENTRIES = 1 << 16


class _Frame(Protocol):
    """A pandas or Polars frame. A name selects a column, and a list of names a smaller frame."""

    columns: Sequence[Hashable]

    def __len__(self) -> int: ...
    def __getitem__(self, key: object, /) -> ArrayLike: ...


class _ArrowTable(Protocol):
    """An Arrow table. Its `columns` are the data themselves."""

    column_names: list[str]
    columns: Sequence[ArrayLike]

    def __len__(self) -> int: ...
    def select(self, names: Sequence[Hashable], /) -> Self: ...


class _SparseColumn(Protocol):
    """A sparse column of pandas, with its stored values and their rows."""

    class _Index(Protocol):
        indices: Array

    sp_values: Array
    sp_index: _Index


# This is what a user may pass as X.
Data: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix | _Frame | _ArrowTable


def _is_arrow_table(value: object) -> TypeGuard[_ArrowTable]:
    return hasattr(value, "column_names")


def _is_frame(value: object) -> TypeGuard[_Frame]:
    return hasattr(value, "columns")


def _is_sparse_column(column: object) -> TypeGuard[_SparseColumn]:
    """True for a sparse pandas column whose unstored entries are zero."""
    return hasattr(column, "sp_values") and getattr(column, "fill_value", None) in {0}


def column_names(X: Data) -> list[Hashable] | None:
    """Returns the names of a frame's or an Arrow table's columns, and None for other data."""
    names = getattr(X, "column_names", None) or getattr(X, "columns", None)
    return None if names is None else list(names)


def with_columns(X: Data, names: list[Hashable] | None, name: str) -> Data:
    """Returns the columns `names` of X in that order, or X itself if either has no names."""
    own = column_names(X)
    if names is None or own is None or own == names:
        return X
    present = set(own)
    for column in names:
        if column not in present:
            raise ValueError(f"{name} lacks the training data's column {column!r}")
    if _is_arrow_table(X):
        return X.select(names)
    return X[names] if _is_frame(X) else X


def as_matrix(X: Data, name: str) -> Matrix:
    """Returns a finite real matrix in its own dtype: CSR if it was sparse, and else in C order."""
    if column_names(X):
        X = _from_columns(X, name)
    if scipy.sparse.issparse(X):
        return tables.matrix(X, name)
    dense = _real_array(X, name)
    if dense.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {dense.shape}")
    dense = np.require(dense, dense.dtype.newbyteorder("="), ["C", "A"])
    checks.finite(np.array([dense.min(initial=0), dense.max(initial=0)]), name)
    return dense


def row_blocks(X: Matrix, always: bool = False) -> Iterator[tuple[slice, Matrix]]:
    """Yields the rows of X in float64, so few at a time that no whole copy is made.

    A matrix that is in float64 already comes whole, unless `always` is set.
    """
    if X.dtype == np.float64 and not always:
        yield slice(None), X
        return
    rows, columns = X.shape
    # Each block costs a pass over the columns too, so it holds at least as many entries.
    step = max(1, max(_BLOCK_ENTRIES, 4 * columns) * rows // max(X.size, 1))
    for start in range(0, max(rows, 1), step):
        block = slice(start, start + step)
        yield block, X[block].astype(np.float64)


def _real_array(value: object, name: str) -> Array:
    """Returns an array of real numbers. Integers and booleans are not widened to floats."""
    if type(value) in (np.ndarray, np.memmap) and np.asarray(value).dtype.kind in "biu":
        return np.asarray(value)
    array = checks.real_array(value, name)
    return checks.rounded(array, np.float64) if array.dtype.itemsize > 8 else array


def _from_columns(X: Data, name: str) -> Data:
    """Joins a frame's columns. NumPy would read mixed types as one Python object for each entry."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(X, pandas.DataFrame):
        kinds = set(X.dtypes)
        if len(kinds) == 1 and isinstance(kinds.pop(), np.dtype):
            return X.to_numpy()
        return _joined([column.array for _, column in X.items()], len(X), name)
    if _is_arrow_table(X):
        return _joined(X.columns, len(X), name)
    return _joined([X[key] for key in X.columns], len(X), name) if _is_frame(X) else X


def _joined(columns: Sequence[ArrayLike], n_rows: int, name: str) -> Matrix:
    """Returns the columns as one matrix, which is sparse if any of them is."""
    values = [
        _real_array(np.asarray(column.sp_values if _is_sparse_column(column) else column), name)
        for column in columns
    ]
    dtype = np.result_type(*{column.dtype for column in values})
    if not any(map(_is_sparse_column, columns)):
        dense = np.empty((n_rows, len(values)), dtype)
        for j, column in enumerate(values):
            dense[:, j] = column
        return dense
    rows = [
        column.sp_index.indices if _is_sparse_column(column) else np.arange(n_rows, dtype=np.int32)
        for column in columns
    ]
    data = np.concatenate(values, dtype=np.float32 if dtype == np.float16 else dtype)
    starts = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array((data, np.concatenate(rows), starts), (n_rows, len(rows)))
