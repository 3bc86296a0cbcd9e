"""Bounds on each coordinate, and the rules that all bounds follow."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from disfom._base import checks
from disfom._base.checks import Array
from disfom._base.errors import InfeasibleError
from disfom._sets.base import ConvexSet, stored
from disfom._sets.parts import Parts

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Box(ConvexSet):
    """lower ≤ x ≤ upper. The bounds broadcast to the shape of x, and may be infinite."""

    __module__ = "disfom"
    _fields = ("lower", "upper")
    lower: Array
    upper: Array

    def __init__(self, lower: "ArrayLike" = -math.inf, upper: "ArrayLike" = math.inf) -> None:
        low, high = checked_bounds(lower, upper)
        self._set(lower=low, upper=high)

    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        lower, upper = checks.rounded(self.lower, dtype), checks.rounded(self.upper, dtype)
        if (lower is not self.lower or upper is not self.upper) and not _leave_room(lower, upper):
            raise InfeasibleError(f"constraint's lower or upper leaves no finite {dtype} value")
        return {"lower": lower, "upper": upper}

    @staticmethod
    def _holds(x: Array, parts: Parts, tol: float | None) -> Any:
        slack = parts.slack if tol is None else tol
        return between(x, parts.lower, parts.upper, row_maxima(x), slack)


def _leave_room(lower: Array, upper: Array) -> bool:
    """Whether each pair of bounds has a finite number between them."""
    # NumPy 1 would round a scalar to the other bound's dtype, and both are slow on two scalars.
    low, high = (
        np.atleast_1d(lower, upper) if lower.ndim or upper.ndim else (lower.item(), upper.item())
    )
    fine = (low <= high) & (low < math.inf) & (high > -math.inf)
    return fine is True or bool(np.all(fine))


def checked_bounds(lower: object, upper: object) -> tuple[Array, Array]:
    low, high = stored(lower, "lower"), stored(upper, "upper")
    try:
        if _leave_room(low, high):
            return low, high
    except ValueError:
        raise ValueError(
            f"lower and upper have shapes {low.shape} and {high.shape}, which do not broadcast"
        ) from None
    for name, bound in (("lower", low), ("upper", high)):
        if np.isnan(bound).any():
            raise ValueError(f"{name} holds NaN; use an infinity where there is no bound")
    if (np.atleast_1d(low) > np.atleast_1d(high)).any():
        raise InfeasibleError("lower must not exceed upper")
    raise InfeasibleError("lower must be below +inf and upper above -inf")


def row_maxima(x: Array) -> Any:
    """The largest magnitude in each row, as a column."""
    return np.abs(x).max(axis=1, keepdims=True, initial=0).astype(np.float64)


def bound_slack(size: Any, bound: Any, tol: float) -> Any:
    """By how much a value may pass `bound`, in a vector of this size."""
    return tol * np.maximum(size, np.where(np.isfinite(bound), np.abs(bound), 0))


def between(values: Array, lower: Any, upper: Any, size: Any, tol: float) -> Any:
    inside = (lower <= values) & (values <= upper)
    if not inside.all():
        inside = (lower - values <= bound_slack(size, lower, tol)) & (
            values - upper <= bound_slack(size, upper, tol)
        )
    return inside.all(axis=1)


def touching(values: Array, lower: Any, upper: Any, size: Any, tol: float) -> tuple[Array, Array]:
    """Which values are at or below `lower`, and at or above `upper`, give or take the slack."""
    return (
        values - lower <= bound_slack(size, lower, tol),
        upper - values <= bound_slack(size, upper, tol),
    )
