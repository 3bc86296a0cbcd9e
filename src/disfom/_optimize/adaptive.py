"""The step that needs no settings."""

import math

import numpy as np

from disfom._adaptive import probe
from disfom._adaptive.array_form import STATE, Block
from disfom._adaptive.driver import OUTLIER, AdaptiveStep
from disfom._adaptive.host import HostVector
from disfom._adaptive.state import ScalarState, Settings, checked_selectivity
from disfom._adaptive.vector import is_separable
from disfom._checks.types import Array
from disfom._optimize import standardised
from disfom._optimize.steps import Run, Step, Take
from disfom._sets.base import projection_of

# Entries between the state's vectors, so that they do not compete for the same lines of the cache.
_SKEW = 80


class Adaptive(Step):
    """A step that finds its own stepsize, and moves only what stands out from the noise.

    It sums each coordinate's gradients, and leaves the coordinate at its start until that sum is
    large beside its own noise. The stepsize is DoWG's, and falls linearly to zero over the run.
    The step is ours, and the paper's theorems do not cover it.

    Parameters
    ----------
    selectivity : float
        In [0, 1). Higher moves fewer coordinates, and 0 thresholds nothing. No error rate is
        promised.

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.FiniteSum(lambda x, rows: x - [3.0, 0.0], 1)
    >>> disfom.minimize(problem, [0.0, 0.0], step=Adaptive(), rng=0).x.round(3).tolist()
    [3.0, 0.0]
    """

    __module__ = "disfom"
    _fields = ("selectivity",)
    selectivity: float

    def __init__(self, *, selectivity: float = 0.8) -> None:
        self._set(selectivity=checked_selectivity(selectivity))

    def _start(self, run: Run) -> Take:
        return standardised.start(run, lambda own: _AdaptiveRun(own, self.selectivity).take)

    def _advice(self, run: Run, x: Array) -> str | None:
        # Raw columns may stay ill-conditioned, if they are correlated or the set hinders scaling.
        is_suspect = run.objective.risk and run.objective.risk.uneven_moments()
        return run.objective.problem._why_unfitted(x, run.constraint) if is_suspect else None


class _AdaptiveRun:
    def __init__(self, run: Run, selectivity: float) -> None:
        self._run, self._selectivity, x = run, selectivity, run.x0
        bounds = projection_of(x, run.constraint).bounds()
        self._lower, self._upper = [np.asarray(b, x.dtype).ravel() for b in bounds]
        self._reset()

    def _reset(self) -> None:
        self._numbers, x = ScalarState(), self._run.x0
        names = STATE if is_separable(self._run.constraint) else (*STATE, "push")
        arrays = np.zeros((len(names), x.size + _SKEW), x.dtype)[:, : x.size]
        self._state = {name: a.reshape(x.shape) for name, a in zip(names, arrays, strict=True)}

    def _gradient_at(self, point: Array) -> Array:
        return self._run.estimates.again(point.reshape(self._run.x0.shape)).ravel()

    def take(self, k: int, x: Array, gradient: Array) -> tuple[Array, float]:
        run, noise = self._run, self._run.estimates.noise()
        if self._numbers.steps < 2:
            gradient = gradient.copy()  # `again` may reuse its memory
        if self._numbers.steps == 1:
            # Back at the start, the change in the gradient is noise alone.
            at_start, first = run.estimates.again(run.x0.copy()).copy(), self._state["previous"]
            if OUTLIER * probe.norm(first) < probe.norm(at_start) < math.inf:
                self._reset()  # the first batch showed only a flat direction
                x, gradient = run.x0, at_start
            elif noise is None and np.isfinite(at_start).all():
                noise = (at_start - first) / math.sqrt(2)

        block = Block(
            x=x.copy(),
            gradient=np.require(gradient, x.dtype, ["C", "A"]),
            noise=None if noise is None else np.require(noise, x.dtype, ["C", "A"]),
            lower=self._lower,
            upper=self._upper,
            **self._state,
        )
        vector = HostVector([block], self._gradient_at, run.constraint)
        lr = 1 - (k - 1) / run.max_iter
        settings = Settings(lr, self._selectivity, run.estimates.fresh_share())
        step = AdaptiveStep(self._numbers, vector, settings)
        self._numbers = step.take()
        return block.x, step.stepsize
