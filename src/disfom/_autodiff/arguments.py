"""From a layer's arguments to a `Problem`, whose vectors lie along the last axis."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from disfom._checks import checks, frameworks
from disfom._checks.arguments import amounts
from disfom._problem.penalties import Penalty
from disfom._problem.record import PER_COORDINATE, PER_VECTOR, Problem
from disfom._sets import ConvexSet
from disfom._solvers.array import operators

_SET_FIELDS = {"ball_center": "center", "ball_weights": "weights"}
_SET_FIELDS |= {"row_lower": "lower", "row_upper": "upper"}


def name_of(role: str, penalty: Penalty) -> str:
    """What an error calls a field of `Problem`."""
    if role in ("v", "parameter", "center", "weights"):
        return penalty.parameter if role == "parameter" else role
    return "constraint's " + _SET_FIELDS.get(role, role)


def is_native(method: object, preferred: bool, penalty: Penalty, region: ConvexSet | None) -> bool:
    """Whether the array form runs. `preferred` is the framework's choice under "auto"."""
    if not isinstance(method, str) or method not in ("auto", "native"):
        raise ValueError(f"method must be 'auto' or 'native', but is {method!r}")
    covered = operators.covers(penalty, () if region is None else region._data)
    if method == "native" and not covered:
        raise ValueError(
            "method 'native' covers l1, l1_squared and l1_ball on no set or a Box, and project "
            "onto a Box, a Simplex or an L1Ball, or either of the last two with a Box; use 'auto'"
        )
    return covered and (preferred or method == "native")


class Axes:
    """Moves the axes of a vector to the end and merges them, and back."""

    def __init__(self, shape: Sequence[Any], axis: Any, name: str) -> None:
        ndim = len(shape)
        axes = range(ndim) if axis is None else axis if isinstance(axis, (tuple, list)) else (axis,)
        for a in axes:
            if not isinstance(a, (int, np.integer)):
                raise TypeError(f"{name} must be None, an int or a tuple of ints, but is {axis!r}")
            if not -ndim <= a < ndim:
                raise ValueError(f"{name} {a} is out of bounds for {ndim} dimensions")
        self.shape, self.own = tuple(shape), sorted({int(a) % ndim for a in axes})
        if len(self.own) < len(axes):
            raise ValueError(f"{name} names an axis twice: {axis!r}")
        self.batch = tuple([shape[a] for a in range(ndim) if a not in self.own])
        self.vector = tuple([shape[a] for a in self.own])
        self.last = list(range(len(self.batch), ndim))

    def merged(self, array: Any) -> Any:
        """`array` has as many axes as v, and broadcasts to it."""
        if self.own != self.last:
            array = frameworks.namespace(array).moveaxis(array, self.own, self.last)
        if len(self.own) == 1:
            return array
        batch, vector = array.shape[: len(self.batch)], array.shape[len(self.batch) :]
        if all(n == 1 for n in vector):
            return array.reshape((*batch, 1))
        array = frameworks.namespace(array).broadcast_to(array, (*batch, *self.vector))
        return array.reshape((*batch, math.prod(self.vector)))

    def restored(self, x: Any) -> Any:
        if len(self.own) != 1:
            x = x.reshape(self.batch + self.vector)
        if self.own != self.last:
            x = frameworks.namespace(x).moveaxis(x, self.last, self.own)
        return x


def problem_of(
    axes: Axes,
    penalty: Penalty,
    given: dict[str, Any],
    constraint: ConvexSet | None,
    convert: Callable[[Any, str], Any],
) -> Problem:
    """`convert` makes the framework's array of a float or any array, given its field's name."""
    data = {role: _checked(value, role, penalty) for role, value in given.items()}
    for role, value in ({} if constraint is None else constraint._data).items():
        if checks.is_sparse(value):
            data |= {"A": value.data, "A_indices": value.indices, "A_indptr": value.indptr}
            _require_columns(value.shape[-1], axes)
        else:
            known = constraint is not None and constraint._is_checked
            data[role] = value if known else _checked(value, role, penalty)
    arrays = {role: convert(value, role) for role, value in data.items() if value is not None}

    rows: tuple[Any, ...] = ()
    if "A_indptr" in arrays:
        rows = (arrays["A_indptr"].shape[0] - 1,)
    elif "A" in arrays:
        A = arrays["A"] = frameworks.namespace(arrays["A"]).atleast_2d(arrays["A"])
        _require_columns(A.shape[-1], axes)
        rows = (A.shape[-2],)
    for role, array in arrays.items():
        if role in PER_COORDINATE:
            array = array if role == "v" else _aligned(array, axes.shape, role, penalty)
            array = axes.merged(array)
        elif role in PER_VECTOR:
            array = _aligned(array, axes.batch, role, penalty, (1,))
        elif role.startswith("row"):
            array = _aligned(array, axes.batch + rows, role, penalty)
            array = frameworks.namespace(array).broadcast_to(array, (*array.shape[:-1], *rows))
        else:
            own = array.shape[-1 if "A_indptr" in arrays else -2 :]
            array = _aligned(array, (*axes.batch, *own), role, penalty)
        arrays[role] = array
    return Problem(**arrays)


def _require_columns(count: Any, axes: Axes) -> None:
    if count != math.prod(axes.vector):
        raise ValueError(
            f"constraint's A has {count} columns, "
            f"but the vector has {math.prod(axes.vector)} coordinates"
        )


def _checked(value: Any, role: str, penalty: Penalty) -> Any:
    """A framework's array, whose values may be out of sight; or a checked float or NumPy array."""
    value = frameworks.joined(value)
    if value is None or frameworks.is_framework_array(value):
        return value
    if frameworks.is_compiling() or checks.is_a(value, "torch", "SymFloat"):
        return value
    name = name_of(role, penalty)
    if not isinstance(value, numbers.Real):
        value = checks.real_array(checks.without_bfloat16(value), name)
    if role in ("parameter", "weights", "radius", "ball_weights", "total"):
        most = {"parameter": penalty.most, "radius": math.inf}.get(role, np.finfo(float).max)
        amounts(
            np.where(np.isnan(value), 0, value) if np.ndim(value) else _no_nan(value), name, most
        )
    return float(value) if isinstance(value, numbers.Real) else value


def _no_nan(number: Any) -> Any:
    return 0.0 if math.isnan(number) else number


def _aligned(
    array: Any, shape: Sequence[Any], role: str, penalty: Penalty, tail: tuple[int, ...] = ()
) -> Any:
    """With as many axes as `shape`, to which it must broadcast, and then those of `tail`."""
    missing = len(shape) - array.ndim
    if missing < 0 or any(n != shape[missing + a] and n != 1 for a, n in enumerate(array.shape)):
        raise ValueError(
            f"{name_of(role, penalty)} has shape {tuple(array.shape)}, "
            f"which does not broadcast to {tuple(shape)}"
        )
    return array.reshape((1,) * missing + tuple(array.shape) + tail) if missing or tail else array
