"""Reads labels: those on the axes of a table, and those that a column holds.

pandas and xarray keep an index for each axis. The tables of Polars and Arrow, which narwhals
reads, have only the names of their columns. No library is loaded unless its data are passed.
"""

from __future__ import annotations

import copyreg
import sys
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from disfom._checks.checks import is_a, refuse_masked, within_limits
from disfom._checks.types import Array
from disfom._checks.value import Value

if TYPE_CHECKING:
    from narwhals.stable.v2 import DataFrame

# A `pandas.Index`, or a NumPy vector of labels. pandas has no annotations that we could check.
Index: TypeAlias = Any


class AxisIndex(NamedTuple):
    dimension: Hashable | None = None  # xarray's name for the axis.
    labels: Index | None = None


class Labelled(Value):
    """A value that keeps the labels of its arguments, also in a pickle or a deep copy.

    The pickle has them under "indexes" as NumPy arrays, so that it needs no pandas to open.
    """

    # For each argument that had labels, its name and its axes.
    _indexes: Sequence[tuple[str, tuple[AxisIndex, ...]]] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        state = self.__getstate__()
        for name, axes in self._indexes:
            stored = [(dimension, a if a is None else as_array(a)) for dimension, a in axes]
            state.setdefault("indexes", []).append((name, stored))
        return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({key: value for key, value in state.items() if key != "indexes"})
        if "indexes" in state:
            self._indexes = [(k, tuple(map(AxisIndex._make, own))) for k, own in state["indexes"]]


def as_frame(value: object) -> DataFrame[Any] | None:
    """A table of any library that narwhals reads, and None for other data."""
    if not hasattr(type(value), "columns"):
        return None
    import narwhals.stable.v2 as nw

    if is_a(value, "pyarrow", "RecordBatch"):  # narwhals takes only Arrow's `Table`.
        value = sys.modules["pyarrow"].table(value)
    frame = nw.from_native(value, eager_only=True, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame) else None


def indexes_of(value: Any) -> tuple[AxisIndex, ...]:
    """The labels on each axis, or nothing if the value is of a type that has none."""
    # `torch.compile` cannot ask a traced number for an attribute.
    if type(value) in (np.ndarray, float, int) or not hasattr(value, "shape"):
        return ()
    if is_a(value, "pandas", "Series") or is_a(value, "pandas", "DataFrame"):
        return tuple([AxisIndex(None, index) for index in value.axes])
    if is_a(value, "xarray", "DataArray"):
        return tuple([AxisIndex(name, value.indexes.get(name)) for name in value.dims])
    if (frame := as_frame(value)) is None:
        return ()
    # Polars makes up these names for the columns of an array.
    is_named = frame.columns != [f"column_{j}" for j in range(len(frame.columns))]
    return AxisIndex(), AxisIndex(None, as_objects(frame.columns) if is_named else None)


def as_objects(items: Collection[object]) -> Array:
    """`numpy.array` would turn [1, "a"] into strings, and a list of tuples into a matrix."""
    return np.fromiter(items, object, len(items))


def as_array(index: Index) -> Array:
    """The labels in NumPy, with None for `pandas.NA`, which cannot be compared."""
    array = np.asarray(index)
    if array.dtype == object and is_a(index, "pandas", "Index"):
        return np.where(sys.modules["pandas"].isna(array), np.array(None), array)
    return array


def is_default(index: Index) -> bool:
    """True if the labels only count the positions from 0. The first one settles most cases."""
    return all(np.array_equal(as_array(index[:n]), np.arange(n)) for n in (1, len(index)))


def first_difference(a: Index, b: Index) -> int | None:
    """Where two indexes of one length first differ, if they do. NaN equals NaN."""
    if is_a(a, "pandas", "Index") and a.equals(b):
        return None
    a, b = as_array(a), as_array(b)
    differs = (a != b) & ((a == a) | (b == b))
    return int(differs.argmax()) if differs.any() else None


def positions(index: Index, labels: Array, name: str) -> Array:
    """Where each of these labels stands in the index of the argument `name`, or else −1."""
    import pandas

    def comparable(values: Array) -> Index:
        # As objects, intervals match only their equals, and not the numbers inside them.
        own = pandas.Index(values, dtype=object if values.dtype == object else None)
        dtype = {"boolean": np.intp, "date": "datetime64[s]"}.get(own.inferred_type)
        return own if dtype is None else own.astype(dtype)

    known = comparable(np.asarray(index))
    if not known.is_unique:
        raise ValueError(f"{name} has the label {shown(known[known.duplicated()][0])} twice")
    found: Array = known.get_indexer(comparable(labels))
    return found


def shown(label: object) -> str:
    """A label in a message. A string has quotes, so that a space at its end shows."""
    return repr(str(label)) if isinstance(label, str) else str(label)


def as_column(value: Any, name: str) -> Array:
    """The labels in a column as an array, each of the type that it had."""
    refuse_masked(value, name)
    kinds = set(map(type, value)) if isinstance(value, list | tuple) else set()
    if len(kinds) > 1 or tuple in kinds:
        return as_objects(value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must have one label for each position, not lists") from error
    return within_limits(array, name)


def refuse_missing(labels: Iterable[object], name: str) -> None:
    for label in filter(_is_missing, labels):
        raise ValueError(f"{name} holds a missing or infinite label: {shown(label)}")


def _is_missing(label: object) -> bool:
    if isinstance(label, float | np.floating):
        return not np.isfinite(label)
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas.NA has no truth value.
        return True


def factorised(labels: Array, name: str) -> tuple[Array, Array]:
    """The distinct labels of a vector in sorted order, and each position's index among them."""
    if labels.dtype.kind == "c":
        raise TypeError(f"{name} must not be complex")
    if labels.dtype != object:
        names, codes = np.unique(labels, return_inverse=True)
        refuse_missing(names[~np.isfinite(names)] if names.dtype.kind in "fmM" else (), name)
    else:  # `numpy.unique` would sort every object, and cannot sort those of several types.
        try:
            distinct = list(dict.fromkeys(labels))
        except TypeError as error:
            raise TypeError(f"{name} must hold hashable labels: {error}") from error
        try:
            distinct = sorted(distinct)
        except TypeError:
            distinct = sorted(distinct, key=repr)
        refuse_missing(distinct, name)
        index = {label: code for code, label in enumerate(distinct)}
        names = as_objects(distinct)
        codes = np.fromiter(map(index.__getitem__, labels), np.intp, len(labels))
    return names, codes
