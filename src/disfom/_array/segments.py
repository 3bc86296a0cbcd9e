"""The array form on segments. Sums and maxima are those of each segment, and nothing else changes.

A number of each vector, such as its radius, is held at each of that segment's positions.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

from disfom._array import operators
from disfom._array.backend import Backend, State
from disfom._array.ramps import Search
from disfom._checks.types import AnyArray, Namespace
from disfom._problem.fields import FIELDS, Scope
from disfom._problem.record import Problem


class Segments(ABC):
    """A framework's reductions over the last axis by `labels`, from 0 and below `count`."""

    xp: Namespace

    def __init__(self, labels: AnyArray, count: int) -> None:
        self.labels, self.count = labels, count

    @abstractmethod
    def sums(self, array: AnyArray) -> AnyArray:
        """The sum of each segment, on the last axis. Flags are counted."""

    @abstractmethod
    def maxima(self, array: AnyArray) -> AnyArray:
        """The largest entry of each segment. Integers are at least 0."""

    @abstractmethod
    def spread(self, numbers: AnyArray) -> AnyArray:
        """For each position, the number of its segment."""

    @abstractmethod
    def search(self) -> Search:
        """The framework's way to bracket each segment's threshold."""


class _SegmentBackend(Backend):
    def __init__(self, plain: Backend, segments: Segments) -> None:
        self._plain, self._segments = plain, segments
        self.xp, self.has_gradients, self.has_loops = plain.xp, plain.has_gradients, plain.has_loops

    def sums(self, *arrays: AnyArray) -> list[AnyArray]:
        return [self._segments.spread(self._segments.sums(array)) for array in arrays]

    def maxima(self, *arrays: AnyArray) -> list[AnyArray]:
        return [self._segments.spread(self._segments.maxima(array)) for array in arrays]

    def first_largest(self, array: AnyArray) -> AnyArray:
        positions = self._plain.ranks(self.cast(self._segments.labels, int))
        candidates = self.xp.where(array == self.maxima(array)[0], positions, 0)
        return positions == self.maxima(candidates)[0]

    def take(self, array: AnyArray, index: AnyArray) -> AnyArray:
        return self._plain.take(array, index)

    def index_bits(self, length: int) -> int:
        return self._plain.index_bits(length)

    def cast(self, array: AnyArray, dtype: object) -> AnyArray:
        return self._plain.cast(array, dtype)

    def constant(self, array: AnyArray) -> AnyArray:
        return self._plain.constant(array)

    def with_value(self, array: AnyArray, value: AnyArray) -> AnyArray:
        return self._plain.with_value(array, value)

    def repeat(
        self, step: Callable[[State], State], state: State, is_done: Callable[[State], AnyArray]
    ) -> State:
        return self._plain.repeat(step, state, is_done)


def solve_segments(backend: Backend, kind: type[Segments], p: Problem) -> AnyArray:
    """As `operators.solve`. A position whose label is out of range is NaN, and spoils no other."""
    xp, count = backend.xp, p.n_segments
    is_valid = (p.labels >= 0) & (p.labels < count)
    own = kind(xp.where(is_valid, p.labels, 0), count)
    # The positions at fault make up one more segment.
    segments = kind(xp.where(is_valid, p.labels, count), count + 1)
    fields = {
        name: own.spread(array) if FIELDS[name].scope is Scope.VECTOR else array
        for name, array in p.fields.items()
        if name != "labels"
    }
    each = _SegmentBackend(backend, segments)
    x, _ = operators.solve(each, segments.search(), p.with_fields(fields))
    return xp.where(is_valid, x, math.nan)
