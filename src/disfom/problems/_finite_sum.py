"""Defines the mean of n functions, from the user's gradient, as a problem for `minimize`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from disfom._checks import checks
from disfom._checks.types import Array
from disfom._optimize.estimators import Gradient

# The full gradient is taken this many terms at a time, so that it needs a batch's memory.
_TERMS_AT_ONCE = 4096


class FiniteSum:
    """A problem for `minimize`: f(x) = (1/n) Σ fᵢ(x), with terms drawn with replacement.

    Parameters
    ----------
    gradient : callable
        `gradient(x, indices)` is the mean of ∇fᵢ(x) over an array of indices, which may repeat.
    n : int
        The number of terms.

    Raises
    ------
    TypeError
        If `gradient` is not callable.

    Examples
    --------
    >>> import numpy as np
    >>> points = np.array([[1.0], [3.0]])
    >>> problem = FiniteSum(lambda x, rows: x - points[rows].mean(axis=0), 2)
    >>> problem.full_gradient([0.0]).tolist()
    [-2.0]
    """

    __module__ = "disfom.problems"

    def __init__(self, gradient: Callable[[Array, Array], Gradient], n: int) -> None:
        if not callable(gradient):
            raise TypeError(f"gradient must be a function of (x, indices), but is {gradient!r}")
        # A pickle holds the attributes, so their names are a stored format.
        self._gradient = gradient
        self.n = checks.count(n, "n")

    def __repr__(self) -> str:
        return f"FiniteSum({self._gradient!r}, n={self.n})"

    @property
    def _population(self) -> int:
        return self.n

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """The indices of a batch."""
        return rng.integers(self.n, size=size)

    def gradient(self, x: Array, batch: Array) -> Gradient:
        """The mean gradient on a batch."""
        return self._gradient(x, batch)

    def full_gradient(self, x: ArrayLike) -> Array:
        """The mean gradient over all n terms."""
        point = checks.real_array(x, "x")
        total = np.zeros(point.shape)
        for start in range(0, self.n, _TERMS_AT_ONCE):
            batch = np.arange(start, min(start + _TERMS_AT_ONCE, self.n))
            part = checks.shaped_like(self._gradient(point, batch), "the gradient", point)
            with np.errstate(invalid="ignore"):
                total += part.astype(np.float64) * (batch.size / self.n)
        return total
