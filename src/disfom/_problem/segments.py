"""Arranges a problem on the host whose vectors are the segments of one axis.

Each array of coordinates becomes a matrix with that axis last, and its positions sorted by segment.
Vector k is then segment k % count of row k // count, and the field `offsets` says where it lies.
"""

from collections.abc import Iterator

import numpy as np

from disfom._checks.checks import MOST_UNSTORED
from disfom._checks.types import Array
from disfom._problem import counting, matrices
from disfom._problem.axes import Axes
from disfom._problem.fields import FIELDS, Scope
from disfom._problem.operator import Operator
from disfom._problem.partition import Sorting
from disfom._problem.record import Fields, Problem, place


def arranged(
    operator: Operator, fields: Fields, axes: Axes, sorting: Sorting, slack: float
) -> Problem:
    """As `matrices.arranged`. `axes` has the count of segments."""
    if axes.n_vectors * sorting.n_parts > max(MOST_UNSTORED, fields["v"].size):
        raise ValueError(
            f"segments cuts each of {axes.n_vectors} vectors into {sorting.n_parts} parts, most of "
            f"them empty, but may make at most {MOST_UNSTORED:,} in all"
        )
    result: Fields = {"offsets": sorting.offsets}
    for name, value in fields.items():
        field = FIELDS[name]
        if field.scope is Scope.COORDINATE:
            if name == "v":
                value = matrices.as_matrix(value, axes)
            else:
                value = matrices.of_coordinates(value, axes, field, operator)
            value = in_order(value, sorting)
        elif field.scope is not Scope.VECTOR:
            raise ValueError(f"segments cannot be combined with the constraint's {field.owner}")
        elif type(value) is not float:
            value = axes.for_vectors(value, field, operator)
            value = np.broadcast_to(value, (*axes.batch_shape, sorting.n_parts)).reshape(-1, 1)
            value = np.require(value, requirements=["C", "A"])
        result[name] = value
    problem = Problem(operator, result)
    problem.slack = slack
    if sorting.names is not None:
        problem.namer = lambda i: place(i, axes.n_vectors, sorting.offsets, sorting.names)
    return problem


def in_order(matrix: Array, sorting: Sorting | None) -> Array:
    """A matrix of coordinates with its columns sorted by segment, unless one stands for all."""
    if sorting is None or sorting.places is None or matrix.shape[1:] != sorting.places.shape:
        return matrix
    result = np.empty_like(matrix)
    counting.scatter(matrix, sorting.places, result)
    return result


def restored(matrix: Array, axes: Axes, sorting: Sorting) -> Array:
    """Undoes `in_order` on the last axis, and gives the result the shape of v."""
    matrix = matrix if sorting.places is None else np.take(matrix, sorting.places, axis=-1)
    result: Array = axes.restored(matrix.reshape(*axes.batch_shape, axes.length))
    return result


def by_length(offsets: Array) -> Iterator[tuple[Array, Array]]:
    """For each length but 0, the segments that have it, and a row of positions for each."""
    lengths = np.diff(offsets)
    order = np.argsort(lengths, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(lengths[order])) + 1):
        if alike.size and lengths[alike[0]]:
            yield alike, offsets[alike, None] + np.arange(lengths[alike[0]])


def equal_lengths(p: Problem) -> Iterator[tuple[Array, Problem]]:
    """The segments that are not empty as plain batches, each with the indices of its vectors."""
    for alike, positions in by_length(p.offsets) if len(p.v) else ():
        rows = np.repeat(np.arange(len(p.v)), alike.size)
        index = rows[:, None], np.tile(positions, (len(p.v), 1))
        vectors = rows * (len(p.offsets) - 1) + np.tile(alike, len(p.v))
        fields = {}
        for name, value in p.fields.items():
            if FIELDS[name].scope is Scope.COORDINATE and value.ndim:
                fields[name] = np.broadcast_to(value, p.v.shape)[index]
            elif name != "offsets":
                fields[name] = value[vectors] if np.ndim(value) else value
        yield vectors, p.with_fields(fields)


def spread(values: Array, axes: Axes, sorting: Sorting) -> Array:
    """Gives each coordinate the value of its part. The parts are on the last axis of `values`,
    which broadcasts to the batch's shape before that."""
    values = np.broadcast_to(values, (*axes.batch_shape, sorting.n_parts))
    return restored(np.repeat(values, np.diff(sorting.offsets), axis=-1), axes, sorting)


def to_coordinates(values: Array, axes: Axes, segments: Sorting | None) -> Array:
    """A value for each vector, shaped as in `Info`, as an array that broadcasts to v."""
    if segments is None:
        return np.expand_dims(values, tuple(axes.vector_axes))
    return spread(np.moveaxis(values, axes.segment_axis, -1), axes, segments)


def per_segment(values: Array, axes: Axes) -> Array:
    """A value for each vector, in the shape of v with the segments in place of their axis."""
    whole = values.reshape(*axes.batch_shape, axes.n_segments or 0, *values.shape[1:])
    return np.moveaxis(whole, len(axes.batch_shape), axes.segment_axis)
