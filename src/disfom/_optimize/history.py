"""Defines the callback that records a run."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

from scipy.optimize import OptimizeResult

from disfom._checks import checks
from disfom._checks.errors import missing_package
from disfom._checks.types import Array
from disfom._optimize.objective import Objective
from disfom._sets import as_set

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class History:
    """A callback for `minimize` that records the value and the residual as the run goes.

    Both count the run's `l1`.

    Parameters
    ----------
    problem
        Has `value(x)`, `full_gradient(x)` or both.
    every : int
        The iterations between two records.

    Attributes
    ----------
    nit, n_samples, value, residual : list
        One entry for each record. What the problem cannot give is NaN.

    Raises
    ------
    TypeError
        If `problem` has neither method.

    Examples
    --------
    >>> import disfom
    >>> problem = disfom.problems.FiniteSum(lambda x, rows: x - [4.0, 1.0], 1)
    >>> history = History(problem)
    >>> settings = {"step": disfom.Euclidean(0.5), "max_iter": 2, "callback": history}
    >>> result = disfom.minimize(problem, [0.0, 0.0], **settings)
    >>> history.residual
    [2.0, 1.0]
    """

    __module__ = "disfom"

    def __init__(self, problem: object, *, every: int = 1) -> None:
        if not any(callable(getattr(problem, name, None)) for name in ("value", "full_gradient")):
            raise TypeError("problem has neither value(x) nor full_gradient(x) to record")
        self.problem = problem
        self.every = checks.count(every, "every")
        self.nit: list[int] = []
        self.n_samples: list[int] = []
        self.value: list[float] = []
        self.residual: list[float] = []

    def __call__(self, intermediate_result: OptimizeResult) -> None:
        state = intermediate_result
        if state.nit % self.every == 0:
            objective = Objective(self.problem, as_set(state.constraint), state.get("l1"))
            found = objective.measures(state.x)
            self.nit.append(state.nit)
            self.n_samples.append(state.n_samples)
            self.value.append(found.get("fun", math.nan))
            self.residual.append(found.get("residual", math.nan))

    def __repr__(self) -> str:
        return f"<History of {len(self.nit)} records, every={self.every}>"

    def plot(
        self, *, axes: Sequence[Axes] | Array | None = None, label: str | None = None
    ) -> Figure:
        """Draw the value and the residual against the iteration. It needs matplotlib.

        Parameters
        ----------
        axes : pair of matplotlib axes, optional
            To compare runs, pass the first figure's `axes` to the others.
        label : str, optional
            This run's name in the legend.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the axes.
        """
        if axes is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise missing_package("matplotlib", "History.plot", "plot") from error
            axes = pyplot.subplots(1, 2, figsize=(9, 3.5), layout="constrained")[1]
        for ax, name in zip(axes, ("value", "residual"), strict=True):
            ax.plot(self.nit, getattr(self, name), label=label)
            ax.set(xlabel="iteration", ylabel=name)
        if any(value > 0 for value in self.residual):
            axes[1].set_yscale("log")
        if label is not None:
            axes[0].legend()
        return cast("Figure", axes[0].figure)
