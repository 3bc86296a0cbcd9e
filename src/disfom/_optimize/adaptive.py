"""The step that needs no settings."""

from disfom._base.checks import Array
from disfom._optimize.adaptive_rule import take_step
from disfom._optimize.adaptive_state import State, checked_selectivity
from disfom._optimize.steps import Run, Step, Take


class Adaptive(Step):
    """Thresholds the sum of the gradients at the level of its own noise, and finds its stepsize.

    The stepsize falls linearly to zero over the run. The step is ours, and the paper's theorems do
    not cover it.

    Parameters
    ----------
    selectivity : float
        In [0, 1). Higher moves fewer coordinates, and 0 thresholds nothing. No error rate is
        promised.
    """

    __module__ = "disfom"
    _fields = ("selectivity",)
    selectivity: float

    def __init__(self, *, selectivity: float = 0.8) -> None:
        self._set(selectivity=checked_selectivity(selectivity))

    def _start(self, run: Run) -> Take:
        state = State.fresh(run.x0, run.constraint)

        def take(k: int, x: Array, gradient: Array) -> tuple[Array, float]:
            nonlocal state
            pace = 1 - (k - 1) / run.max_iter
            x, state = take_step(
                state,
                x,
                gradient,
                pace=pace,
                selectivity=self.selectivity,
                constraint=run.constraint,
                again=run.estimates.again,
                noise=run.estimates.noise(),
            )
            return x, pace * state.numbers.stepsize

        return take
