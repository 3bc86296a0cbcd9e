from disfom._checks.types import Array, Axis
from disfom._problem.axes import Axes
from disfom._problem.fields import Field
from disfom._problem.operator import Operator
from disfom._problem.record import Fields, Problem

def axes_of(array: Array, axis: Axis) -> Axes:
    """`Axes(array.shape, axis)`, from a cache."""

def as_matrix(array: Array, axes: Axes) -> Array:
    """An array of the full shape as a contiguous matrix of vectors. It is a view if possible."""

def of_coordinates(array: Array, axes: Axes, field: Field, operator: Operator) -> Array:
    """A center or a bound as a scalar array or a matrix, which has one row if all vectors agree,
    and likewise one column. An error names it as that field."""

def arranged(operator: Operator, fields: Fields, axes: Axes, slack: float) -> Problem:
    """The problem as the solvers on the host read it, from fields in the user's shapes.

    `v` becomes a matrix of vectors. Any other field stays a float or a scalar array, or has a first
    axis for the batch. That axis has length 1, or for a polyhedron is absent, if all vectors agree.
    """

def per_vector(values: Array, axes: Axes) -> Array:
    """A value for each vector, in the batch's shape. For a single vector it is a NumPy scalar."""

def array_for_answer(v: Array, out: Array | None, inputs: list[object]) -> Array:
    """Checks `out`. Returns it if it is contiguous and overlaps no input, or else a new array."""
