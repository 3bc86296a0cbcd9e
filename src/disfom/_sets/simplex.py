"""The simplex."""

from typing import TYPE_CHECKING, Any

import numpy as np

from disfom._base.arguments import amounts, frozen
from disfom._base.checks import Array
from disfom._sets.base import ConvexSet, unwrapped
from disfom._sets.box import row_maxima
from disfom._sets.parts import Parts

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Simplex(ConvexSet):
    """x ≥ 0 and Σx = total, which broadcasts to the batch's shape.

    `Simplex(k) & Box(0, 1)` is the capped simplex.
    """

    __module__ = "disfom"
    _fields = ("total",)
    total: Array

    def __init__(self, total: "ArrayLike" = 1.0) -> None:
        self._set(total=frozen(amounts(total, "total")))

    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        return {"total": unwrapped(self.total)}

    @staticmethod
    def _holds(x: Array, parts: Parts, tol: float | None) -> Any:
        tol = parts.slack if tol is None else tol
        total = np.ravel(parts.total)
        subnormals = x.shape[1] * float(np.finfo(x.dtype).smallest_subnormal) if tol else 0.0
        wide = x.astype(np.float64, copy=False)
        slack = tol * total + (tol * np.abs(wide)).sum(axis=1) + subnormals
        fits = np.abs(wide.sum(axis=1) - total) <= slack
        return fits & (x.min(axis=1, initial=0) >= -tol * row_maxima(x)[:, 0])
