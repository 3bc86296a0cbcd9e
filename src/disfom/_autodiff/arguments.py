"""From a layer's arguments to a `Problem`, whose vectors lie along the last axis."""

import math
import numbers
from collections.abc import Callable, Sequence

import numpy as np

from disfom._checks import checks, frameworks
from disfom._checks.arguments import amounts
from disfom._checks.types import AnyArray
from disfom._problem.axes import Axes, require_broadcast
from disfom._problem.fields import FIELDS, POSITIVE, Field, Scope
from disfom._problem.operator import Operator
from disfom._problem.partition import labels_of
from disfom._problem.record import Fields, Problem, of_each_vector
from disfom._problem.values import require_real
from disfom._sets import ConvexSet


def read_call(
    operator: Operator,
    given: Fields,
    region: ConvexSet | None,
    axis: object,
    axis_name: str,
    segments: object,
) -> tuple[Fields, Axes]:
    """The fields that are present, checked as far as their values can be seen, and v's axes."""
    axes = Axes(given["v"].shape, axis, axis_name)
    fields = {name: checked(value, FIELDS[name], operator) for name, value in given.items()}
    if region is not None:
        for name, value in region._data.items():
            # `Call` refuses a complex tensor, which is what `torch.compile` makes of an array.
            if isinstance(value, complex | np.ndarray) and not frameworks.is_compiling():
                require_real(FIELDS[name], value)
            known = region._is_checked or checks.is_sparse(value)
            fields[name] = value if known else checked(value, FIELDS[name], operator)
    if segments is not None:
        if "A" in fields:
            raise ValueError("segments cannot be combined with the constraint's Polyhedron")
        own, count = labels_of(segments, axes.length, "segments", of_each_vector(fields))
        axes = Axes(axes.shape, axis, axis_name, count)
        # A projection onto a box is the same however it is cut.
        if any(FIELDS[name].scope is Scope.VECTOR for name in fields):
            fields["labels"] = own
    return fields, axes


def problem_of(
    operator: Operator, fields: Fields, axes: Axes, convert: Callable[[AnyArray, Field], AnyArray]
) -> Problem:
    """`convert` makes the framework's array of a float or of any array."""
    A, rows = fields.get("A"), 0
    if checks.is_sparse(A):
        axes.require_columns(A.shape[1])
        fields, rows = {k: a for k, a in fields.items() if k != "A"}, A.shape[0]
        fields |= {"A_data": A.data, "A_indices": A.indices, "A_indptr": A.indptr}
    arrays = {name: convert(value, FIELDS[name]) for name, value in fields.items()}
    if "A" in arrays:
        A = arrays["A"] = frameworks.namespace(arrays["A"]).atleast_2d(arrays["A"])
        axes.require_columns(A.shape[-1])
        rows = A.shape[-2]
    return Problem(
        operator, {k: _arranged(a, FIELDS[k], operator, axes, rows) for k, a in arrays.items()}
    )


def _arranged(array: AnyArray, field: Field, operator: Operator, axes: Axes, rows: int) -> AnyArray:
    def aligned(shape: Sequence[int], tail: tuple[int, ...] = ()) -> AnyArray:
        """With as many axes as `shape`, to which it must broadcast, and then those of `tail`."""
        own, missing = tuple(array.shape), len(shape) - array.ndim
        require_broadcast(field.title_under(operator), own, shape)
        return array.reshape((1,) * missing + own + tail) if missing or tail else array

    if field.scope is Scope.COORDINATE:
        return axes.merged(array if field.name == "v" else aligned(axes.shape))
    if field.scope is Scope.VECTOR:
        array = axes.for_vectors(array, field, operator)
        if axes.n_segments is None:
            return aligned(axes.batch_shape, (1,))
        return frameworks.namespace(array).broadcast_to(array, (*array.shape[:-1], axes.n_segments))
    if field.scope is not Scope.BATCH:
        axes.require_batch_of_rows(array, field, operator)
    if field.scope is Scope.ROW:
        bounds = aligned((*axes.batch_shape, rows))
        return frameworks.namespace(bounds).broadcast_to(bounds, (*bounds.shape[:-1], rows))
    return aligned((*axes.batch_shape, *array.shape[-field.own_axes :]))


def checked(value: AnyArray, field: Field, operator: Operator) -> AnyArray:
    """Returns a checked float or NumPy array, or a framework's array, which cannot be checked."""
    value = frameworks.joined(value)
    if frameworks.is_framework_array(value):
        return value
    if frameworks.is_compiling() or checks.is_a(value, "torch", "SymFloat"):
        return value
    title, (least, most) = field.title_under(operator), field.limits_under(operator)
    if isinstance(value, numbers.Real):
        value = float(value)
        seen = 1.0 if math.isnan(value) else value
    else:
        value = checks.real_array(value, title)
        seen = value if least < 0 else np.where(np.isnan(value), 1, value)
    # NaN is not among the values that are checked, since it spoils only its own vector.
    if field.limits == POSITIVE:
        if np.any((seen <= 0) | (seen == math.inf)):
            raise ValueError(f"{title} must be finite and above 0, but is not")
    elif least >= 0:
        amounts(seen, title, most, least)
    return value


def real_or_complex(value: AnyArray, name: str) -> AnyArray:
    """A framework's array, or a NumPy array of numbers."""
    value = frameworks.joined(value)
    if frameworks.is_framework_array(value) or frameworks.is_compiling():
        return value
    return checks.number_array(value, name)
