"""Evaluates the function whose proximal step an operator takes.

The arguments are those of the operator, which must have accepted them for a point of this shape.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from disfom._array.rounding import default_slack
from disfom._checks import checks
from disfom._checks.types import Array
from disfom._problem.axes import Axes
from disfom._problem.fields import FIELDS
from disfom._problem.operator import Operator
from disfom._problem.partition import Sorting, sorting_of
from disfom._problem.segments import in_order, spread, to_coordinates
from disfom._sets.slack import ball_slack, rounding_of

# It takes magnitudes and the offsets of their parts on the last axis, and gives each part's norm.
_Reduction = Callable[[Array, Array], Array]


def value_at(x: Array, operator: Operator, parameter: Any, keywords: Mapping[str, Any]) -> float:
    """The sum of the operator's value over the vectors of `x`. It is infinite outside the set."""
    if not (np.isfinite(x).all() and _meets_constraint(x, keywords)):
        return math.inf
    point = _Point(x, keywords, parameter)
    numbers = np.asarray(0 if parameter is None else parameter, float)
    numbers = point.axes.for_vectors(numbers, FIELDS["parameter"], operator)
    terms = operator.require(operator.value, "an adapter")(point, numbers)
    # A penalty of 0 counts for nothing, even where its norm overflows.
    return float(np.where((numbers > 0) | operator.is_limit, terms, 0).sum())


def shrinkage(v: Array, tau: Array, keywords: Mapping[str, Any]) -> Array:
    """What the soft threshold at each vector's level `tau` takes away from v, in float64."""
    with np.errstate(all="ignore"):
        return _Point(v, keywords, tau).shrinkage(tau, keywords.get("metric", 1))


def _meets_constraint(x: Array, keywords: Mapping[str, Any]) -> bool:
    batch = {name: keywords.get(name) for name in ("axis", "segments")}
    return "constraint" not in keywords or bool(np.all(keywords["constraint"].contains(x, **batch)))


class _Point:
    """The norms of x − center, in the batch's shape, with any segments on one more axis."""

    def __init__(self, x: Array, keywords: Mapping[str, Any], amounts: object) -> None:
        """`amounts` has a number for each vector."""
        self._x = x
        self._axis, self._group_axis = keywords.get("axis"), keywords.get("group_axis")
        # The operators round these two to the precision of x.
        self._center = _rounded(keywords.get("center"), x.dtype, default=0)
        self._weights = _rounded(keywords.get("weights"), x.real.dtype, default=1)
        length = Axes(x.shape, self._axis).length
        self._groups, self._segments = (
            sorting_of(keywords[name], length, name, [own]) if name in keywords else None
            for name, own in (("groups", self._weights), ("segments", amounts))
        )
        count = None if self._segments is None else self._segments.n_parts
        self.axes = Axes(x.shape, self._axis, n_segments=count)

    def l1_norms(self) -> Array:
        return self._norms(_sums, np.abs(_widened(self._x) - self._center))

    def linf_norms(self) -> Array:
        return self._norms(_largest, np.abs(_widened(self._x) - self._center))

    def is_within(self, radius: Array) -> Array:
        """It allows the slack that `contains` gives a ball."""
        of_radius, of_coordinates = ball_slack(default_slack(self._x.dtype), None)
        rounding = rounding_of(self._x, self._center, of_coordinates)
        slack = of_radius * radius + self._norms(_sums, rounding)
        within: Array = (self.l1_norms() - radius <= slack) | (radius == math.inf)
        return within

    def shrinkage(self, tau: Array, metric: Array | float) -> Array:
        """x − center, with each group's length cut down to its weight times the threshold."""
        away, weights = _widened(self._x) - self._center, self._weights
        lengths = self._lengths(np.abs(away))
        if self._groups is not None:
            lengths, weights = (spread(a, self.axes, self._groups) for a in (lengths, weights))
        most = to_coordinates(tau, self.axes, self._segments) * weights / metric
        return np.where(lengths <= most, away, away / lengths * most)

    def _norms(self, reduction: _Reduction, magnitudes: Array) -> Array:
        terms = self._weights * self._lengths(np.asarray(magnitudes))
        if self._groups is None:
            terms = Axes(terms.shape, self._axis).merged(terms)
        return _reduced(reduction, terms, self._segments)

    def _lengths(self, magnitudes: Array) -> Array:
        """Each group's length, in the shape that the weights broadcast to."""
        if self._groups is not None:
            return _reduced(_lengths, self.axes.merged(magnitudes), self._groups)
        if self._group_axis is None:
            return magnitudes
        group = Axes(magnitudes.shape, self._group_axis, "group_axis")
        lengths = _reduced(_lengths, group.merged(magnitudes), None)
        return np.expand_dims(lengths, tuple(group.vector_axes))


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


_sums, _largest = partial(_by_part, np.add), partial(_by_part, np.maximum)


def _lengths(matrix: Array, offsets: Array) -> Array:
    """Each part's Euclidean length. Scaling by a power of two keeps the squares in range."""
    _, exponents = np.frexp(_largest(matrix, offsets))
    scaled = np.ldexp(matrix, -np.repeat(exponents, np.diff(offsets), axis=1))
    lengths: Array = np.ldexp(np.sqrt(_sums(np.square(scaled), offsets)), exponents)
    return lengths
