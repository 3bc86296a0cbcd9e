"""One vector's subproblem on a polyhedron, in float64 and with rows of unit length."""

import math
from typing import Any, NamedTuple

import numpy as np

from disfom import _prox
from disfom._base.checks import Array
from disfom._base.layout import Layout
from disfom._sets import Parts
from disfom._subproblem.penalties import RADIUS, Penalty
from disfom._subproblem.polyhedral.rows import Rows

EPS = float(np.finfo(np.float64).eps)
# A difference is mere rounding if it is this share of the terms that make it up.
ROUNDING = 16 * EPS


def largest(*arrays: Any) -> float:
    return max(float(np.abs(array).max(initial=0)) for array in arrays)


class Relaxed(NamedTuple):
    """The answer without the rows, and the multipliers of the penalty's norm and of the ball."""

    x: Array
    tau: float
    mu: float


class Model(NamedTuple):
    """Minimise ½‖x − v‖² + penalty(x − center) for floor ≤ Ax ≤ ceiling, in a box and a ball.

    Every vector has the full length, or is None where the kernel takes that.
    """

    v: Array
    penalty: Penalty
    parameter: float
    center: Array | None
    weights: Array | None
    lower: Array
    upper: Array
    ball_center: Array | None
    ball_weights: Array | None
    ball_radius: float | None
    slack: float
    rows: Rows
    floor: Array
    ceiling: Array

    @property
    def parts(self) -> Parts:
        """The set without its rows."""
        ball = self.ball_center, self.ball_weights, self.ball_radius
        return Parts(self.slack, self.lower, self.upper, *ball)

    @property
    def radius(self) -> float:
        return self.parameter if self.penalty is RADIUS else math.inf

    def relaxed(self, shifted: Array) -> Relaxed:
        """For shifted = v + Aᵀy this minimises the Lagrangian, with the kernel's exact sparsity."""
        x = np.empty(shifted.size)
        (tau, mu, _, _), _ = _prox.solve(
            Layout(x.shape, None), shifted, self.penalty.code, self.parameter, self.center,
            self.weights, self.parts, x, 1, True, None,
        )  # fmt: skip
        return Relaxed(x, tau.item(), mu.item())

    def nearest(self, values: Array) -> Array:
        result: Array = np.minimum(np.maximum(values, self.floor), self.ceiling)
        return result

    def into_box(self, x: Any) -> Array:
        result: Array = np.minimum(np.maximum(0 if x is None else x, self.lower), self.upper)
        return result
