"""One vector's subproblem on a polyhedron, in float64 and with rows of unit length."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from disfom import _prox
from disfom._base.checks import Array

EPS = float(np.finfo(np.float64).eps)
# A difference is mere rounding if it is this share of the terms that make it up.
ROUNDING = 16 * EPS
# The tightest that HiGHS accepts.
HIGHS_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def unit_rows(A: Any) -> tuple[Any, Array]:
    """A as a CSR array with each nonzero row scaled to a length near 1, and the rows' divisors.

    The divisors are powers of two, so no entry is rounded.
    """
    A = scipy.sparse.csr_array(A, copy=True)
    A.eliminate_zeros()
    rows = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    largest = np.zeros(A.shape[0])
    np.maximum.at(largest, rows, np.abs(A.data))
    lengths = largest * np.sqrt(np.bincount(rows, (A.data / largest[rows]) ** 2, A.shape[0]))
    divisors = np.ldexp(0.5, np.frexp(lengths)[1])
    A.data /= divisors[rows]
    return A, divisors


def largest(*arrays: Any) -> float:
    return max(float(np.abs(array).max(initial=0)) for array in arrays)


@dataclass(frozen=True)
class Model:
    """Minimise ½‖x − v‖² + φ(x − center) for floor ≤ Ax ≤ ceiling and lower ≤ x ≤ upper."""

    v: Array
    center: Array
    lower: Array
    upper: Array
    rho: float  # 0 in Case 2
    radius: float  # infinite in Case 1
    A: Any
    floor: Array
    ceiling: Array
    row_sizes: Array  # the ℓ1 norm of each row
    slack: float  # for a radius that barely reaches the box

    def relaxed(self, shifted: Array) -> tuple[Array, float]:
        """The answer without the rows, for `shifted` in place of v, and its threshold τ.

        For shifted = v + Aᵀy this minimises the Lagrangian, with the kernel's exact sparsity.
        """
        x = np.empty((1, shifted.size))
        parameter = np.array([[self.rho or self.radius]])
        parts = (self.lower[None], self.upper[None], None, None, self.slack, None)
        info, _ = _prox.solve(
            shifted[None], parameter, self.rho > 0, self.center[None], parts, x, with_info=True
        )
        return x[0], float(info["tau"][0])

    def violation(self, x: Array) -> Array:
        """The least change to each entry of Ax that brings it between its bounds."""
        values = self.A @ x
        change: Array = np.clip(values, self.floor, self.ceiling) - values
        return change

    def anchor(self) -> tuple[Array, float]:
        """The point of the box nearest to the center, and its distance from the center."""
        point = np.clip(self.center, self.lower, self.upper)
        return point, float(np.abs(point - self.center).sum())
