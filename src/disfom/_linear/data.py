"""Reads matrices and data frames, in time and memory that follow the data as stored."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from disfom._checks import checks, labels, tables
from disfom._checks.labels import AxisIndex
from disfom._checks.types import Array, Matrix, Shape
from disfom._problem import alignment
from disfom._problem.axes import Axes
from disfom._problem.fields import Scope
from disfom._sets import ConvexSet

if TYPE_CHECKING:
    from narwhals.stable.v2.typing import IntoDataFrame

# A product converts about this many entries to float64 at a time. They take 512 KiB, and so stay
# in a core's cache.
_BLOCK_ENTRIES = 1 << 16


# This is what a user may pass as X.
Data: TypeAlias = "ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix | IntoDataFrame"


def _is_sparse_column(column: object) -> TypeGuard[Any]:
    """True for a sparse pandas column whose unstored entries are zero."""
    return hasattr(column, "sp_values") and getattr(column, "fill_value", None) in {0}


def check_rows(X: object, y: object = None, sample_weight: object = None) -> None:
    """Refuses what scikit-learn's own checks let pass: a mask, a view that is too large to loop
    over, a None in y, and rows whose labels do not line up."""
    given = {"X": X, "y": y, "sample_weight": sample_weight}
    for name, value in given.items():
        checks.refuse_masked(value, name)
        if isinstance(value, np.ndarray):
            checks.within_limits(value, name)
    if y is not None and (targets := labels.as_column(y, "y")).dtype == object and targets.ndim:
        labels.refuse_missing(targets.flat, "y")
    found = alignment.of_points(given)
    alignment.check_aligned([argument._replace(axes=argument.axes[:1]) for argument in found])


def check_coefficients(
    columns: Sequence[Hashable] | None,
    classes: Array | None,
    shape: Shape,
    points: Mapping[str, object],
    region: ConvexSet | None = None,
) -> None:
    """Raises ValueError if the labels of the set or of these arrays are not a linear model's own.

    Its coefficients have this shape: a row for each of the `columns` and then for any intercept,
    whose label is free, and with two axes a column for each of the `classes`.
    """
    found = alignment.of_points(points) + (region._indexed if region else [])
    if not found:
        return
    own = [AxisIndex(None, a if a is None else labels.as_objects(a)) for a in (columns, classes)]
    model = alignment.Indexed("X's columns", Scope.COORDINATE, (own[0], AxisIndex())[: len(shape)])
    models = [model, model._replace(name="the classes", axes=(own[1],))][: len(shape)]

    def without_intercept(axis: AxisIndex) -> AxisIndex:
        if columns is None or axis.labels is None or len(axis.labels) != shape[0]:
            return axis
        return axis._replace(labels=axis.labels[: len(columns)])

    cut = [a._replace(axes=tuple(map(without_intercept, a.axes))) for a in models + found]
    alignment.check_aligned(cut, Axes(shape, None))


def column_names(X: Data) -> list[Hashable] | None:
    """Returns the names of a table's columns, and None for other data."""
    table = X if _is_pandas(X) else labels.as_frame(X)
    return None if table is None else list(table.columns)


def with_columns(X: Data, names: list[Hashable] | None, name: str) -> Data:
    """Returns the columns `names` of X in that order, or X itself if either has no names."""
    own = column_names(X)
    if names is None or own is None or own == names:
        return X
    present = set(own)
    for column in names:
        if column not in present:
            raise ValueError(f"{name} lacks the training data's column {column!r}")
    table: Any = X if _is_pandas(X) else labels.as_frame(X)
    chosen: Data = table[names] if _is_pandas(X) else table[names].to_native()
    return chosen


def as_matrix(X: Data, name: str) -> Matrix:
    """Returns a finite real matrix in its own dtype: CSR if it was sparse, and else in C order."""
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
        return checks.within_limits(np.asarray(value), name)
    array = checks.real_array(value, name)
    return checks.rounded(array, np.float64) if array.dtype.itemsize > 8 else array


def _is_pandas(X: object) -> TypeGuard[Any]:
    """pandas is read directly, since narwhals takes neither repeated names nor sparse columns."""
    return checks.is_a(X, "pandas", "DataFrame")


def _from_columns(X: Data, name: str) -> Data:
    """Joins a table's columns. NumPy would read mixed types as one Python object for each entry."""
    if _is_pandas(X):
        kinds = set(X.dtypes)
        if all(isinstance(kind, np.dtype) for kind in kinds) and len(kinds) <= 1:
            return X.to_numpy()
        return _joined([column.array for _, column in X.items()], len(X), name)
    if (table := labels.as_frame(X)) is None or not table.columns:
        return X
    checks.refuse_masked(X, name)
    return _joined([column.to_numpy() for column in table.iter_columns()], len(table), name)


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
