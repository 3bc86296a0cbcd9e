"""Which axes of an array make up one vector, and which the batch."""

import math
from collections.abc import Sequence
from operator import index as as_index

import numpy as np

from disfom._checks import frameworks
from disfom._checks.types import AnyArray
from disfom._problem.fields import Field
from disfom._problem.operator import Operator

USE_WEIGHTS = "; to treat each coordinate differently, use weights"


class Axes:
    """Splits a shape into a batch of `n_vectors` vectors of `length` coordinates.

    It is plain Python, so that `torch.compile` can follow it and the sizes may be symbolic. `name`
    is what the user calls `axis`. With `n_segments`, each of those vectors is cut into that many.
    """

    def __init__(
        self, shape: Sequence[int], axis: object, name: str = "axis", n_segments: int | None = None
    ) -> None:
        ndim = len(shape)
        self.shape, self.vector_axes = tuple(shape), _vector_axes(axis, ndim, name)
        batch = self.batch_axes = [a for a in range(ndim) if a not in self.vector_axes]
        self._last = list(range(len(batch), ndim))
        # The batch's axes and then the vector's, or None if they stand so already.
        self.order = None if self.vector_axes == self._last else batch + self.vector_axes
        self.batch_shape = tuple([shape[a] for a in batch])
        self.vector_shape = tuple([shape[a] for a in self.vector_axes])
        self.n_vectors, self.length = math.prod(self.batch_shape), math.prod(self.vector_shape)
        self.n_segments = n_segments
        # Where the segments stand in an array that has a number for each.
        self.segment_axis = self.vector_axes[0] if batch and self.vector_axes else 0
        if n_segments is not None and axis is not None and len(self.vector_axes) != 1:
            raise ValueError(f"segments cuts one axis, but {name} is {axis!r}")

    def merged(self, array: AnyArray) -> AnyArray:
        """`array` with the vector's axes as one, at the end. It has as many axes as the shape, and
        broadcasts to it."""
        if self.order is not None:
            array = frameworks.namespace(array).moveaxis(array, self.vector_axes, self._last)
        if len(self.vector_axes) == 1:
            return array
        batch, vector = array.shape[: len(self.batch_shape)], array.shape[len(self.batch_shape) :]
        if all(n == 1 for n in vector):
            return array.reshape((*batch, 1))
        array = frameworks.namespace(array).broadcast_to(array, (*batch, *self.vector_shape))
        return array.reshape((*batch, self.length))

    def restored(self, x: AnyArray) -> AnyArray:
        """An answer with its vectors at the end, in the original shape again."""
        if len(self.vector_axes) != 1 or x.ndim != len(self.shape):
            x = x.reshape(self.batch_shape + self.vector_shape)
        if self.order is not None:
            x = frameworks.namespace(x).moveaxis(x, self._last, self.vector_axes)
        return x

    def for_vectors(self, array: AnyArray, field: Field, operator: Operator) -> AnyArray:
        """A number for each vector, in a shape that broadcasts to the batch's. It may have kept
        the vector's axes with length 1. With segments, those make up one more axis at the end."""
        shape = tuple(array.shape)
        if self.n_segments is not None:
            at = self.segment_axis
            wanted = (*self.batch_shape[:at], self.n_segments, *self.batch_shape[at:])
            remark = ", the shape with a number for each of Partition(segments).names"
            require_broadcast(field.title_under(operator), shape, wanted, remark)
            array = array.reshape((1,) * (len(wanted) - len(shape)) + shape)
            return frameworks.namespace(array).moveaxis(array, at, -1)
        if len(shape) == len(self.shape) and all(shape[a] == 1 for a in self.vector_axes):
            array = array.reshape(tuple([shape[a] for a in self.batch_axes]))
        if not broadcasts(array.shape, self.batch_shape):
            takes_weights = field.name == "parameter" and "weights" in operator.fields
            advice = takes_weights and broadcasts(shape, self.shape)
            raise ValueError(
                f"{field.title_under(operator)} has shape {shape}, which does not broadcast to "
                f"the batch shape {self.batch_shape}" + (USE_WEIGHTS if advice else "")
            )
        return array

    def require_batch_of_rows(self, array: AnyArray, field: Field, operator: Operator) -> None:
        """Checks the axes that come before a polyhedron's own, in its matrix or its bounds."""
        batch = tuple(array.shape[: -field.own_axes])
        if not broadcasts(batch, self.batch_shape):
            raise ValueError(
                f"{field.title_under(operator)} has the batch shape {batch}, which does not "
                f"broadcast to that of the vectors, {self.batch_shape}"
                + ("; only its last axis runs over the rows of A" if field.own_axes == 1 else "")
            )

    def require_columns(self, count: int) -> None:
        if count != self.length:
            raise ValueError(
                f"constraint's A has {count} columns, but the vector has {self.length} coordinates"
            )


def broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    missing = len(target) - len(shape)
    return missing >= 0 and all(n == target[missing + a] or n == 1 for a, n in enumerate(shape))


def require_broadcast(
    name: str, shape: Sequence[int], target: Sequence[int], remark: str = ""
) -> None:
    if not broadcasts(shape, target):
        raise ValueError(
            f"{name} has shape {tuple(shape)}, which does not broadcast to {tuple(target)}{remark}"
        )


def _vector_axes(axis: object, ndim: int, name: str) -> list[int]:
    if axis is None:
        return list(range(ndim))
    axes = []
    for item in axis if isinstance(axis, (tuple, list)) else (axis,):
        try:
            index = item if type(item) is int else as_index(item)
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
