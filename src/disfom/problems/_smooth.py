"""Defines a function with no noise, from the user's value and gradient, as a problem."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from disfom._checks import checks
from disfom._checks.types import Array
from disfom._optimize.estimators import Gradient


class Smooth:
    """A problem for `minimize` with no noise: a smooth function f and its gradient.

    Parameters
    ----------
    value : callable
        `value(x)` is f(x), one number.
    gradient : callable
        `gradient(x)` is ∇f(x), in the shape of `x`. Neither function may change `x`.

    Raises
    ------
    TypeError
        If either is not callable.

    Examples
    --------
    >>> import disfom
    >>> from scipy.optimize import rosen, rosen_der
    >>> disfom.minimize(Smooth(rosen, rosen_der), [-1.2, 1.0]).x.round(6).tolist()
    [1.0, 1.0]
    """

    __module__ = "disfom.problems"
    _population = 1

    def __init__(
        self, value: Callable[[Array], float], gradient: Callable[[Array], Gradient]
    ) -> None:
        for name, function in (("value", value), ("gradient", gradient)):
            if not callable(function):
                raise TypeError(f"{name} must be a function of x, but is {function!r}")
        # A pickle holds the attributes, so their names are a stored format.
        self._value, self._gradient = value, gradient

    def __repr__(self) -> str:
        return f"Smooth({self._value!r}, {self._gradient!r})"

    def value(self, x: ArrayLike) -> float:
        """f(x)."""
        return self._value(checks.real_array(x, "x"))

    def full_gradient(self, x: ArrayLike) -> Gradient:
        """∇f(x)."""
        return self._gradient(checks.real_array(x, "x"))

    def sample(self, rng: np.random.Generator, size: int) -> None:
        """Nothing, since there is no noise to draw."""

    def gradient(self, x: ArrayLike, batch: None) -> Gradient:
        """∇f(x), whatever the batch."""
        return self.full_gradient(x)
