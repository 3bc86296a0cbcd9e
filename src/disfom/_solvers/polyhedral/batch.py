"""A batch of subproblems on polyhedra, and one run of the C solver on it."""

from typing import Any, NamedTuple

import numpy as np

from disfom import _prox
from disfom._checks.errors import InfeasibleError
from disfom._checks.types import Array
from disfom._problem.layout import Layout
from disfom._problem.penalties import L1_BALL, Penalty
from disfom._sets import Parts
from disfom._solvers.polyhedral.matrix import Matrix

# `disfom_outcome`, with the words for its phases and for its reasons to stop.
_OUTCOME = np.dtype([("gap", np.float64), ("phase", np.intc), ("stop", np.intc)])
SOLVED, GAP, STEP_LIMIT = range(3)
_PHASES = (
    "Newton's method on the rows as given",
    "Newton's method on rows widened within their slack",
    "the projection that removes the rounding of a large v",
)
_REASONS = (
    "it reached its limit of steps",
    "the rows are too ill-conditioned or too badly scaled",
    "a number overflowed",
)
_ROWS_NAMED = 8


class Run(NamedTuple):
    """Each array has an entry for each vector. The rows are in the solver's order."""

    x: Array
    tau: Array
    mu: Array
    steps: Array
    y: Array
    outcomes: Any

    @property
    def solved(self) -> bool:
        return bool((self.outcomes["stop"] == SOLVED).all())

    def why_it_gave_up(self) -> str:
        _, phase, stop = self.outcomes[0]
        return f"{_PHASES[phase]} gave up, because {_REASONS[stop - STEP_LIMIT]}"


class Batch(NamedTuple):
    """The arrays are in float64, and broadcast against the matrix v."""

    penalty: Penalty
    v: Array
    parameter: Any
    center: Array | None
    weights: Array | None
    floor: Array
    ceiling: Array
    parts: Parts  # a box, and perhaps a ball
    matrix: Matrix
    ends_with_sum: bool
    place: str = ""  # which vector this is, if it was taken out of a larger batch

    def vector(self, i: int) -> "Batch":
        arrays: dict[str, Any] = {
            name: row_of(getattr(self, name), i) for name in self._fields[1:7]
        }
        parts = Parts(*(row_of(part, i) for part in self.parts))
        A = self.matrix.A
        matrix = self.matrix if A.ndim == 2 else Matrix(A[i], A[i], slice(None))
        return self._replace(**arrays, parts=parts, matrix=matrix, place=self._place(i))

    def _place(self, i: int) -> str:
        return f" in vector {i} of the batch" if len(self.v) > 1 else self.place

    def run(
        self,
        most_steps: int,
        workers: int = 1,
        start: Array | None = None,
        earlier: Array | None = None,
    ) -> Run:
        """`start` has multipliers, and `earlier` is where a run gave up.

        Raises InfeasibleError if a set is proven empty.
        """
        x, outcomes = np.empty_like(self.v), np.zeros(len(self.v), _OUTCOME)
        y = np.zeros((len(self.v), self.floor.shape[-1]))
        if start is not None:
            y[:] = start
        rows = (self.matrix.for_solver, self.floor, self.ceiling, self.ends_with_sum, y, outcomes)
        try:
            (tau, mu, steps, _), _ = _prox.solve(
                Layout(x.shape, 1), self.v, self.penalty.code, self.parameter, self.center,
                self.weights, self.parts, x, workers, True,
                {"method": "auto", "max_iter": most_steps}, (*rows, earlier),
            )  # fmt: skip
        except ValueError as error:
            for i in np.flatnonzero(outcomes["stop"] == GAP)[:1]:
                raise self._emptiness(i, y[i], outcomes["gap"][i]) from None
            error.args = (f"{error}{self.place}",)
            raise
        return Run(x, tau, mu, steps, y, outcomes)

    def _emptiness(self, i: int, weights: Array, gap: float) -> InfeasibleError:
        heaviest = np.argsort(-np.abs(weights), kind="stable")[: np.count_nonzero(weights)]
        given = np.sort(np.arange(weights.size)[self.matrix.order][heaviest[:_ROWS_NAMED]])
        last = weights.size - 1 if self.ends_with_sum else None
        names = ", ".join("the simplex's sum" if k == last else f"row {k}" for k in given)
        if heaviest.size > _ROWS_NAMED:
            names += f" and {heaviest.size - _ROWS_NAMED} more"
        limits = [
            words
            for words, present in (
                ("the bounds on x", any(np.isfinite(b).any() for b in self.parts.bounds())),
                ("the L1Ball", self.parts.radius is not None),
                ("radius of center", self.penalty is L1_BALL),
            )
            if present
        ]
        within = f" within {' and '.join(limits)}" if limits else ""
        return InfeasibleError(
            f"the feasible set is empty{self._place(i)}: each point{within} misses one of these "
            f"rows of constraint by at least {gap:.3g}: {names}"
        )


def row_of(operand: Any, i: int) -> Any:
    """Row i of what the layout has arranged, still a matrix."""
    return operand[i % len(operand)][None] if getattr(operand, "ndim", 0) == 2 else operand
