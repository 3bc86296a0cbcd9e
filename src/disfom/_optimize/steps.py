"""Defines the step rules, which turn a gradient estimate into the next iterate."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeAlias

import numpy as np

from disfom import prox
from disfom._checks import checks
from disfom._checks.types import Array
from disfom._checks.value import Value
from disfom._optimize.estimators import Estimates
from disfom._optimize.objective import Objective
from disfom._optimize.schedules import Schedule, checked, value_at
from disfom._sets import ConvexSet


class Run(NamedTuple):
    """This is what a step rule may know of the run that it starts."""

    x0: Array
    objective: Objective
    max_iter: int
    estimates: Estimates

    @property
    def constraint(self) -> ConvexSet | None:
        return self.objective.region


class Stalled(Exception):
    """A step raises this if neither it nor any later step would change x."""


class Uphill(Stalled):
    """A step raises this if the value rose along even the shortest step down the gradient."""


# This maps k, xᵏ and Gᵏ to xᵏ⁺¹, as a fresh array, and its weight in the random output.
Take: TypeAlias = Callable[[int, Array, Array], tuple[Array, float]]


class Step(Value, ABC):
    """A step is a rule for Step 2.2 of the paper's Algorithm 1. It holds no state."""

    _takes_l1: ClassVar[bool] = False
    # Such a step needs exact gradients, and runs until x is stationary.
    _solves: ClassVar[bool] = False
    # This sentence ends the warning of a run that left the problem unsolved.
    _remedy: ClassVar[str] = ""

    @abstractmethod
    def _start(self, run: Run) -> Take:
        """Returns the function that takes one run's steps, for k = 1, 2, … in turn."""

    def _advice(self, run: Run, x: Array) -> str | None:
        """Returns why a run that took all its steps and ended at `x` has failed, if it has."""
        return None


class ScheduledStep(Step):
    """This is the base of the rules with a stepsize.

    A constant one is positive, and a schedule may reach zero.
    """

    stepsize: Schedule[float]

    def __init__(self, stepsize: Schedule[float]) -> None:
        self._set(stepsize=checked(stepsize, "stepsize", checks.positive))

    def _stepsize_at(self, k: int) -> float:
        return value_at(self.stepsize, k, "stepsize", checks.nonnegative)


def descend(x: Array, gradient: Array, stepsize: float) -> Array:
    """Returns x − stepsize·gradient, in one fresh array."""
    v = np.empty(x.shape, x.dtype)
    with np.errstate(over="raise", under="ignore"):
        np.multiply(gradient, -stepsize, out=v)
        v += x
    return v


class L1Squared(ScheduledStep):
    """DISFOM's step with a squared ℓ1 penalty, for `minimize`.

    With G the gradient, it goes from x to the feasible z that minimises ½‖z − (x − ηG)‖² +
    (rho/2)‖z − x‖₁².

    Parameters
    ----------
    stepsize : float or callable
        η: positive, or a function of the iteration k = 1, 2, … that may reach zero.
    rho : float
        At least 0. Higher moves fewer coordinates in a step.

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.FiniteSum(lambda x, rows: x - [4.0, 1.0], 1)
    >>> step = L1Squared(1, 1)
    >>> disfom.minimize(problem, [0.0, 0.0], step=step, max_iter=1).x.round(3).tolist()
    [2.0, 0.0]
    """

    __module__ = "disfom"
    _fields = ("stepsize", "rho")
    rho: float

    def __init__(self, stepsize: Schedule[float], rho: float = 2.0) -> None:
        super().__init__(stepsize)
        self._set(rho=checks.nonnegative(rho, "rho"))

    def _start(self, run: Run) -> Take:
        def take(k: int, x: Array, gradient: Array) -> tuple[Array, float]:
            stepsize = self._stepsize_at(k)
            z = prox.l1_step(x, gradient, stepsize, rho=self.rho, constraint=run.constraint)
            return z, stepsize

        return take


class L1TrustRegion(ScheduledStep):
    """DISFOM's step with an ℓ1 trust region, for `minimize`.

    With G the gradient, it goes from x to the feasible z nearest to x − ηG with ‖z − x‖₁ ≤ radius.

    Parameters
    ----------
    stepsize : float or callable
        η: positive, or a function of the iteration k = 1, 2, … that may reach zero.
    radius : float or callable
        Positive, or a function of the iteration.

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.FiniteSum(lambda x, rows: x - [4.0, 1.0], 1)
    >>> step = L1TrustRegion(1, 2)
    >>> disfom.minimize(problem, [0.0, 0.0], step=step, max_iter=1).x.round(3).tolist()
    [2.0, 0.0]
    """

    __module__ = "disfom"
    _fields = ("stepsize", "radius")
    radius: Schedule[float]

    def __init__(self, stepsize: Schedule[float], radius: Schedule[float]) -> None:
        super().__init__(stepsize)
        self._set(radius=checked(radius, "radius", checks.positive))

    def _start(self, run: Run) -> Take:
        def take(k: int, x: Array, gradient: Array) -> tuple[Array, float]:
            radius = value_at(self.radius, k, "radius", checks.nonnegative)
            stepsize = self._stepsize_at(k)
            z = prox.l1_step(x, gradient, stepsize, radius=radius, constraint=run.constraint)
            return z, radius

        return take


