"""Evaluates the function whose proximal step an operator takes.

The arguments are those of the operator, which must have accepted them for a point of this shape.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from disfom._checks import checks
from disfom._checks.types import Array
from disfom._operators import L1, L1_BALL, L1_SQUARED, LINF, PROJECT
from disfom._problem.axes import Axes
from disfom._problem.fields import FIELDS
from disfom._problem.operator import Operator
from disfom._problem.partition import Sorting, sorting_of
from disfom._problem.segments import in_order
from disfom._sets.slack import ball_slack, default_slack

# It takes magnitudes and the offsets of their parts on the last axis, and gives each part's norm.
_Reduction = Callable[[Array, Array], Array]


def value_at(x: Array, operator: Operator, parameter: Any, keywords: Mapping[str, Any]) -> float:
    """The sum over the vectors of `x` of the penalty, or infinity if one is outside its set."""
    if not (np.isfinite(x).all() and _meets_constraint(x, keywords)):
        return math.inf
    if operator is PROJECT:
        return 0.0
    norm = _Norm(x, _largest if operator is LINF else _sums, keywords)
    if operator is L1_BALL:
        return 0.0 if norm.is_within(parameter) else math.inf
    sizes, factors = norm.of_moves(), norm.for_vectors(parameter)
    terms = {L1: factors, LINF: factors, L1_SQUARED: factors / 2 * sizes}[operator] * sizes
    # A norm that overflows still counts for nothing where its factor is 0.
    return float(np.where(factors > 0, terms, 0).sum())


def _meets_constraint(x: Array, keywords: Mapping[str, Any]) -> bool:
    batch = {name: keywords.get(name) for name in ("axis", "segments")}
    return "constraint" not in keywords or bool(np.all(keywords["constraint"].contains(x, **batch)))


class _Norm:
    """A norm of each vector of x − center: a reduction of its groups' weighted lengths."""

    def __init__(self, x: Array, reduction: _Reduction, keywords: Mapping[str, Any]) -> None:
        self._x, self._reduction = x, reduction
        self._axis, self._group_axis = keywords.get("axis"), keywords.get("group_axis")
        # The operators round these two to the precision of x.
        self._center = _rounded(keywords.get("center"), x.dtype, default=0)
        self._weights = _rounded(keywords.get("weights"), x.real.dtype, default=1)
        length = Axes(x.shape, self._axis).length
        self._groups, self._segments = (
            None if keywords.get(name) is None else sorting_of(keywords[name], length, name)
            for name in ("groups", "segments")
        )
        count = None if self._segments is None else self._segments.n_parts
        self._axes = Axes(x.shape, self._axis, n_segments=count)

    def of_moves(self) -> Array:
        """The norms, in the batch's shape, with any segments on one more axis."""
        return self._of(np.abs(_widened(self._x) - self._center))

    def for_vectors(self, amount: Any) -> Array:
        """A radius or the like, in a shape that broadcasts to that of the norms."""
        result: Array = self._axes.for_vectors(np.asarray(amount, float), FIELDS["parameter"], L1)
        return result

    def is_within(self, radius: Any) -> bool:
        """True if no norm passes its radius by more than the slack that `contains` gives a ball."""
        x, radii = self._x, self.for_vectors(radius)
        of_radius, of_coordinates = ball_slack(default_slack(x.dtype), None)
        rounding = np.abs(of_coordinates * _widened(x)) + np.finfo(x.dtype).smallest_subnormal
        slack = of_radius * radii + self._of(np.where(x != self._center, rounding, 0))
        return bool(np.all((self.of_moves() - radii <= slack) | (radii == math.inf)))

    def _of(self, magnitudes: Array) -> Array:
        terms = self._weighted_lengths(np.asarray(magnitudes))
        return _reduced(self._reduction, terms, self._segments)

    def _weighted_lengths(self, magnitudes: Array) -> Array:
        """Each group's length times its weight, with the groups of one vector on the last axis."""
        weights = self._weights
        if self._groups is not None:
            return weights * _reduced(_lengths, self._axes.merged(magnitudes), self._groups)
        if self._group_axis is not None:
            group = Axes(magnitudes.shape, self._group_axis, "group_axis")
            lengths = _reduced(_lengths, group.merged(magnitudes), None)
            magnitudes = np.expand_dims(lengths, tuple(group.vector_axes))
        terms: Array = Axes(magnitudes.shape, self._axis).merged(weights * magnitudes)
        return terms


def _widened(array: Array) -> Array:
    return array.astype(np.result_type(array, np.float64), copy=False)


def _rounded(value: Any, dtype: "np.dtype[Any]", default: float) -> Array:
    return _widened(checks.rounded(np.asarray(default if value is None else value), dtype))


def _reduced(reduction: _Reduction, magnitudes: Array, parts: Sorting | None) -> Array:
    """The reduction of each part of the last axis, or with no parts, of that whole axis."""
    *batch, length = magnitudes.shape
    matrix = np.ascontiguousarray(magnitudes.reshape(math.prod(batch), length))
    if parts is None:
        return reduction(matrix, np.array([0, length])).reshape(batch)
    return reduction(in_order(matrix, parts), parts.offsets).reshape(*batch, parts.n_parts)


def _by_part(ufunc: np.ufunc, matrix: Array, offsets: Array) -> Array:
    """As `ufunc.reduceat` along the rows, but an empty part gives 0."""
    filled = np.diff(offsets) > 0
    result = np.zeros((len(matrix), len(filled)))
    result[:, filled] = ufunc.reduceat(matrix, offsets[:-1][filled], axis=1)
    return result


def _sums(matrix: Array, offsets: Array) -> Array:
    return _by_part(np.add, matrix, offsets)


def _largest(matrix: Array, offsets: Array) -> Array:
    return _by_part(np.maximum, matrix, offsets)


def _lengths(matrix: Array, offsets: Array) -> Array:
    """Each part's Euclidean length. Scaling by a power of two keeps the squares in range."""
    _, exponents = np.frexp(_largest(matrix, offsets))
    scaled = np.ldexp(matrix, -np.repeat(exponents, np.diff(offsets), axis=1))
    lengths: Array = np.ldexp(np.sqrt(_sums(np.square(scaled), offsets)), exponents)
    return lengths
