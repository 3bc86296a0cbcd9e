"""Reads matrices and data frames, in time and memory that follow the data as stored."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from disfom._checks import checks
from disfom._checks.types import Array

# A product converts about this many entries to float64 at a time, which stay in cache.
_BLOCK_ENTRIES = 1 << 16


def column_names(table: Any) -> list[Any] | None:
    """Those of a pandas, Polars or Arrow table. Arrow's `columns` are the data themselves."""
    names = getattr(table, "column_names", None) or getattr(table, "columns", None)
    return None if names is None else list(names)


def with_columns(table: Any, names: list[Any] | None, name: str) -> Any:
    """`table` with these columns in this order, if both have names."""
    own = column_names(table)
    if names is None or own is None or own == names:
        return table
    present = set(own)
    for column in names:
        if column not in present:
            raise ValueError(f"{name} lacks the training data's column {column!r}")
    return table.select(names) if hasattr(table, "column_names") else table[names]


def matrix(value: Any, name: str) -> Any:
    """A finite real matrix that keeps its own dtype: CSR if it was sparse, and else in C order."""
    if column_names(value):
        value = _from_columns(value, name)
    sparse = scipy.sparse.issparse(value)
    if not sparse:
        value = _numbers(value, name)
    if value.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {value.shape}")
    if value.dtype.kind == "c":
        raise TypeError(f"{name} must be real, but is complex")
    if sparse:
        value = scipy.sparse.csr_array(value)
        if value.dtype.itemsize > 8:
            value = value.astype(np.float64)
    else:
        value = np.require(value, value.dtype.newbyteorder("="), ["C", "A"])
    entries = value.data if sparse else value
    checks.finite(np.array([entries.min(initial=0), entries.max(initial=0)]), name)
    return value


def row_blocks(X: Any, always: bool = False) -> Iterator[tuple[slice, Any]]:
    """The rows of a `matrix` in float64, so few at a time that no whole copy is made.

    One that is in float64 already comes whole, unless `always` is set.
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


def _numbers(value: Any, name: str) -> Array:
    if type(value) in (np.ndarray, np.memmap) and value.dtype.kind in "biu":
        return np.asarray(value)
    array = checks.real_array(value, name)
    return checks.rounded(array, np.float64) if array.dtype.itemsize > 8 else array


def _from_columns(table: Any, name: str) -> Any:
    """NumPy would read columns of mixed types as one Python object for each entry."""
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(table, pandas.DataFrame):
        kinds = set(table.dtypes)
        if len(kinds) == 1 and isinstance(kinds.pop(), np.dtype):
            return table.to_numpy()
        columns = [column.array for _, column in table.items()]
    elif hasattr(table, "column_names"):
        columns = table.columns
    else:
        columns = [table[key] for key in table.columns]

    sparse = [_is_mostly_zero(column) for column in columns]
    values = [
        _numbers(np.asarray(column.sp_values if is_sparse else column), name)
        for column, is_sparse in zip(columns, sparse, strict=True)
    ]
    dtype = np.result_type(*{column.dtype for column in values})
    if not any(sparse):
        dense = np.empty((len(table), len(values)), dtype)
        for j, column in enumerate(values):
            dense[:, j] = column
        return dense
    rows = [
        column.sp_index.indices if is_sparse else np.arange(len(table), dtype=np.int32)
        for column, is_sparse in zip(columns, sparse, strict=True)
    ]
    data = np.concatenate(values, dtype=np.float32 if dtype == np.float16 else dtype)
    starts = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array((data, np.concatenate(rows), starts), (len(table), len(rows)))


def _is_mostly_zero(column: Any) -> bool:
    """Whether it is a sparse pandas column whose unstored entries are zero."""
    return hasattr(column, "sp_values") and column.fill_value in {0}
