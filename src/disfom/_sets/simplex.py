"""The simplex."""

from typing import TYPE_CHECKING

import numpy as np

from disfom._checks.types import AnyArray, Array
from disfom._problem.record import Problem
from disfom._sets.base import ConvexSet
from disfom._sets.slack import coordinate_sizes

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
    _fields = ("total",)
    total: Array

    def __init__(self, total: "ArrayLike" = 1.0) -> None:
        self._hold(total)

    def _holds(self, p: Problem, tol: float | None) -> AnyArray:
        x, total, sizes = p.v, np.ravel(p.total), coordinate_sizes(p.v, tol)
        tol = p.slack if tol is None else tol
        subnormals = x.shape[1] * float(np.finfo(x.dtype).smallest_subnormal) if tol else 0.0
        wide = x.astype(np.float64, copy=False)
        slack = tol * total + (tol * np.abs(wide)).sum(axis=1) + subnormals
        fits = np.abs(wide.sum(axis=1) - total) <= slack
        return fits & (x >= -tol * sizes).all(axis=1)
