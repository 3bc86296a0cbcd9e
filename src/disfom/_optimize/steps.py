"""Step rules: what to do with a gradient estimate."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from disfom import prox
from disfom._base import checks
from disfom._base.checks import Array
from disfom._base.value import Value
from disfom._optimize.estimators import Estimates
from disfom._optimize.schedules import Schedule, checked, value_at
from disfom._sets import ConvexSet


class Run(NamedTuple):
    """What a step rule may know of the run that it starts."""

    x0: Array
    constraint: ConvexSet | None
    max_iter: int
    estimates: Estimates


# From k, xᵏ and Gᵏ to xᵏ⁺¹, as a fresh array, and its weight in the random output.
Take: TypeAlias = Callable[[int, Array, Array], tuple[Array, float]]


class Step(Value, ABC):
    """A rule for Step 2.2 of the paper's Algorithm 1. It holds no state."""

    @abstractmethod
    def _start(self, run: Run) -> Take:
        """The steps of one run, to be taken for k = 1, 2, … in turn."""


class ScheduledStep(Step):
    """A rule with a stepsize. A constant one is positive, and a schedule may reach zero."""

    stepsize: Schedule[float]

    def __init__(self, stepsize: Schedule[float]) -> None:
        self._set(stepsize=checked(stepsize, "stepsize", checks.positive))

    def _stepsize_at(self, k: int) -> float:
        return value_at(self.stepsize, k, "stepsize", checks.nonnegative)


def _descend(x: Array, gradient: Array, stepsize: float) -> Array:
    """x − stepsize·gradient, in one fresh array."""
    v = np.empty(x.shape, x.dtype)
    with np.errstate(over="raise", under="ignore"):
        np.multiply(gradient, -stepsize, out=v)
        v += x
    return v


class L1Squared(ScheduledStep):
    """The paper's Case 1: the step is penalised by (rho/2)‖x⁺ − x‖₁².

    `stepsize` is η, a number or a function of the iteration k = 1, 2, …, and `rho` is ρ.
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
            v = _descend(x, gradient, stepsize)
            return prox.l1_squared(
                v, self.rho, center=x, constraint=run.constraint, out=v
            ), stepsize

        return take


class L1TrustRegion(ScheduledStep):
    """The paper's Case 2: the step is confined to ‖x⁺ − x‖₁ ≤ radius.

    `stepsize` is η and `radius` is ψ. Each is a number or a function of the iteration.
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
            v = _descend(x, gradient, self._stepsize_at(k))
            return prox.l1_ball(v, radius, center=x, constraint=run.constraint, out=v), radius

        return take


class Euclidean(ScheduledStep):
    """The projected gradient step: SGD with `Minibatch`, and proximal SPIDER with `Spider`."""

    __module__ = "disfom"
    _fields = ("stepsize",)

    def _start(self, run: Run) -> Take:
        def take(k: int, x: Array, gradient: Array) -> tuple[Array, float]:
            stepsize = self._stepsize_at(k)
            v = _descend(x, gradient, stepsize)
            return (
                v if run.constraint is None else prox.project(v, run.constraint, out=v)
            ), stepsize

        return take


class Mirror(ScheduledStep):
    """Stochastic mirror descent in the p-norm, with no constraint or a box.

    See `disfom.prox.mirror_step` for the step and for the default `p`.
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
            return prox.mirror_step(
                x, gradient, stepsize, p=self.p, constraint=run.constraint
            ), stepsize

        return take


class DualAveraging(ScheduledStep):
    """Case 1 on the sum of all steps so far, with its center fixed at the start.

    xᵏ⁺¹ = `l1_squared`(x¹ − Σⱼ ηⱼGʲ, rho, center=x¹). In that sum signal grows as k and noise as
    √k, so a weak coordinate passes the threshold in the end, and a noisy one falls back. The step
    is ours, and the paper's theorems do not cover it.
    """

    __module__ = "disfom"
    _fields = ("stepsize", "rho")
    rho: float

    def __init__(self, stepsize: Schedule[float], rho: float) -> None:
        super().__init__(stepsize)
        self._set(rho=checks.nonnegative(rho, "rho"))

    def _start(self, run: Run) -> Take:
        target = run.x0

        def take(k: int, x: Array, gradient: Array) -> tuple[Array, float]:
            nonlocal target
            stepsize = self._stepsize_at(k)
            target = _descend(target, gradient, stepsize)
            x = prox.l1_squared(target, self.rho, center=run.x0, constraint=run.constraint)
            return x, stepsize

        return take
