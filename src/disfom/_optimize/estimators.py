"""Defines the gradient estimators, and the user's problem as they see it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, TypeAlias, cast

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from disfom._checks import checks
from disfom._checks.types import Array
from disfom._checks.value import Value
from disfom._optimize.objective import Objective
from disfom._optimize.schedules import Schedule, checked, value_at

# A batch of samples is whatever the user's `sample` returns. Only their `gradient` reads it.
Samples: TypeAlias = Any
Gradient: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix


class StochasticProblem(Protocol):
    """An estimator that draws samples needs these methods of a problem."""

    def sample(self, rng: np.random.Generator, size: int, /) -> Samples:
        """Returns a batch of `size` samples, of any type."""

    def gradient(self, x: Array, batch: Samples, /) -> Gradient:
        """Returns the mean gradient on the batch, in the shape of `x`."""


class ExactProblem(Protocol):
    """`FullBatch` needs this method of a problem."""

    def full_gradient(self, x: Array, /) -> Gradient:
        """Returns the gradient of f, in the shape of `x`."""


class Oracle:
    """Counts the samples of one run, and brings each gradient to the dtype of `x`."""

    def __init__(self, objective: Objective, rng: np.random.Generator) -> None:
        self.objective, self._rng = objective, rng
        self._problem = cast(StochasticProblem, objective.problem)
        self.n_samples = 0
        self.population = getattr(self._problem, "_population", math.inf)  # that of a finite sum
        # This is the number of samples that a full gradient reads, as far as that is known.
        self.full_batch_size = 0 if math.isinf(self.population) else int(self.population)

    def require_samples(self) -> None:
        for method in ("sample", "gradient"):
            if not self.objective.has(method):
                raise TypeError(
                    "problem must have the methods sample(rng, size) and gradient(x, batch), "
                    f"but a {type(self._problem).__name__} has no {method}{self.objective.hint}"
                )

    def sample(self, size: int) -> Samples:
        self.n_samples += size
        return self._problem.sample(self._rng, size)

    def gradient(self, x: Array, batch: Samples) -> Array:
        """Returns the mean gradient on the batch.

        It may be the problem's own buffer: copy it to keep it, and never write to it.
        """
        gradient = checks.shaped_like(self._problem.gradient(x, batch), "the gradient", x)
        return checks.rounded(gradient, x.dtype)


class Estimates(ABC):
    """Yields the gradient estimates of one run, and holds the estimator's state."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle
        self._batch: Samples = None

    @abstractmethod
    def next(self, k: int, x: Array) -> Array:
        """Returns the estimate Gᵏ at xᵏ. It must be called for k = 1, 2, … in turn."""

    def again(self, x: Array) -> Array:
        """Returns the gradient at another point, on the latest batch."""
        return self._oracle.gradient(x, self._batch)

    def noise(self, mapped: Callable[[Array], Array] = np.asarray) -> Array | None:
        """Returns a draw of the error that the latest estimate adds to the sum of all so far.

        It is None if the errors are independent, so that successive estimates show them. A step
        that works in other variables passes its linear map of gradients.
        """
        return None

    def fresh_share(self) -> float | None:
        """Returns the chance that a sample of the latest batch was never drawn before.

        It is None if the estimate has mostly the error of the last one.
        """
        return math.exp(-self._oracle.n_samples / self._oracle.population)

    def _draw(self, size: Schedule[int], k: int, name: str) -> None:
        self._batch = None  # two batches are never held at once
        self._size = value_at(size, k, name, checks.count)
        self._batch = self._oracle.sample(self._size)


class Estimator(Value, ABC):
    """An estimator is a rule for Step 2.1 of the paper's Algorithm 1. It holds no state."""

    _is_exact: ClassVar[bool] = False

    @abstractmethod
    def _start(self, oracle: Oracle) -> Estimates: ...


class Minibatch(Estimator):
    """The gradient estimator of SGD, for `minimize`: the mean gradient on a fresh batch.

    Parameters
    ----------
    size : int or callable
        The samples in a batch: at least 1, or a function of the iteration k = 1, 2, …

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.FiniteSum(lambda x, rows: x - [4.0, 1.0], 1)
    >>> disfom.minimize(problem, [0.0, 0.0], estimator=Minibatch(8), max_iter=5).n_samples
    40
    """

    __module__ = "disfom"
    _fields = ("size",)
    size: Schedule[int]

    def __init__(self, size: Schedule[int]) -> None:
        self._set(size=checked(size, "size", checks.count))

    def _start(self, oracle: Oracle) -> Estimates:
        oracle.require_samples()
        return _MinibatchEstimates(oracle, self)


