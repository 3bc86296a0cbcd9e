"""The ℓ1 ball."""

import math
from typing import TYPE_CHECKING

import numpy as np

from disfom._checks.types import AnyArray, Array
from disfom._problem.record import Problem
from disfom._sets.base import ConvexSet
from disfom._sets.slack import ball_slack, rounding_of

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class L1Ball(ConvexSet):
    """The points x with Σ weightsᵢ·|xᵢ − centerᵢ| ≤ radius.

    Parameters
    ----------
    radius : array_like
        At least 0. It broadcasts to the batch's shape.
    center : array_like, optional
        Broadcasts to the shape of x. The default is the origin. It may be complex if x is. For the
        layers it and `radius` may be tensors or JAX arrays that are learnable, traced or on a
        device.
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
    _fields = ("radius", "center", "weights")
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

    def _holds(self, p: Problem, tol: float | None) -> AnyArray:
        excess, slack = l1_excess(p, *ball_slack(p.slack, tol))
        return excess <= slack


def l1_excess(p: Problem, of_radius: float, of_coordinates: float) -> tuple[Array, Array]:
    """By how much each vector lies outside the ball, and its slack for these shares."""
    center, radius = np.asarray(p.or_default("ball_center"), np.float64), np.ravel(p.ball_radius)
    x = p.v.astype(np.float64, copy=False)

    def norm(magnitudes: Array) -> AnyArray:
        weights = p.ball_weights
        return (magnitudes if weights is None else weights * magnitudes).sum(axis=1)

    excess = norm(np.abs(x - center)) - radius
    if not np.isfinite(excess).all():
        unit = 2.0**64
        scaled = (norm(np.abs(x / unit - center / unit)) - radius / unit) * unit
        excess = np.where(np.isfinite(excess), excess, np.where(radius < math.inf, scaled, -radius))
    slack = norm(rounding_of(p.v, center, of_coordinates))
    return excess, slack + of_radius * np.where(radius < math.inf, radius, 0)
