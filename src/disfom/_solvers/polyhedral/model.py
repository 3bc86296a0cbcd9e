"""One vector's subproblem on a polyhedron, with rows of a length near 1, for the QP solver."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from disfom._checks.types import AnyArray, Array, Matrix
from disfom._problem.penalties import L1_BALL, Penalty
from disfom._solvers.polyhedral.batch import PolyhedralBatch

# As in csrc/polyhedron/limits.h.
ROUNDING = 16 * float(np.finfo(np.float64).eps)


def largest(array: Array) -> float:
    return float(np.abs(array).max(initial=0))


class QuadraticProgram(NamedTuple):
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
    A: Matrix
    floor: Array
    ceiling: Array
    scales: Array  # the powers of two that the given rows were multiplied by

    @property
    def radius(self) -> float:
        return self.parameter if self.penalty is L1_BALL else math.inf

    def into_box(self, x: Array | None) -> Array:
        result: Array = np.minimum(np.maximum(0 if x is None else x, self.lower), self.upper)
        return result


def program_of(one: PolyhedralBatch) -> QuadraticProgram:
    """The program of a batch that has one vector."""
    A = scipy.sparse.csr_matrix(one.matrix.A, copy=True)
    row = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    lengths = np.zeros(A.shape[0])
    np.hypot.at(lengths, row, A.data)
    scales = np.ldexp(2.0, -np.frexp(lengths)[1])
    A.data *= scales[row]
    p = one.rest

    def whole(name: str) -> AnyArray:
        return np.full(p.v.shape, p.fields[name])[0] if name in p.fields else None

    coordinates = ("v", "center", "weights", "lower", "upper", "ball_center", "ball_weights")
    return QuadraticProgram(
        penalty=p.penalty,
        parameter=np.asarray(p.or_default("parameter")).item(),
        ball_radius=None if p.ball_radius is None else np.asarray(p.ball_radius).item(),
        **{name: whole(name) for name in coordinates},
        A=A,
        floor=one.floor.ravel() * scales,
        ceiling=one.ceiling.ravel() * scales,
        scales=scales,
    )
