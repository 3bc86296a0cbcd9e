"""The rules that all bounds follow, on coordinates and on rows alike."""

import math
from typing import Any

import numpy as np

from disfom._checks import checks
from disfom._checks.arguments import frozen, plain_number
from disfom._checks.errors import InfeasibleError
from disfom._checks.types import Array


def stored(value: object, name: str) -> Array:
    """A read-only copy in float32 or float64."""
    number = plain_number(value)
    if number is not None:
        return frozen(number)
    array = checks.real_array(value, name)
    return frozen(checks.rounded(array, np.float32 if array.dtype.char == "f" else np.float64))


def leave_room(lower: Array, upper: Array) -> bool:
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
        if leave_room(low, high):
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
    return np.abs(x).max(axis=-1, keepdims=True, initial=0).astype(np.float64)


def _slack(size: Any, bound: Any, tol: float) -> Any:
    """By how much a value that is made of numbers of this size may pass `bound`."""
    return tol * np.maximum(size, np.where(np.isfinite(bound), np.abs(bound), 0))


def between(values: Array, lower: Any, upper: Any, size: Any, tol: float) -> Any:
    inside = (lower <= values) & (values <= upper)
    if not inside.all():
        inside = (lower - values <= _slack(size, lower, tol)) & (
            values - upper <= _slack(size, upper, tol)
        )
    return inside.all(axis=1)


def touching(values: Array, lower: Any, upper: Any, size: Any, tol: float) -> tuple[Array, Array]:
    """Which values are at or below `lower`, and at or above `upper`, give or take the slack."""
    return values - lower <= _slack(size, lower, tol), upper - values <= _slack(size, upper, tol)
