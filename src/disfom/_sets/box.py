"""Bounds on each coordinate."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np

from disfom._checks import checks, frameworks
from disfom._checks.types import AnyArray, Array
from disfom._problem.record import Problem
from disfom._problem.values import check_bounds
from disfom._sets.base import ConvexSet, stored
from disfom._sets.slack import between, coordinate_sizes

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Box(ConvexSet):
    """The points x with lower ≤ x ≤ upper in each coordinate.

    Parameters
    ----------
    lower, upper : array_like
        They broadcast to the shape of x, and an infinity or None is no bound. For the layers they
        may be tensors or JAX arrays that are learnable, traced or on a device.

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
    _fields = ("lower", "upper")
    lower: Array
    upper: Array

    def __init__(
        self, lower: "ArrayLike | None" = -math.inf, upper: "ArrayLike | None" = math.inf
    ) -> None:
        self._hold(or_infinite(lower, -math.inf), or_infinite(upper, math.inf))

    def _checked(self, *given: object) -> Sequence[Array]:
        return checked_bounds(*given)

    def _holds(self, p: Problem, tol: float | None) -> AnyArray:
        slack = p.slack if tol is None else tol
        return between(p.v, p.lower, p.upper, coordinate_sizes(p.v, tol), slack)

    def _merged_with(self, others: Sequence[Self]) -> "Box":
        boxes = [self, *others]
        xp, bounds = frameworks.together(*[b._data[end] for b in boxes for end in self._fields])
        lower = functools.reduce(xp.maximum, bounds[::2])
        return Box(lower, functools.reduce(xp.minimum, bounds[1::2]))

    @classmethod
    def _from_scipy(cls, constraint: AnyArray) -> "Box | None":
        if not checks.is_a(constraint, "scipy.optimize", "Bounds"):
            return None
        # SciPy stores a scalar bound with shape (1,).
        return Box(*(b[0] if np.shape(b) == (1,) else b for b in (constraint.lb, constraint.ub)))


def or_infinite(bound: object, infinity: float) -> object:
    """A bound with this infinity for None, also among the items of a list."""
    if isinstance(bound, (list, tuple)):
        return [item if type(item) is float else or_infinite(item, infinity) for item in bound]
    return infinity if bound is None else bound


def checked_bounds(lower: object, upper: object) -> tuple[Array, Array]:
    """Read-only copies of a pair of bounds, on coordinates or on rows."""
    low, high = stored(lower, "lower"), stored(upper, "upper")
    check_bounds(low, high)
    return low, high
