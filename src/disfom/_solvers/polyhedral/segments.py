"""The subproblem as a linear model, for the QP solver.

The centers cut each coordinate's range into segments, on which both norms are linear. With a
variable z for each segment, x is an anchor plus its segments' variables.
"""

import math
from typing import NamedTuple

import numpy as np

from disfom._checks.types import AnyArray, Array, Matrix
from disfom._solvers.polyhedral.model import QuadraticProgram


class Norm(NamedTuple):
    """base + rates·z, which is at most `limit`."""

    base: float
    rates: Array
    limit: float


class Segments(NamedTuple):
    anchor: Array
    coordinate: Array | None  # of each segment; None if the segments are the coordinates
    origin: Array  # the end of the segment that is nearer to the anchor, where z is 0
    lower: Array
    upper: Array
    penalty: Norm | None
    ball: Norm | None

    def pick(self, values: Matrix) -> Matrix:
        """From a vector's entries or a matrix's columns, the one for each segment."""
        if self.coordinate is None:
            return values
        return values[self.coordinate] if values.ndim == 1 else values[:, self.coordinate]


def cut(model: QuadraticProgram, anchor: Array, penalised: bool) -> Segments:
    """`anchor` is a point of the box, and `penalised` says whether the penalty's norm counts."""
    ball = model.ball_radius is not None and model.ball_radius < math.inf
    cuts = [model.into_box(c) for c in [model.center] * penalised + [model.ball_center] * ball]
    if not cuts:
        return Segments(
            anchor, None, anchor, model.lower - anchor, model.upper - anchor, None, None
        )
    ends = np.vstack([model.lower, np.sort(cuts, axis=0), model.upper])
    level, coordinate = np.nonzero(ends[:-1] < ends[1:])
    start, stop = ends[level, coordinate], ends[level + 1, coordinate]
    origin = np.clip(anchor[coordinate], start, stop)

    def norm(center: Array | None, weights: Array | None, limit: AnyArray) -> Norm:
        center = np.zeros(anchor.size) if center is None else center
        weights = np.ones(anchor.size) if weights is None else weights
        rates = np.where(start >= center[coordinate], 1, -1) * weights[coordinate]
        return Norm(float(weights @ np.abs(anchor - center)), rates, limit)

    return Segments(
        anchor,
        coordinate,
        origin,
        start - origin,
        stop - origin,
        norm(model.center, model.weights, model.radius) if penalised else None,
        norm(model.ball_center, model.ball_weights, model.ball_radius) if ball else None,
    )
