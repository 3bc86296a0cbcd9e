"""The backward pass in C, for an operator with one threshold, on NumPy arrays in a user's shapes.

csrc/layers/pull_back.h has the method.
"""

from collections.abc import Collection

import numpy as np

from disfom import _prox
from disfom._autodiff import face
from disfom._autodiff.batch import Batch
from disfom._checks.types import Array, Shape
from disfom._problem import segments
from disfom._problem.axes import Axes
from disfom._problem.operator import Operator
from disfom._problem.record import Fields, Problem

# Each constraint has one of these fields, which sets its level.
LEVELS = frozenset({"parameter", "ball_radius", "l2_radius", "total"})
_V_AND_PARAMETER = frozenset({"v", "parameter"})
# The order in which C gives the gradients in the other fields, and their layouts there.
_PLACES = {"lower": 0, "upper": 1, "center": 2, "ball_center": 2, "l2_center": 2}
_NOT_WANTED, _FOR_EACH, _SUM_OF_ROWS, _SUM_OF_EACH = range(-1, 3)


def must_read_v(operator: Operator, fields: Fields, varied: Collection[str]) -> bool:
    """False if the answer and its multipliers are enough for the gradients in these fields.

    `locate` reads v to choose among coinciding data, and at a corner, which takes a constraint.
    """
    if "parameter" in fields and not operator.is_limit:
        return not _V_AND_PARAMETER.issuperset(varied)
    return face.must_locate(Problem(operator, fields), varied)


def gradients(
    batch: Batch, x: Array, g: Array, info: Array | None, wanted: Fields, workers: int
) -> Fields | None:
    """The gradients in v and in the fields `wanted`, or None if a sum is out of range.

    Each has its field's shape, or one that the field broadcasts to. `x` and `g` are matrices of the
    batch. With no `info`, the face is that of the bounds.
    """
    layouts, axes = [_NOT_WANTED] * 3, batch.axes
    for name, array in wanted.items():
        if name in _PLACES:
            is_shared = axes.order is None and array.shape == axes.vector_shape
            layout = _SUM_OF_ROWS if is_shared and axes.n_vectors > 1 else _FOR_EACH
            layouts[_PLACES[name]] = _SUM_OF_EACH if array.size == 1 else layout
    answers = _prox.Answers(batch.problem, x, info, None, None, workers)
    results = answers.pull_back(g, not LEVELS.isdisjoint(wanted), layouts)
    if results is None:
        return None
    in_v, in_level, in_data = results
    found = {"v": batch.restored(in_v)}
    for name, array in wanted.items():
        own = in_data[_PLACES[name]] if name in _PLACES else in_level
        if array.size == 1:
            found[name] = _prox.total_like(own, array)
        elif name in LEVELS:
            found[name] = _per_vector(own, array.shape, axes)
        elif layouts[_PLACES[name]] == _FOR_EACH:
            found[name] = batch.restored(own)
        else:
            sums = own if len(own) == 1 else np.add.reduce(own, keepdims=True)
            found[name] = batch.unsorted(sums).reshape(array.shape)
    return found


def _per_vector(values: Array, shape: Shape, axes: Axes) -> Array:
    """It undoes `Axes.for_vectors`, but for broadcasting."""
    if axes.n_segments is not None:
        return segments.per_segment(values, axes)
    if len(shape) < len(axes.shape):
        return values.reshape(axes.batch_shape)
    return values.reshape([1 if a in axes.vector_axes else n for a, n in enumerate(axes.shape)])
