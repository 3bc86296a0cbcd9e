"""Arranges a layer's NumPy arrays as the matrices that csrc/layers/ reads, and back."""

import numpy as np

from disfom._checks import checks
from disfom._checks.types import Array, Axis
from disfom._problem import matrices, segments
from disfom._problem.axes import Axes
from disfom._problem.fields import FIELDS
from disfom._problem.operator import Operator
from disfom._problem.partition import Sorting
from disfom._problem.record import Fields


class Batch:
    """`fields` have the dtypes that the solver reads, as after `rounded`."""

    def __init__(
        self, operator: Operator, fields: Fields, axis: Axis, sorting: Sorting | None
    ) -> None:
        self._sorting, v = sorting, fields["v"]
        if sorting is None:
            self.axes = matrices.axes_of(v, axis)
            self.problem = matrices.arranged(operator, fields, self.axes, 0.0)
        else:
            self.axes = Axes(v.shape, axis, "axis", sorting.n_parts)
            self.problem = segments.arranged(operator, fields, self.axes, sorting, 0.0)

    def matrix(self, array: Array) -> Array:
        """An array like v, with a row for each vector, and its columns sorted by segment."""
        matrix = matrices.as_matrix(array, self.axes)
        return matrix if self._sorting is None else segments.in_order(matrix, self._sorting)

    def unsorted(self, matrix: Array) -> Array:
        places = None if self._sorting is None else self._sorting.places
        return matrix if places is None else np.take(matrix, places, axis=1, mode="clip")

    def restored(self, matrix: Array) -> Array:
        """It undoes `matrix`."""
        if self._sorting is None and self.axes.order is None:
            return matrix.reshape(self.axes.shape)
        restored: Array = self.axes.restored(self.unsorted(matrix).ravel())
        return restored


def rounded(fields: Fields) -> Fields:
    """The fields in the dtypes that the solver read. It checks no value, since a vector whose data
    hold NaN has a derivative too."""
    dtype = fields["v"].dtype
    found = {
        name: checks.rounded(array, dtype if FIELDS[name].is_rounded else np.float64)
        for name, array in fields.items()
    }
    if "total" in found and "lower" in found:
        found["lower"] = np.maximum(found["lower"], dtype.type(0))
    return found
