"""The operators on complex values and groups: the real operator on the groups' lengths.

With the norm Σ w_g‖x_g − c_g‖₂, each group keeps its direction from its center, so only its length
is to be found. csrc/operators/groups.h has the passes before and after.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from disfom import _prox
from disfom._checks import checks
from disfom._checks.arguments import amounts, thread_count
from disfom._checks.types import AnyArray, Array, Axis
from disfom._operators.project import PROJECT, as_ball
from disfom._problem import groups as rules
from disfom._problem import matrices
from disfom._problem import segments as ragged
from disfom._problem.axes import Axes
from disfom._problem.fields import FIELDS, Field
from disfom._problem.operator import Operator
from disfom._problem.partition import Sorting, sorting_of
from disfom._problem.record import Fields
from disfom._sets import ConvexSet
from disfom._sets.box import Box
from disfom._sets.l2_ball import L2Ball
from disfom._solvers.info import Info


class _Grouping(NamedTuple):
    """How v's values lie in groups. The first four members are those of `disfom_groups`."""

    outer: int
    size: int
    inner: int
    offsets: Array | None
    lengths_shape: tuple[int, ...]
    lengths_axis: Axis  # The axes of one vector of lengths.
    # They map an array of v's shape to the order that the passes read, and back. None if it has it.
    to_order: Callable[[Array], Array] | None = None
    from_order: Callable[[Array], Array] | None = None


def solve(
    real_solve: Callable[..., AnyArray],
    operator: Operator,
    given: Fields,
    region: ConvexSet | None,
    *,
    axis: Axis,
    segments: object,
    groups: object,
    group_axis: Axis,
    out: Array | None,
    workers: int,
    return_info: bool,
) -> Array | tuple[Array, Info]:
    """`real_solve` is `solve.solve`, and `given` has the operator's fields, not yet checked."""
    cause = rules.check_call(operator, given["metric"], segments, groups, group_axis)
    v = rules.working_point(given["v"], "v")
    of_set = {} if region is None else region._constant_data()
    if region is not None and v.dtype.kind == "f" and region._kind == "Box":
        clipped = real_solve(PROJECT, v, None, region, axis=axis, workers=workers)
        if rules.is_cone(region._host_fields(v.dtype), _center(given["center"], v)):
            v, of_set = clipped, {}
    operator, given = as_ball(operator, given, of_set, cause)
    axes, center = Axes(v.shape, axis), _center(given.get("center"), v)
    parameter: AnyArray = given.get("parameter")
    weights = given.get("weights")
    if operator.parameter:
        parameter = amounts(parameter, operator.parameter, operator.most)
    if weights is not None:
        weights = checks.rounded(checks.real_array(weights, "weights"), v.real.dtype)
    if groups is None:
        own = rules.group_axes_of(axes, group_axis, "group_axis")
        grouping = _by_axes(axes, own, axis)
    else:
        sorting = sorting_of(groups, axes.length, "groups", [weights])
        grouping = _by_sorting(axes, sorting)
        if type(parameter) is not float:
            parameter = axes.for_vectors(parameter, FIELDS["parameter"], operator)
    rules.require_one_weight_each(weights, grouping.lengths_shape, groups is not None)

    real = functools.partial(
        real_solve, operator, weights=weights, workers=workers, return_info=return_info
    )
    if v.dtype.kind == "f" and grouping.offsets is None and grouping.size == 1:
        answer: Array | tuple[Array, Info] = real(v, parameter, None, center, axis=axis, out=out)
        return answer

    radius = given.get("l2_radius")
    if segments is not None:
        segments = sorting_of(segments, axes.length, "segments", [parameter, radius])

    is_plain = type(parameter) is float and not return_info and segments is None
    fused = operator.group_pass if is_plain else None
    passes = _Passes(grouping, v, center, thread_count(workers))
    x = passes.workspace(out, [v, center, weights, parameter])
    if fused and passes.at_once(fused, parameter, weights, x):
        return passes.deliver(x, out)

    lengths, scaling = np.empty(grouping.lengths_shape, v.real.dtype), None
    if not passes.run("lengths", lengths=lengths):
        scaling = _Scaling(v, center, lengths, grouping, axis, segments)
        passes = _Passes(grouping, scaling.down(v), scaling.center, thread_count(workers))
        passes.run("lengths", lengths=lengths)
        if operator.scaling:
            parameter = scaling.amounts(parameter, FIELDS["parameter"], operator)
        if radius is not None:
            radius = scaling.amounts(radius, FIELDS["l2_radius"], operator)
    ball = None if radius is None else L2Ball(radius)
    found = real(lengths, parameter, ball, axis=grouping.lengths_axis, segments=segments)
    shortened, info = found if return_info else (found, None)
    passes.run("scale", lengths=lengths, new_lengths=np.asarray(shortened, order="C"), x=x)
    if scaling is None:
        result = passes.deliver(x, out)
    else:
        result = _written(scaling.up(passes.deliver(x, None)), out)
        info = info and Info(**vars(info) | {"tau": info.tau / scaling.units})
    return result if info is None else (result, info)


def _written(answer: Array, out: Array | None) -> Array:
    if out is not None and not np.may_share_memory(answer, out):
        np.copyto(out, answer)
    return answer if out is None else out


def _center(value: AnyArray, v: Array) -> Array | None:
    if value is None:
        return None
    array = checks.number_array(value, "center")
    if array.dtype.kind == "c" and v.dtype.kind != "c":
        raise TypeError(rules.COMPLEX_CENTER)
    return checks.broadcast(checks.rounded(array, v.dtype), v.shape, "center", "the shape")