class Euclidean(ScheduledStep):
    """The projected gradient step, for `minimize`: from x to the projection of x − ηG.

    With `Minibatch` that is SGD, and with `Spider` it is proximal SPIDER. With `l1`, the projection
    becomes the soft threshold on the set.

    Parameters
    ----------
    stepsize : float or callable
        η: positive, or a function of the iteration k = 1, 2, … that may reach zero.

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.FiniteSum(lambda x, rows: x - [4.0, 1.0], 1)
    >>> step = Euclidean(0.5)
    >>> disfom.minimize(problem, [0.0, 0.0], step=step, max_iter=1).x.round(3).tolist()
    [2.0, 0.5]
    """

    __module__ = "disfom"
    _fields = ("stepsize",)
    _takes_l1 = True

    def _start(self, run: Run) -> Take:
        def take(k: int, x: Array, gradient: Array) -> tuple[Array, float]:
            stepsize = self._stepsize_at(k)
            v = descend(x, gradient, stepsize)
            return run.objective.prox(v, stepsize, out=v), stepsize

        return take


class Mirror(ScheduledStep):
    """Stochastic mirror descent in the p-norm, for `minimize` with no constraint or a box.

    With G the gradient, it goes from x to the z that minimises ⟨G, z⟩ + D(z, x)/η, where D is the
    Bregman divergence of (C/2)‖·‖ₚ² and C = e²/(p − 1).

    Parameters
    ----------
    stepsize : float or callable
        η: positive, or a function of the iteration k = 1, 2, … that may reach zero.
    p : float, optional
        In (1, 2]. The default for d coordinates is min(2, 1 + 1/ln d).

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.FiniteSum(lambda x, rows: x - [4.0, 1.0], 1)
    >>> step = Mirror(1, p=2)
    >>> disfom.minimize(problem, [0.0, 0.0], step=step, max_iter=1).x.round(3).tolist()
    [0.541, 0.135]
    """

    __module__ = "disfom"
    _fields = ("stepsize", "p")
    p: float | None

    def __init__(self, stepsize: Schedule[float], *, p: float | None = None) -> None:
        super().__init__(stepsize)
        self._set(p=None if p is None else checks.norm_order(p))

    def _start(self, run: Run) -> Take:
        def take(k: int, x: Array, gradient: Array) -> tuple[Array, float]:
            stepsize = self._stepsize_at(k)
            z = prox.mirror_step(x, gradient, stepsize, p=self.p, constraint=run.constraint)
            return z, stepsize

        return take


class DualAveraging(ScheduledStep):
    """A squared ℓ1 step on the sum of all gradients so far, for `minimize`.

    The next iterate is the feasible z that minimises ½‖z − (x0 − Σⱼ ηⱼGⱼ)‖² + (rho/2)‖z − x0‖₁². In
    that sum signal grows as k and noise as √k, so a weak coordinate passes the threshold in the
    end, and a noisy one falls back. The step is ours, and the paper's theorems do not cover it.

    Parameters
    ----------
    stepsize : float or callable
        η: positive, or a function of the iteration k = 1, 2, … that may reach zero.
    rho : float
        At least 0. Higher gives a sparser result.

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.FiniteSum(lambda x, rows: x - [4.0, 1.0], 1)
    >>> step = DualAveraging(1, 1)
    >>> disfom.minimize(problem, [0.0, 0.0], step=step, max_iter=1).x.round(3).tolist()
    [2.0, 0.0]
    """

    __module__ = "disfom"
    _fields = ("stepsize", "rho")
    rho: float

    def __init__(self, stepsize: Schedule[float], rho: float) -> None:
        super().__init__(stepsize)
        self._set(rho=checks.nonnegative(rho, "rho"))

    def _start(self, run: Run) -> Take:
        # The sum of gradients from a fixed start is that of Nesterov's dual averaging (2009).
        target = run.x0

        def take(k: int, x: Array, gradient: Array) -> tuple[Array, float]:
            nonlocal target
            stepsize = self._stepsize_at(k)
            target = descend(target, gradient, stepsize)
            x = prox.l1_squared(target, self.rho, center=run.x0, constraint=run.constraint)
            return x, stepsize

        return take