class _MinibatchEstimates(Estimates):
    def __init__(self, oracle: Oracle, rule: Minibatch) -> None:
        super().__init__(oracle)
        self._rule = rule

    def next(self, k: int, x: Array) -> Array:
        self._draw(self._rule.size, k, "size")
        return self.again(x)


class FullBatch(Estimator):
    """The exact gradient, for `minimize`: it calls the problem's `full_gradient`.

    In `n_samples`, each iteration counts all the terms of a `FiniteSum` or a `LinearModel`, one for
    a `Smooth`, and none for any other problem.

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.FiniteSum(lambda x, rows: x - rows.mean(), 5)
    >>> settings = {"step": disfom.Euclidean(1), "estimator": FullBatch(), "max_iter": 1}
    >>> disfom.minimize(problem, [0.0], **settings).x.tolist()
    [2.0]
    """

    __module__ = "disfom"
    _fields = ()
    _is_exact = True

    def _start(self, oracle: Oracle) -> Estimates:
        oracle.objective.require("full_gradient", "FullBatch, the default with tol or l1,")
        return _ExactEstimates(oracle)


class _ExactEstimates(Estimates):
    def next(self, k: int, x: Array) -> Array:
        self._oracle.n_samples += self._oracle.full_batch_size
        return self.again(x)

    def again(self, x: Array) -> Array:
        return checks.rounded(self._oracle.objective.gradient(x), x.dtype)

    def fresh_share(self) -> float:
        """Returns 1, since an exact gradient repeats no earlier error."""
        return 1.0


class Spider(Estimator):
    """A gradient estimator with less variance, for `minimize`.

    It updates the last estimate by the change in the gradient on one small batch: Gᵏ = Gᵏ⁻¹ +
    ∇F(xᵏ, batch) − ∇F(xᵏ⁻¹, batch). Now and then it starts again from a large batch.

    Parameters
    ----------
    size : int or callable
        The samples in a small batch, or a function of the iteration.
    refresh_size : int or callable
        The samples in a large one.
    period : int
        The large batches come at iterations 1, 1 + period, …

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.FiniteSum(lambda x, rows: x - [4.0, 1.0], 1)
    >>> disfom.minimize(problem, [0.0, 0.0], estimator=Spider(2, 50, 4), max_iter=4).n_samples
    56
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

    def _start(self, oracle: Oracle) -> Estimates:
        oracle.require_samples()
        return _SpiderEstimates(oracle, self)


class _SpiderEstimates(Estimates):
    """Follows SPIDER, by Fang, Li, Lin and Zhang (2018), arXiv:1807.01695."""

    def __init__(self, oracle: Oracle, rule: Spider) -> None:
        super().__init__(oracle)
        self._rule = rule
        self._x = self._estimate = self._batch_gradient = self._change = np.empty(0)
        self._age = self._refresh_size = 0

    def next(self, k: int, x: Array) -> Array:
        self._age = (k - 1) % self._rule.period
        if self._age == 0:
            self._draw(self._rule.refresh_size, k, "refresh_size")
            self._estimate, self._refresh_size = self.again(x).copy(), self._size
        else:
            self._draw(self._rule.size, k, "size")
            self._batch_gradient = self.again(x).copy()
            with np.errstate(over="ignore", invalid="ignore"):  # the loop reports these
                self._change = self._batch_gradient - self.again(self._x)
                self._estimate += self._change
        self._x = x
        return self._estimate

    def fresh_share(self) -> float | None:
        return super().fresh_share() if self._age == 0 else None

    def noise(self, mapped: Callable[[Array], Array] = np.asarray) -> Array | None:
        """Returns a draw of the error that this step adds, with that carried from earlier steps.

        An error that lasts for j steps adds j² times its variance, and so 2j − 1 in the last. The
        small batch's own gradient is a second estimate, and their difference shows that error.
        """
        if self._age == 0:
            return None
        share = self._size / (self._size + self._refresh_size)
        factor = math.sqrt((2 * self._age + 1) * share)
        with np.errstate(over="ignore", invalid="ignore"):
            carried_error = (self._batch_gradient - self._estimate) * factor
            return np.hypot(mapped(carried_error), mapped(self._change))
