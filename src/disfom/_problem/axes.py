"""Which axes of an array make up one vector, and which the batch."""

import math
import operator
from collections.abc import Sequence

import numpy as np

from disfom._checks import frameworks
from disfom._checks.types import AnyArray


class Axes:
    """Splits a shape into a batch of `n_vectors` vectors of `length` coordinates.

    It is plain Python, so that `torch.compile` can follow it and the sizes may be symbolic. `name`
    is what the user calls `axis`.
    """

    def __init__(self, shape: Sequence[int], axis: object, name: str = "axis") -> None:
        ndim = len(shape)
        self.shape, self._own = tuple(shape), _vector_axes(axis, ndim, name)
        batch = [a for a in range(ndim) if a not in self._own]
        self._last = list(range(len(batch), ndim))
        # The batch's axes and then the vector's, or None if they stand so already.
        self.order = None if self._own == self._last else batch + self._own
        self.batch_shape = tuple([shape[a] for a in batch])
        self.vector_shape = tuple([shape[a] for a in self._own])
        self.n_vectors, self.length = math.prod(self.batch_shape), math.prod(self.vector_shape)

    def merged(self, array: AnyArray) -> AnyArray:
        """`array` with the vector's axes as one, at the end. It has as many axes as the shape, and
        broadcasts to it."""
        if self.order is not None:
            array = frameworks.namespace(array).moveaxis(array, self._own, self._last)
        if len(self._own) == 1:
            return array
        batch, vector = array.shape[: len(self.batch_shape)], array.shape[len(self.batch_shape) :]
        if all(n == 1 for n in vector):
            return array.reshape((*batch, 1))
        array = frameworks.namespace(array).broadcast_to(array, (*batch, *self.vector_shape))
        return array.reshape((*batch, self.length))

    def restored(self, x: AnyArray) -> AnyArray:
        """An answer with its vectors at the end, in the original shape again."""
        if len(self._own) != 1 or x.ndim != len(self.shape):
            x = x.reshape(self.batch_shape + self.vector_shape)
        if self.order is not None:
            x = frameworks.namespace(x).moveaxis(x, self._last, self._own)
        return x

    def require_columns(self, count: int) -> None:
        if count != self.length:
            raise ValueError(
                f"constraint's A has {count} columns, but the vector has {self.length} coordinates"
            )


def _vector_axes(axis: object, ndim: int, name: str) -> list[int]:
    if axis is None:
        return list(range(ndim))
    axes = []
    for item in axis if isinstance(axis, (tuple, list)) else (axis,):
        try:
            index = item if type(item) is int else operator.index(item)
        except TypeError:
            raise TypeError(
                f"{name} must be None, an int or a tuple of ints, but is {axis!r}"
            ) from None
        if not -ndim <= index < ndim:
            if name == "axis":
                raise np.exceptions.AxisError(index, ndim)
            raise ValueError(f"{name} {index} is out of bounds for {ndim} dimensions")
        if index % ndim in axes:
            raise ValueError(f"{name} names an axis twice: {axis!r}")
        axes.append(index % ndim)
    return sorted(axes)
