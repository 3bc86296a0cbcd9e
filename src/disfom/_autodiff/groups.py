"""The layers on complex values and groups: the framework's operations around the real layer."""

import math
from collections.abc import Callable

from disfom._array import rounding
from disfom._array.backend import Backend
from disfom._array.segments import Segments
from disfom._checks.types import AnyArray
from disfom._problem.axes import Axes


class ByAxes:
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


class ByLabels:
    """The groups are on the last axis, after those of the batch."""

    def __init__(self, kind: type[Segments], axes: Axes, labels: AnyArray, count: int) -> None:
        self._xp, self._axes = kind.xp, axes
        self._in_range = (labels >= 0) & (labels < count)
        self._segments = kind(self._xp.where(self._in_range, labels, 0), count)

    def sums(self, array: AnyArray) -> AnyArray:
        merged = self._axes.merged(array)
        return self._segments.sums(self._xp.where(self._in_range, merged, math.nan))

    def maxima(self, array: AnyArray) -> AnyArray:
        return self._segments.maxima(self._axes.merged(array))

    def spread(self, numbers: AnyArray) -> AnyArray:
        return self._axes.restored(self._segments.spread(numbers))


def around(
    backend: Backend,
    grouping: ByAxes | ByLabels,
    values: list[AnyArray],
    centers: list[AnyArray],
    shorten: Callable[[AnyArray], AnyArray],
) -> list[AnyArray]:
    """Moves each group along its direction from its center, to the length that `shorten` gives."""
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
