"""How far rounding may put a point outside a set. docs/promises.md states the rules."""

import numpy as np

from disfom._checks.types import AnyArray, Array
from disfom._prox import ROW_SLACK, SLACK_IN_EPS


def row_slack(slack: float) -> float:
    """The share of its size by which a polyhedron's row may be missed, given that of a bound."""
    return max(slack, ROW_SLACK)


def rounding_of(x: Array, center: Array, share: float) -> Array:
    """How far each coordinate may have been moved from a ball's center by rounding, in float64.

    That is this share of its size. A coordinate that equals the center's was not rounded.
    """
    subnormal = float(np.finfo(x.dtype).smallest_subnormal) if share else 0.0
    x = x.astype(np.promote_types(x.dtype, np.float64), copy=False)
    return np.where(x != center, np.abs(share * x) + subnormal, 0)


def ball_slack(default: float, tol: float | None) -> tuple[float, float]:
    """The shares of the radius and of each coordinate by which a point may miss a ball.

    By default a coordinate has one rounding. With more, many small moves would pass for none.
    """
    return (default, default / SLACK_IN_EPS) if tol is None else (tol, tol)


def largest_magnitudes(x: Array) -> Array:
    """The largest magnitude in each vector, as a column."""
    largest: Array = np.abs(x).max(axis=-1, keepdims=True, initial=0)
    return largest.astype(np.float64)


def _allowed(size: AnyArray, bound: AnyArray, tol: float) -> AnyArray:
    """By how much a value that is made of numbers of this size may pass `bound`."""
    return tol * np.maximum(size, np.where(np.isfinite(bound), np.abs(bound), 0))


def coordinate_sizes(x: Array, tol: float | None = None) -> Array:
    """The sizes to which a bound's slack is relative. By default each coordinate has its own, since
    coordinates may be in different units. A subnormal has the rounding of the least normal number.
    """
    return np.abs(x) + np.finfo(x.dtype).tiny if tol is None else largest_magnitudes(x)


def between(values: Array, lower: Array, upper: Array, size: Array, tol: float) -> AnyArray:
    """For each vector, True if all its values are within their bounds, give or take the slack."""
    inside = (lower <= values) & (values <= upper)
    if not inside.all():
        inside = (lower - values <= _allowed(size, lower, tol)) & (
            values - upper <= _allowed(size, upper, tol)
        )
    return inside.all(axis=1)


def touching(
    values: Array, lower: Array | float, upper: Array | float, size: Array | float, tol: float
) -> tuple[Array, Array]:
    """Which values are at or below `lower`, and at or above `upper`, give or take the slack."""
    at_lower = values - lower <= _allowed(size, lower, tol)
    return at_lower, upper - values <= _allowed(size, upper, tol)
