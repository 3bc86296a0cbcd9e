"""Bounds on linear functions of x."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from disfom._checks import checks, frameworks
from disfom._checks.arguments import frozen
from disfom._checks.types import AnyArray, Array, Matrix, Shape
from disfom._problem.record import Fields, Problem
from disfom._sets.base import ConvexSet
from disfom._sets.box import checked_bounds, or_infinite
from disfom._sets.rows import row_sizes, row_values
from disfom._sets.slack import between, row_slack

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Polyhedron(ConvexSet):
    """The points x with lower ≤ Ax ≤ upper. Equal bounds make a row an equality.

    Parameters
    ----------
    A : array_like or SciPy sparse matrix
        Of shape (m, d), or (d,) for one row. A dense `A` of shape (..., m, d) gives each vector of
        a batch its own rows. For the layers a dense `A` may be a tensor or a JAX array that is
        learnable or traced.
    lower, upper : array_like
        They broadcast to (m,), or to (..., m) for each vector's own bounds. An infinity or None is
        no bound. For the layers they may be tensors or JAX arrays that are learnable, traced or on
        a device.

    Raises
    ------
    InfeasibleError
        If `lower` exceeds `upper` anywhere.
    ValueError
        If `A` is not finite, a bound is NaN, or the shapes do not fit.

    Notes
    -----
    A row may be missed by about 1e-10 of its size. Dependent equalities, such as a network's, can
    conflict by more once their bounds are rounded, and the set is then empty. For a `b` with six
    decimals, write ``Polyhedron(A, b - 5e-7, b + 5e-7)``.

    Examples
    --------
    Each of two points has its own limit on x₁ + x₂:

    >>> from disfom import prox
    >>> limits = Polyhedron([[1, 1]], upper=[[1], [3]])
    >>> prox.project([[2, 1], [2, 1]], limits, axis=1).tolist()
    [[1.0, 0.0], [2.0, 1.0]]
    """

    __module__ = "disfom"
    _fields = ("A", "lower", "upper")
    A: Matrix
    lower: Array
    upper: Array

    def __init__(
        self,
        A: "ArrayLike | Matrix",
        lower: "ArrayLike | None" = -math.inf,
        upper: "ArrayLike | None" = math.inf,
    ) -> None:
        self._hold(A, or_infinite(lower, -math.inf), or_infinite(upper, math.inf))
        self._cache: dict[object, object] = {}
        is_plain = self._is_checked and not (self._indexes or self._holds_tensors)
        if is_plain and (self.A.ndim, self.lower.ndim, self.upper.ndim) == (2, 1, 1):
            self._width = self.A.shape[1]

    def _checked(self, *given: object) -> Sequence[AnyArray]:
        matrix, lower, upper = given
        A, bounds = _checked_matrix(matrix), []
        for name, bound in zip(("lower", "upper"), checked_bounds(lower, upper), strict=True):
            shape = (*bound.shape[:-1], A.shape[-2])
            bound = checks.broadcast(bound.astype(np.float64), shape, name, "the rows of A,")
            bounds.append(frozen(bound))
        return A, *bounds

    def _constant_data(self) -> Fields:
        return super()._constant_data() | {"A_cache": self._cache if self._is_checked else {}}

    def _holds(self, p: Problem, tol: float | None) -> AnyArray:
        tol = row_slack(p.slack) if tol is None else tol
        return between(row_values(p.A, p.v), p.row_lower, p.row_upper, row_sizes(p.A, p.v), tol)

    def _merged_with(self, others: Sequence[Self]) -> "Polyhedron":
        """All their rows in order. The matrix is sparse if one of theirs is and none is a batch."""
        data = [polyhedron._data for polyhedron in (self, *others)]
        matrices = [d["A"] for d in data]
        matrices = [A if checks.is_sparse(A) else _as_matrix(A) for A in matrices]
        widths = [A.shape[-1] for A in matrices]
        if any(width != widths[0] for width in widths):
            raise ValueError(
                f"each polyhedron's A must have as many columns, but they have {widths}"
            )
        counts = [A.shape[-2] for A in matrices]
        sparse = [checks.is_sparse(A) for A in matrices]
        if any(sparse) and all(A.ndim == 2 and not frameworks.is_live(A) for A in matrices):
            import scipy.sparse

            A = scipy.sparse.vstack([scipy.sparse.csr_array(A) for A in matrices], format="csr")
        else:
            dense = [A.toarray() if checks.is_sparse(A) else A for A in matrices]
            A = _stacked(dense, [(count, widths[0]) for count in counts])
        lower = _stacked([d["row_lower"] for d in data], [(count,) for count in counts])
        upper = _stacked([d["row_upper"] for d in data], [(count,) for count in counts])
        return Polyhedron(A, lower, upper)

    @classmethod
    def _from_scipy(cls, constraint: AnyArray) -> "Polyhedron | None":
        if not checks.is_a(constraint, "scipy.optimize", "LinearConstraint"):
            return None
        return Polyhedron(constraint.A, constraint.lb, constraint.ub)


def _checked_matrix(A: AnyArray) -> Matrix:
    if not checks.is_sparse(A):
        dense = checks.rounded(np.atleast_2d(checks.real_array(A, "A")), np.float64)
        return frozen(checks.finite(dense, "A"))
    from disfom._checks import tables  # loads SciPy

    A = tables.matrix(A.reshape(1, -1) if A.ndim == 1 else A, "A").astype(np.float64, copy=True)
    A.sum_duplicates()
    return A


def _as_matrix(A: AnyArray) -> AnyArray:
    xp, (array,) = frameworks.together(A)
    return xp.atleast_2d(array)


def _stacked(values: list[AnyArray], shapes: list[Shape]) -> AnyArray:
    """Each value has its shape, after any axes of a batch. They join along that shape's first."""
    xp, arrays = frameworks.together(*values)
    own = len(shapes[0])
    batch = tuple(xp.broadcast_shapes(*[array.shape[:-own] for array in arrays]))
    whole = [xp.broadcast_to(a, batch + shape) for a, shape in zip(arrays, shapes, strict=True)]
    return xp.concatenate(whole, axis=-own)