def _by_axes(axes: Axes, own: list[int], axis: Axis) -> _Grouping:
    """Lays out groups of one shape as contiguous runs or as columns. Those add up in different
    orders, so only the vector's own axes choose, and it has the same bits alone and in a batch."""
    shape, lengths_shape = axes.shape, rules.shape_of_lengths(axes.shape, own)
    size, groups = math.prod(shape[a] for a in own), math.prod(lengths_shape)
    if not own:
        return _Grouping(groups, 1, 1, None, lengths_shape, axis)
    others = [a for a in range(own[0], len(shape)) if a not in own and shape[a] > 1]
    in_columns = any(a in axes.vector_axes for a in others)
    if not others or (in_columns and others[0] > own[-1]):
        inner = math.prod(shape[a] for a in others)
        return _Grouping(groups // inner, size, inner, None, lengths_shape, axis)
    places = range(len(own)) if in_columns else range(-len(own), 0)
    outer, inner = (1, groups) if in_columns else (groups, 1)
    to_order = functools.partial(np.moveaxis, source=own, destination=places)
    from_order = functools.partial(np.moveaxis, source=places, destination=own)
    return _Grouping(outer, size, inner, None, lengths_shape, axis, to_order, from_order)


def _by_sorting(axes: Axes, sorting: Sorting) -> _Grouping:
    shape = (*axes.batch_shape, sorting.n_parts)
    plain = _Grouping(axes.n_vectors, axes.length, 1, sorting.offsets, shape, -1)
    if sorting.places is None and axes.order is None:
        return plain

    def to_order(array: Array) -> Array:
        return ragged.in_order(matrices.as_matrix(array, axes), sorting)

    from_order = functools.partial(ragged.restored, axes=axes, sorting=sorting)
    return plain._replace(to_order=to_order, from_order=from_order)


class _Passes:
    """The C passes on v and its center, once those are contiguous and in order."""

    def __init__(self, grouping: _Grouping, v: Array, center: Array | None, workers: int) -> None:
        self._grouping, self._given, self._workers = grouping, v, workers
        self._v, self._center = self._ordered(v), None
        if center is not None:
            is_one_real = center.size > 0 and not any(center.strides) and v.dtype.kind == "f"
            self._center = np.array(center.flat[0]) if is_one_real else self._ordered(center)

    def _ordered(self, array: Array) -> Array:
        to_order = self._grouping.to_order
        return np.require(array if to_order is None else to_order(array), requirements=["C", "A"])

    def workspace(self, out: Array | None, inputs: list[AnyArray]) -> Array:
        """An array for the answer, in the order of the passes. It overlaps no input."""
        x = matrices.array_for_answer(self._given, out, inputs)
        return x if self._grouping.to_order is None else np.empty_like(self._v)

    def deliver(self, x: Array, out: Array | None) -> Array:
        from_order = self._grouping.from_order
        return _written(x if from_order is None else from_order(x), out)

    def run(self, kind: str, **arrays: AnyArray) -> bool:
        return _prox.group_pass(
            kind, self._grouping, self._v, self._center, self._workers, **arrays
        )

    def at_once(self, kind: str, penalty: float, weights: Array | None, x: Array) -> bool:
        """Runs an operator's own pass. Returns False if a number is out of its range."""
        info = np.finfo(x.dtype)
        if not (penalty == 0 or float(info.tiny) <= penalty <= float(info.max)):
            return False
        if weights is not None:
            if not 0 <= weights.min(initial=0) <= weights.max(initial=0) < math.inf:
                return False
            weights = np.broadcast_to(weights, self._grouping.lengths_shape)
            weights = np.require(weights, requirements=["C", "A"])
        return self.run(kind, x=x, penalty=penalty, weights=weights)


class _Scaling:
    """Scales down each vector in which a length overflows. The rest of the batch keeps its bits."""

    def __init__(
        self,
        v: Array,
        center: Array | None,
        lengths: Array,
        grouping: _Grouping,
        axis: Axis,
        segments: AnyArray,
    ) -> None:
        checks.finite(v, "v")
        self._rests = 0 if center is None else checks.finite(center, "center")
        # A length is at most twice the root of the count of its real values, times the largest.
        self._unit = 2.0 ** -(3 + grouping.size.bit_length() // 2)
        fits = Box().contains(lengths, axis=grouping.lengths_axis, segments=segments)
        self.units = np.where(fits, 1.0, self._unit)  # For each vector.
        self._axes = Axes(v.shape, axis, "axis", segments and segments.n_parts)
        self._is_scaled = ragged.to_coordinates(self.units, self._axes, segments) < 1
        self.center = None if center is None else self.down(center)

    def down(self, array: Array) -> Array:
        return np.where(self._is_scaled, array * self._unit, array)

    def amounts(self, value: AnyArray, field: Field, operator: Operator) -> AnyArray:
        """Scales a number of each vector."""
        own = self._axes.for_vectors(np.asarray(value), field, operator)
        return (own if self._axes.n_segments is None else value) * self.units

    def up(self, x: Array) -> Array:
        rests = x == (0 if self.center is None else self.center)
        with np.errstate(over="ignore", invalid="ignore"):  # Only in the vectors that are kept.
            return np.where(self._is_scaled, np.where(rests, self._rests, x / self._unit), x)
