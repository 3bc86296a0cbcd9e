"""A set taken apart into the arrays that the solvers read."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from disfom import _prox
from disfom._base.checks import Array
from disfom._base.layout import Layout

if TYPE_CHECKING:
    from disfom._sets.base import ConvexSet
    from disfom._sets.polyhedron import Polyhedron

# Twice the kernels' promised error, so that every answer passes `contains`.
_SLACKS = {np.dtype(kind): 64 * float(np.finfo(kind).eps) for kind in (np.float32, np.float64)}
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
    polyhedron: "Polyhedron | None" = None  # the rows of all of the set's polyhedra

    def arranged(self, layout: Layout) -> "Parts":
        """The same parts, in shapes that broadcast against the layout's rows."""
        if self.polyhedron is not None and self.polyhedron.A.shape[1] != layout.length:
            raise ValueError(
                f"constraint's A has {self.polyhedron.A.shape[1]} columns, "
                f"but the vector has {layout.length} coordinates"
            )
        lower, upper, center, weights = map(layout.operand, self[1:5], _PER_COORDINATE.values())
        radius = layout.parameter(self.radius, "constraint's radius")
        total = layout.parameter(self.total, "constraint's total")
        return Parts(self.slack, lower, upper, center, weights, radius, total, self.polyhedron)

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


@_prox.in_default_mode
def _take_apart(constraint: "ConvexSet", dtype: np.dtype[Any]) -> tuple[Parts, bool]:
    """The parts, and whether they are all scalars and so fit any layout."""
    fields = constraint._take_apart(dtype)
    scalars = "polyhedron" not in fields
    for value in fields.values():
        scalars = scalars and not getattr(value, "ndim", 0)
    return Parts(_SLACKS[dtype], **fields), scalars


def parts_of(constraint: "ConvexSet | None", dtype: np.dtype[Any], layout: Layout) -> Parts:
    if constraint is None:
        return NO_PARTS
    known = constraint._parts_by_dtype.get(dtype)
    if known is None:
        known = constraint._parts_by_dtype[dtype] = _take_apart(constraint, dtype)
    parts, scalars = known
    return parts if scalars else parts.arranged(layout)
