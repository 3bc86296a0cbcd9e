"""Bounds on each coordinate."""

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from disfom._checks import checks, frameworks
from disfom._checks.errors import InfeasibleError
from disfom._checks.types import Array
from disfom._sets.base import ConvexSet
from disfom._sets.bounds import between, checked_bounds, leave_room, row_maxima
from disfom._sets.parts import Parts

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Box(ConvexSet):
    """The points x with lower ≤ x ≤ upper in each coordinate.

    Parameters
    ----------
    lower, upper : array_like
        They broadcast to the shape of x, and may be infinite. For the layers they may be tensors
        or JAX arrays that are learnable, traced or on a device.

    Raises
    ------
    InfeasibleError
        If `lower` exceeds `upper` anywhere.
    ValueError
        If a bound is NaN, or their shapes do not broadcast.

    Examples
    --------
    >>> from disfom import prox
    >>> prox.project([-2, 0.5, 3], Box(0, 1)).tolist()
    [0.0, 0.5, 1.0]
    """

    __module__ = "disfom"
    _kind = "Box"
    _fields = _roles = ("lower", "upper")
    lower: Array
    upper: Array

    def __init__(self, lower: "ArrayLike" = -math.inf, upper: "ArrayLike" = math.inf) -> None:
        self._hold(lower, upper)

    @staticmethod
    def _checked(*given: Any) -> tuple[Any, ...]:
        return checked_bounds(*given)

    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        lower, upper = checks.rounded(self.lower, dtype), checks.rounded(self.upper, dtype)
        if (lower is not self.lower or upper is not self.upper) and not leave_room(lower, upper):
            raise InfeasibleError(f"constraint's lower or upper leaves no finite {dtype} value")
        return {"lower": lower, "upper": upper}

    def _holds(self, x: Array, parts: Parts, tol: float | None) -> Any:
        slack = parts.slack if tol is None else tol
        return between(x, parts.lower, parts.upper, row_maxima(x), slack)

    def _merged_with(self, others: list[Any]) -> "Box":
        boxes = [self, *others]
        xp, bounds = frameworks.together(*[b._data[end] for b in boxes for end in self._fields])
        lower = functools.reduce(xp.maximum, bounds[::2])
        return Box(lower, functools.reduce(xp.minimum, bounds[1::2]))

    @classmethod
    def _from_scipy(cls, constraint: Any) -> "Box | None":
        if not checks.is_a(constraint, "scipy.optimize", "Bounds"):
            return None
        # SciPy stores a scalar bound with shape (1,).
        return Box(*(b[0] if np.shape(b) == (1,) else b for b in (constraint.lb, constraint.ub)))
