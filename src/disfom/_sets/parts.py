"""A set taken apart into the arrays that the solvers read."""

import math
from typing import Any, NamedTuple

import numpy as np

from disfom._checks.types import Array
from disfom._problem.layout import Layout
from disfom._sets.rows import Rows

# Twice the kernels' promised error, so that every answer passes `contains`.
SLACKS = {np.dtype(kind): 64 * float(np.finfo(kind).eps) for kind in (np.float32, np.float64)}
# The fields that are in the vector's dtype, and what errors call them.
_PER_COORDINATE = {
    "lower": "constraint's lower",
    "upper": "constraint's upper",
    "ball_center": "constraint's center",
    "ball_weights": "constraint's weights",
}


class Parts(NamedTuple):
    """The parts for one dtype, with None for what the set lacks."""

    slack: float = 0.0
    lower: Array | None = None
    upper: Array | None = None
    ball_center: Array | None = None
    ball_weights: Array | None = None
    radius: Any = None  # a float or an array, as is the total
    total: Any = None
    rows: Rows | None = None  # those of all of the set's polyhedra

    def arranged(self, layout: Layout) -> "Parts":
        """The same parts, in shapes that broadcast against the layout's vectors."""
        rows = None if self.rows is None else self.rows.arranged(layout)
        lower, upper, center, weights = map(layout.operand, self[1:5], _PER_COORDINATE.values())
        radius = layout.parameter(self.radius, "constraint's radius")
        total = layout.parameter(self.total, "constraint's total")
        return Parts(self.slack, lower, upper, center, weights, radius, total, rows)

    def in_float64(self) -> "Parts":
        """The same rounded values and the same slack, for a solver that works in float64."""
        wide: dict[str, Any] = {name: widened(getattr(self, name)) for name in _PER_COORDINATE}
        return self._replace(**wide)

    def bounds(self) -> tuple[Any, Any]:
        """The lower and upper bounds on each coordinate, those of a simplex included."""
        if self.lower is not None:
            return self.lower, self.upper
        return -math.inf if self.total is None else 0.0, math.inf


NO_PARTS = Parts()


def widened(array: Array | None) -> Array | None:
    return None if array is None else array.astype(np.float64, copy=False)


def unwrapped(array: Array) -> Any:
    """A scalar array as a float, which is far quicker to compare and is never rounded for it."""
    return array if array.ndim else array.item()
