"""The ℓ1 ball."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from disfom._checks import checks
from disfom._checks.arguments import amounts, frozen
from disfom._checks.types import Array
from disfom._sets.base import ConvexSet
from disfom._sets.bounds import stored
from disfom._sets.parts import Parts, unwrapped

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class L1Ball(ConvexSet):
    """The points x with Σ weightsᵢ·|xᵢ − centerᵢ| ≤ radius.

    Parameters
    ----------
    radius : array_like
        At least 0. It broadcasts to the batch's shape.
    center : array_like, optional
        Broadcasts to the shape of x. The default is the origin. For the layers it and `radius`
        may be tensors or JAX arrays that are learnable, traced or on a device.
    weights : array_like, optional
        At least 0, and 1 by default. A zero leaves its coordinate free.

    Raises
    ------
    ValueError
        If `radius` or a weight is negative, or `center` is not finite.

    Examples
    --------
    >>> from disfom import prox
    >>> prox.project([3, -1, -2], L1Ball(2)).tolist()
    [1.5, 0.0, -0.5]
    """

    __module__ = "disfom"
    _kind = "L1Ball"
    _fields = ("radius", "center", "weights")
    _roles = ("radius", "ball_center", "ball_weights")
    _optional = ("weights",)
    radius: Array
    center: Array | None
    weights: Array | None

    def __init__(
        self,
        radius: "ArrayLike",
        center: "ArrayLike | None" = None,
        *,
        weights: "ArrayLike | None" = None,
    ) -> None:
        self._hold(radius, center, weights)

    @staticmethod
    def _checked(*given: Any) -> tuple[Any, ...]:
        radius, center, weights = given
        radius = frozen(amounts(radius, "radius", math.inf))
        if center is not None:
            center = checks.finite(stored(center, "center"), "center")
        if weights is not None:
            weights = stored(weights, "weights")
            amounts(weights, "weights")
        return radius, center, weights

    def _take_apart(self, dtype: np.dtype[Any]) -> dict[str, Any]:
        parts = {"radius": unwrapped(self.radius)}
        for name, array in (("center", self.center), ("weights", self.weights)):
            if array is not None:
                rounded = checks.rounded(array, dtype)
                parts[f"ball_{name}"] = checks.finite(rounded, f"constraint's {name}")
        return parts

    def _holds(self, x: Array, parts: Parts, tol: float | None) -> Any:
        excess, slack = ball_excess(x, parts, parts.slack if tol is None else tol)
        return excess <= slack


def ball_excess(x: Array, parts: Parts, tol: float) -> tuple[Any, Any]:
    """By how much each row lies outside the ball, and how much rounding can account for.

    A coordinate that equals the center's was not rounded, and earns no slack.
    """
    center = 0.0 if parts.ball_center is None else parts.ball_center.astype(np.float64)
    radius = np.ravel(parts.radius)
    subnormal = float(np.finfo(x.dtype).smallest_subnormal) if tol else 0.0
    x = x.astype(np.float64, copy=False)

    def norm(magnitudes: Array) -> Any:
        weights = parts.ball_weights
        return (magnitudes if weights is None else weights * magnitudes).sum(axis=1)

    excess = norm(np.abs(x - center)) - radius
    if not np.isfinite(excess).all():
        unit = 2.0**64
        scaled = (norm(np.abs(x / unit - center / unit)) - radius / unit) * unit
        excess = np.where(np.isfinite(excess), excess, np.where(radius < math.inf, scaled, -radius))
    slack = norm(np.where(x != center, tol * np.abs(x) + subnormal, 0))
    return excess, slack + tol * np.where(radius < math.inf, radius, 0)
