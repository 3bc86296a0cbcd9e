"""The layers on complex values and groups: the framework's operations around the real layer."""

import math
from collections.abc import Callable
from typing import NamedTuple

from disfom._array import rounding
from disfom._array.backend import Backend
from disfom._array.segments import Segments
from disfom._autodiff.arguments import checked
from disfom._checks.types import AnyArray
from disfom._operators import L1_BALL
from disfom._problem import groups as rules
from disfom._problem.axes import Axes, broadcasts
from disfom._problem.fields import FIELDS
from disfom._problem.operator import Operator
from disfom._problem.partition import labels_of
from disfom._problem.record import Fields
from disfom._sets import ConvexSet
from disfom._sets.l2_ball import L2Ball


class Framework(NamedTuple):
    backend: Backend
    segments: type[Segments]
    axis_name: str
    real_layer: Callable[..., AnyArray]
    # It gives the real part of any array and the imaginary part, if there is one, beside `like`.
    parts_of: Callable[[AnyArray, str, AnyArray], list[AnyArray]]
    # It takes the `groups` argument, its labels and `like`, and gives those labels beside `like`.
    labels_beside: Callable[[object, AnyArray, AnyArray], AnyArray]


class _ByAxes:
    def __init__(self, backend: Backend, group_axes: list[int]) -> None:
        self._xp, self._axes = backend.xp, tuple(group_axes)

    def sums(self, array: AnyArray) -> AnyArray:
        return self._xp.sum(array, axis=self._axes, keepdims=True) if self._axes else array

    def maxima(self, array: AnyArray) -> AnyArray:
        if not self._axes or any(array.shape[a] == 0 for a in self._axes):
            return self.sums(array)
        return self._xp.amax(array, axis=self._axes, keepdims=True)

    def spread(self, numbers: AnyArray) -> AnyArray:
        return numbers


class _ByLabels:
    """The groups are on the last axis, after those of the batch."""

    def __init__(self, fw: Framework, axes: Axes, labels: AnyArray, count: int) -> None:
        self._xp, self._axes = fw.backend.xp, axes
        self._in_range = (labels >= 0) & (labels < count)
        self._segments = fw.segments(self._xp.where(self._in_range, labels, 0), count)

    def sums(self, array: AnyArray) -> AnyArray:
        merged = self._axes.merged(array)
        return self._segments.sums(self._xp.where(self._in_range, merged, math.nan))

    def maxima(self, array: AnyArray) -> AnyArray:
        return self._segments.maxima(self._axes.merged(array))

    def spread(self, numbers: AnyArray) -> AnyArray:
        return self._axes.restored(self._segments.spread(numbers))


def solve(
    fw: Framework,
    operator: Operator,
    given: Fields,
    region: ConvexSet | None,
    axis: object,
    segments: object,
    groups: object,
    group_axis: object,
    method: str,
) -> list[AnyArray]:
    """The answer's real part and, for a complex v, its imaginary part, in float32 at least."""
    name, v = f"group_{fw.axis_name}", given["v"]
    cause = rules.cause_of(groups, group_axis, segments, name)
    if given.get("metric") is not None:
        raise ValueError("metric cannot be combined with complex values or groups")
    operator, given = rules.as_ball(operator, given, {} if region is None else region._data, cause)
    axes, values = Axes(v.shape, axis, fw.axis_name), fw.parts_of(v, "v", v)
    centers = _centers(fw, given.get("center"), v, values)
    own = {
        k: checked(given[k], FIELDS[k], operator)
        for k in ("parameter", "weights")
        if given.get(k) is not None
    }
    grouping: _ByAxes | _ByLabels
    if groups is None:
        group_axes = rules.group_axes_of(axes, group_axis, name)
        grouping = _ByAxes(fw.backend, group_axes)
        shape = rules.shape_of_lengths(axes.shape, group_axes)
    else:
        labels, count = labels_of(groups, axes.length, "groups")
        grouping, axis = _ByLabels(fw, axes, fw.labels_beside(groups, labels, v), count), -1
        shape = (*axes.batch_shape, count)
        if hasattr(own["parameter"], "shape"):
            own["parameter"] = axes.for_vectors(own["parameter"], FIELDS["parameter"], operator)
    rules.require_one_weight_each(own.get("weights"), shape, groups is not None)
    ball = L2Ball(given["l2_radius"]) if "l2_radius" in given else None

    def shorten(lengths: AnyArray) -> AnyArray:
        return fw.real_layer(operator, {"v": lengths, **own}, ball, axis, segments, method)

    xp, answers = fw.backend.xp, _around(fw.backend, grouping, values, centers, shorten)
    info = xp.finfo(v.dtype)
    if info.bits < 32 and (operator == L1_BALL or ball is not None):
        return [rounding.narrowed(fw.backend, x, centers[i], info) for i, x in enumerate(answers)]
    return answers


def _centers(
    fw: Framework, center: AnyArray, v: AnyArray, values: list[AnyArray]
) -> list[AnyArray]:
    parts = [] if center is None else fw.parts_of(center, "center", v)
    if len(parts) > len(values):
        raise TypeError(rules.COMPLEX_CENTER)
    if parts and not broadcasts(parts[0].shape, v.shape):
        raise ValueError(
            f"center has shape {tuple(parts[0].shape)}, "
            f"which does not broadcast to {tuple(v.shape)}"
        )
    return parts + fw.parts_of(0.0, "center", v) * (len(values) - len(parts))


def _around(
    backend: Backend,
    grouping: _ByAxes | _ByLabels,
    values: list[AnyArray],
    centers: list[AnyArray],
    shorten: Callable[[AnyArray], AnyArray],
) -> list[AnyArray]:
    """Each group goes along its direction from its center, as far as `shorten` says."""
    xp, spread = backend.xp, grouping.spread
    moves = [v - centers[i] for i, v in enumerate(values)]
    tiny = float(xp.finfo(moves[0].dtype).tiny)
    # A quarter of the exponent's range is left free, so that a derivative may be divided by a unit.
    least = 2.0 ** (3 * round(math.log2(tiny)) // 4)
    largest = backend.constant(xp.maximum(xp.abs(moves[0]), xp.abs(moves[-1])))
    unit = xp.clip(grouping.maxima(largest), least, 1 / least)
    scaled = [move / spread(unit) for move in moves]
    squares = grouping.sums(sum([s * s for s in scaled]))
    is_zero = squares == 0
    norms = xp.sqrt(xp.where(is_zero, 1, squares))

    # A group of zeros has no direction. It gets the least length, and the share of that length that
    # the operator keeps is its derivative: 1 if the group is free to move, and 0 if it is held.
    lengths = xp.where(is_zero, tiny, unit * norms)
    shortened = shorten(lengths)
    reach = spread(xp.where(is_zero, backend.constant(shortened) / tiny, shortened))
    is_whole, rests = spread(shortened >= lengths), spread(shortened == 0)
    answers = []
    for i, center in enumerate(centers):
        move = xp.where(spread(is_zero), moves[i], scaled[i] / spread(norms)) * reach
        moved = xp.where(rests, center, rounding.add_no_further(xp, center, move))
        answers.append(backend.with_value(center + move, xp.where(is_whole, values[i], moved)))
    return answers
