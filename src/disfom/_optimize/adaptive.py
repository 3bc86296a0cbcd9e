"""The step that needs no settings."""

import math

import numpy as np

from disfom import prox
from disfom._adaptive import probe, rule
from disfom._adaptive.array_form import STATE, Block
from disfom._adaptive.passes import Vector
from disfom._checks.types import Array
from disfom._optimize.steps import Run, Step, Take
from disfom._sets.base import projection_of
from disfom._sets.box import Box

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

    Raises
    ------
    ValueError
        If `selectivity` is out of range.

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
        self._set(selectivity=rule.checked_selectivity(selectivity))

    def _start(self, run: Run) -> Take:
        return _AdaptiveRun(run, self.selectivity).take

    def _advice(self, run: Run, x: Array) -> str | None:
        # On a set the data need not be fitted.
        why = getattr(run.objective.problem, "_why_unfitted", None)
        return why(x) if why and run.constraint is None else None


class _AdaptiveRun:
    def __init__(self, run: Run, selectivity: float) -> None:
        self._run, self._selectivity, x = run, selectivity, run.x0
        self._separable = run.constraint is None or isinstance(run.constraint, Box)
        bounds = projection_of(x, run.constraint).bounds()
        self._has_equality = rule.has_equality(run.constraint)
        self._lower, self._upper = [np.asarray(b, x.dtype).ravel() for b in bounds]
        self._reset()

    def _reset(self) -> None:
        self._numbers = rule.ScalarState()
        x = self._run.x0
        arrays = np.zeros((len(STATE), x.size + _SKEW), x.dtype)[:, : x.size]
        self._state = dict(zip(STATE, arrays, strict=True))
        self._push = None if self._separable else np.zeros(x.size, x.dtype)

    def take(self, k: int, x: Array, gradient: Array) -> tuple[Array, float]:
        run, noise = self._run, self._run.estimates.noise()
        if self._numbers.steps < 2:
            gradient = gradient.copy()  # `again` may reuse its memory
        if self._numbers.steps == 1:
            # Back at the start, the change in the gradient is noise alone.
            at_start, first = run.estimates.again(run.x0.copy()).copy(), self._state["previous"]
            if rule.OUTLIER * probe.norm(first) < probe.norm(at_start) < math.inf:
                self._reset()  # the first batch showed only a flat direction
                x, gradient = run.x0, at_start
            elif noise is None and np.isfinite(at_start).all():
                noise = (at_start.ravel() - first) / math.sqrt(2)

        new = x.copy()
        flat = [a if a is None else np.require(a, x.dtype, ["C", "A"]) for a in (gradient, noise)]
        block = Block(
            x=new,
            gradient=flat[0],
            noise=flat[1],
            push=self._push,
            lower=self._lower,
            upper=self._upper,
            **self._state,
        )
        lr, fresh = 1 - (k - 1) / run.max_iter, run.estimates.fresh_share()
        step = rule.AdaptiveStep(
            self._numbers,
            Vector([block], float(np.finfo(x.dtype).max)),
            rule.Settings(
                lr, self._selectivity, self._separable, fresh, has_equality=self._has_equality
            ),
            lambda: probe.norm(x),
            lambda: probe.inverse_curvature(x, gradient, run.constraint, run.estimates.again),
        )
        self._numbers = step.take()
        if self._push is not None:
            loose, new = new, prox.project(new, run.constraint)
            if step.stepsize > 0:
                self._push[:] = (loose - new).ravel() / step.stepsize
        return new, step.stepsize
