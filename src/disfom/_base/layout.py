"""Maps arrays of any shape to the rows that the kernels take, and back."""

import math
import operator
from typing import Any

import numpy as np

from disfom._base.checks import Array

Axis = int | tuple[int, ...] | None


def _vector_axes(axis: Any, ndim: int) -> list[int]:
    if axis is None:
        return list(range(ndim))
    try:
        axes = [operator.index(a) for a in (axis if isinstance(axis, tuple | list) else [axis])]
    except TypeError:
        raise TypeError(f"axis must be None, an int or a tuple of ints, but is {axis!r}") from None
    for a in axes:
        if not -ndim <= a < ndim:
            raise np.exceptions.AxisError(a, ndim)
    distinct = sorted({a % ndim for a in axes})
    if len(distinct) < len(axes):
        raise ValueError(f"axis names an axis twice: {axis!r}")
    return distinct


def _plain(array: Array) -> Array:
    flags = array.flags
    return array if flags.c_contiguous and flags.aligned else array.copy()


def broadcast(array: Array, shape: tuple[int, ...], name: str, target: str) -> Array:
    if array.shape == shape:
        return array
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to {target} {shape}"
        ) from None


class Layout:
    """Splits a shape into a batch of `rows` vectors of `length` coordinates."""

    def __init__(self, shape: tuple[int, ...], axis: Axis) -> None:
        vector_axes = _vector_axes(axis, len(shape))
        batch_axes = [a for a in range(len(shape)) if a not in vector_axes]
        self.shape = shape
        self.order = batch_axes + vector_axes
        self.batch_shape = tuple(shape[a] for a in batch_axes)
        self.rows = math.prod(self.batch_shape)
        self.length = math.prod(shape[a] for a in vector_axes)

    def as_rows(self, array: Array) -> Array:
        """An array of the full shape as a contiguous matrix; a view if possible."""
        return _plain(array.transpose(self.order)).reshape(self.rows, self.length)

    def view_as_rows(self, array: Array) -> Array | None:
        """As `as_rows`, but None instead of a copy."""
        flags = array.transpose(self.order).flags
        return self.as_rows(array) if flags.c_contiguous and flags.aligned else None

    def restore(self, rows: Array) -> Array:
        """A view of a matrix of rows in the original shape."""
        inverse = sorted(range(len(self.order)), key=self.order.__getitem__)
        return rows.reshape([self.shape[a] for a in self.order]).transpose(inverse)

    def operand(self, array: Array | None, name: str) -> Array | None:
        """A center or bound as a matrix: one row if all rows agree, and likewise one column."""
        if array is None or array.ndim == 0:
            return None if array is None else _plain(array).reshape(1, 1)
        view = broadcast(array, self.shape, name, "the shape").transpose(self.order)
        if view.size == 0:
            return self.as_rows(np.empty(self.shape, array.dtype))
        varies = [n > 1 and step != 0 for n, step in zip(view.shape, view.strides, strict=True)]
        split = len(self.batch_shape)
        by_row, by_column = any(varies[:split]), any(varies[split:])
        index = [slice(None if by_row else 1)] * split
        index += [slice(None if by_column else 1)] * (view.ndim - split)
        shape = (self.rows if by_row else 1, self.length if by_column else 1)
        return _plain(view[tuple(index)]).reshape(shape)

    def parameter(self, array: Array, name: str) -> Array:
        """A rho or radius as a column, of one entry if it is a scalar."""
        if array.ndim:
            array = broadcast(array, self.batch_shape, name, "the batch shape")
        return _plain(array).reshape(array.size, 1)

    def per_vector(self, values: Array) -> Any:
        """One value for each row, in the batch's shape; a NumPy scalar for a single vector."""
        return np.array(values).reshape(self.batch_shape + values.shape[1:])[()]
