"""The Euclidean ball."""

import math
from typing import TYPE_CHECKING

import numpy as np

from disfom._checks.types import AnyArray, Array
from disfom._problem.record import Problem
from disfom._sets.base import ConvexSet
from disfom._sets.slack import ball_slack, largest_magnitudes, rounding_of

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class L2Ball(ConvexSet):
    """The points x with ‖x − center‖₂ ≤ radius.

    Parameters
    ----------
    radius, center : array_like
        As in `L1Ball`, with the same errors. The default center is the origin.

    Examples
    --------
    >>> from disfom import prox
    >>> prox.project([6, -8], L2Ball(5)).tolist()
    [3.0, -4.0]
    """

    __module__ = "disfom"
    _fields = ("radius", "center")
    radius: Array
    center: Array | None

    def __init__(self, radius: "ArrayLike", center: "ArrayLike | None" = None) -> None:
        self._hold(radius, center)

    def _holds(self, p: Problem, tol: float | None) -> AnyArray:
        excess, slack = l2_excess(p, *ball_slack(p.slack, tol))
        return excess <= slack


def lengths(x: Array) -> Array:
    """The Euclidean length of each vector of a matrix. It is out of range only if the length is."""
    _, exponents = np.frexp(largest_magnitudes(x))
    scaled = np.ldexp(x, -exponents, order="C")
    result: Array = np.ldexp(np.sqrt(np.square(scaled).sum(axis=1)), exponents[:, 0])
    return result


def l2_excess(p: Problem, of_radius: float, of_coordinates: float) -> tuple[Array, Array]:
    """By how much each vector lies outside the ball, and its slack for these shares."""
    center, radius = np.asarray(p.or_default("l2_center"), np.float64), np.ravel(p.l2_radius)
    finite = radius < math.inf
    excess = np.where(finite, lengths(p.v.astype(np.float64) - center) - radius, -math.inf)
    slack = lengths(rounding_of(p.v, center, of_coordinates))
    return excess, slack + of_radius * np.where(finite, radius, 0)
