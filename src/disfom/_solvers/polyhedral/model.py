"""One vector's subproblem on a polyhedron, with rows of a length near 1, for the QP solver."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from disfom._checks.types import Array
from disfom._problem.penalties import L1_BALL, Penalty
from disfom._solvers.polyhedral.batch import Batch

# As in csrc/polyhedron/limits.h.
ROUNDING = 16 * float(np.finfo(np.float64).eps)


def largest(array: Array) -> float:
    return float(np.abs(array).max(initial=0))


class Model(NamedTuple):
    """Minimise ½‖x − v‖² + penalty(x − center) for floor ≤ Ax ≤ ceiling, in a box and a ball."""

    penalty: Penalty
    parameter: float
    ball_radius: float | None
    v: Array
    center: Array | None
    weights: Array | None
    lower: Array
    upper: Array
    ball_center: Array | None
    ball_weights: Array | None
    A: Any
    floor: Array
    ceiling: Array
    scales: Array  # the powers of two that the given rows were multiplied by

    @property
    def radius(self) -> float:
        return self.parameter if self.penalty is L1_BALL else math.inf

    def into_box(self, x: Any) -> Array:
        result: Array = np.minimum(np.maximum(0 if x is None else x, self.lower), self.upper)
        return result


def model_of(one: Batch) -> Model:
    """From a batch of one vector."""
    A = scipy.sparse.csr_matrix(one.matrix.A, copy=True)
    row = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    lengths = np.zeros(A.shape[0])
    np.hypot.at(lengths, row, A.data)
    scales = np.ldexp(2.0, -np.frexp(lengths)[1])
    A.data *= scales[row]
    radius = None if one.parts.radius is None else np.asarray(one.parts.radius).item()
    arrays = (one.v, one.center, one.weights, *one.parts[1:5])
    vectors: list[Any] = [a if a is None else np.full(one.v.shape, a)[0] for a in arrays]
    rows = (A, one.floor.ravel() * scales, one.ceiling.ravel() * scales, scales)
    return Model(one.penalty, np.asarray(one.parameter).item(), radius, *(*vectors, *rows))
