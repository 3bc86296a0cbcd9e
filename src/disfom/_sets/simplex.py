"""The simplex."""

from typing import TYPE_CHECKING, Any

import numpy as np

from disfom._checks.arguments import amounts, frozen
from disfom._checks.types import Array
from disfom._sets.base import ConvexSet
from disfom._sets.bounds import row_maxima
from disfom._sets.parts import Parts, unwrapped

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Simplex(ConvexSet):
    """The points x with x ≥ 0 and Σx = total. `Simplex(k) & Box(0, 1)` is the capped simplex.

    Parameters
    ----------
    total : array_like
        At least 0. It broadcasts to the batch's shape. For the layers it may be a tensor or a JAX
        array that is learnable, traced or on a device.

    Raises
    ------
    ValueError
        If `total` is negative or not finite.

    Examples
    --------
    >>> from disfom import prox
    >>> prox.project([1, 0.5, -1], Simplex()).tolist()
    [0.75, 0.25, 0.0]
    """

    __module__ = "disfom"
    _kind = "Simplex"
    _fields = _roles = ("total",)
    total: Array

    def __init__(self, total: "ArrayLike" = 1.0) -> None:
        self._hold(total)

    @staticmethod
    def _checked(*given: Any) -> tuple[Any, ...]:
        return (frozen(amounts(given[0], "total")),)

    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        return {"total": unwrapped(self.total)}

    def _holds(self, x: Array, parts: Parts, tol: float | None) -> Any:
        tol = parts.slack if tol is None else tol
        total = np.ravel(parts.total)
        subnormals = x.shape[1] * float(np.finfo(x.dtype).smallest_subnormal) if tol else 0.0
        wide = x.astype(np.float64, copy=False)
        slack = tol * total + (tol * np.abs(wide)).sum(axis=1) + subnormals
        fits = np.abs(wide.sum(axis=1) - total) <= slack
        return fits & (x.min(axis=1, initial=0) >= -tol * row_maxima(x)[:, 0])
