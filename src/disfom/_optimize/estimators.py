"""Gradient estimators, and the user's problem as they see it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from disfom._base import checks
from disfom._base.checks import Array
from disfom._base.value import Value
from disfom._optimize.schedules import Schedule, checked, value_at


class Problem(Protocol):
    """What `minimize` needs. `value(x)` and `full_gradient(x)` are optional."""

    def sample(self, rng: np.random.Generator, size: int, /) -> Any:
        """A batch of `size` samples, of any type."""

    def gradient(self, x: Any, batch: Any, /) -> Any:
        """The mean gradient on the batch, in the shape of `x`."""


class Oracle:
    """Counts the samples of one run, and brings each gradient to the dtype of `x`."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        for method in ("sample", "gradient"):
            if not callable(getattr(problem, method, None)):
                raise TypeError(
                    "problem must have the methods sample(rng, size) and gradient(x, batch), "
                    f"but a {type(problem).__name__} has no {method}"
                )
        self._problem, self._rng = problem, rng
        self.n_samples = 0

    def sample(self, size: int) -> Any:
        self.n_samples += size
        return self._problem.sample(self._rng, size)

    def gradient(self, x: Array, batch: Any) -> Array:
        """The result may be the problem's own buffer: copy it to keep it, and never write to it."""
        gradient = checks.shaped_like(self._problem.gradient(x, batch), "the gradient", x)
        return checks.rounded(gradient, x.dtype)


class Estimator(Value, ABC):
    """A rule for Step 2.1 of the paper's Algorithm 1. It holds no state."""

    @abstractmethod
    def _start(self, oracle: Oracle) -> Callable[[int, Array], Array]:
        """The function from k and xᵏ to Gᵏ for one run, to be called for k = 1, 2, … in turn."""


class Minibatch(Estimator):
    """The mean gradient on a fresh batch. `size` is mₖ: a number or a function of the iteration."""

    __module__ = "disfom"
    _fields = ("size",)
    size: Schedule[int]

    def __init__(self, size: Schedule[int]) -> None:
        self._set(size=checked(size, "size", checks.count))

    def _start(self, oracle: Oracle) -> Callable[[int, Array], Array]:
        def estimate(k: int, x: Array) -> Array:
            return oracle.gradient(x, oracle.sample(value_at(self.size, k, "size", checks.count)))

        return estimate


class Spider(Estimator):
    """The variance-reduced estimator Gᵏ = Gᵏ⁻¹ + ∇F(xᵏ, batch) − ∇F(xᵏ⁻¹, batch).

    Parameters
    ----------
    size : int or callable
        m, the size of the batch in that update.
    refresh_size : int or callable
        m₁, the size of the plain minibatch that replaces the estimate at k = 1, 1 + period, …
    period : int
        q₀.
    """

    __module__ = "disfom"
    _fields = ("size", "refresh_size", "period")
    size: Schedule[int]
    refresh_size: Schedule[int]
    period: int

    def __init__(self, size: Schedule[int], refresh_size: Schedule[int], period: int) -> None:
        self._set(
            size=checked(size, "size", checks.count),
            refresh_size=checked(refresh_size, "refresh_size", checks.count),
            period=checks.count(period, "period"),
        )

    def _start(self, oracle: Oracle) -> Callable[[int, Array], Array]:
        previous = total = np.empty(0)

        def estimate(k: int, x: Array) -> Array:
            nonlocal previous, total
            if (k - 1) % self.period == 0:
                size = value_at(self.refresh_size, k, "refresh_size", checks.count)
                total = oracle.gradient(x, oracle.sample(size)).copy()
            else:
                batch = oracle.sample(value_at(self.size, k, "size", checks.count))
                here = oracle.gradient(x, batch).copy()
                before = oracle.gradient(previous, batch)
                with np.errstate(over="ignore", invalid="ignore"):  # the loop reports these
                    here -= before
                    total += here
            previous = x
            return total

        return estimate
