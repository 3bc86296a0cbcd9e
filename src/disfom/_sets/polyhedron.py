"""Bounds on linear functions of x."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from disfom._base import checks
from disfom._base.arguments import frozen
from disfom._base.checks import Array
from disfom._sets.base import ConvexSet
from disfom._sets.box import between, checked_bounds, row_maxima
from disfom._sets.parts import Parts

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# Rows that depend on one another pass on rounding errors, multiplied by their condition number.
_LEAST_SLACK = 1e-10


class Polyhedron(ConvexSet):
    """lower ≤ Ax ≤ upper, with A dense or SciPy sparse. Equal bounds make an equality."""

    __module__ = "disfom"
    _fields = ("A", "lower", "upper")
    A: Any
    lower: Array
    upper: Array
    _row_sizes: Array

    def __init__(
        self, A: Any, lower: "ArrayLike" = -math.inf, upper: "ArrayLike" = math.inf
    ) -> None:
        from disfom._base import tables  # loads SciPy

        if not checks.is_sparse(A):
            A = np.atleast_2d(checks.real_array(A, "A"))
        A = tables.matrix(A, "A").astype(np.float64, copy=True)
        if checks.is_sparse(A):
            A.sum_duplicates()
        else:
            A.flags.writeable = False
        low, high = (
            frozen(checks.broadcast(bound.astype(np.float64), A.shape[:1], name, "the rows of A,"))
            for name, bound in zip(("lower", "upper"), checked_bounds(lower, upper), strict=True)
        )
        with np.errstate(over="ignore"):
            self._set(A=A, lower=low, upper=high, _row_sizes=abs(A).sum(axis=1))

    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        return {"polyhedron": self}

    def _slack(self, of_dtype: float) -> float:
        return max(of_dtype, _LEAST_SLACK)

    @functools.cached_property
    def _only_row(self) -> tuple[Array, float, float]:
        """A polyhedron of one row as the kernel takes it."""
        normal = self.A.toarray() if checks.is_sparse(self.A) else self.A
        return normal, self.lower.item(), self.upper.item()

    @staticmethod
    def _holds(x: Array, parts: Parts, tol: float | None) -> Any:
        rows = parts.polyhedron
        assert rows is not None
        values = (rows.A @ x.T.astype(np.float64)).T
        tol = rows._slack(parts.slack) if tol is None else tol
        return between(values, rows.lower, rows.upper, row_maxima(x) * rows._row_sizes, tol)


def stacked(polyhedra: Sequence[Polyhedron]) -> Polyhedron:
    """All their rows in order. The matrix is sparse if any of theirs is."""
    import scipy.sparse

    if len(polyhedra) == 1:
        return polyhedra[0]
    matrices = [polyhedron.A for polyhedron in polyhedra]
    widths = [A.shape[1] for A in matrices]
    if len(set(widths)) > 1:
        raise ValueError(f"each polyhedron's A must have as many columns, but they have {widths}")
    if any(map(checks.is_sparse, matrices)):
        A = scipy.sparse.vstack([scipy.sparse.csr_array(A) for A in matrices], format="csr")
    else:
        A = np.vstack(matrices)
    lower, upper = zip(*((p.lower, p.upper) for p in polyhedra), strict=True)
    return Polyhedron(A, np.concatenate(lower), np.concatenate(upper))
