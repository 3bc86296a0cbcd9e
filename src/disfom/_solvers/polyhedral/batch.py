"""A batch of subproblems on polyhedra, and one run of the C solver on it."""

from typing import NamedTuple

import numpy as np

from disfom import _prox
from disfom._checks.errors import InfeasibleError
from disfom._checks.types import Array
from disfom._problem.penalties import L1_BALL
from disfom._problem.record import Problem
from disfom._solvers.polyhedral.matrix import PreparedMatrix

_ROWS_NAMED = 8


class NewtonRun(NamedTuple):
    """Each array has an entry for each vector."""

    x: Array
    tau: Array
    mu: Array
    steps: Array
    y: Array
    outcomes: Array

    @property
    def unsolved(self) -> Array:
        """The indices of the vectors that are not solved."""
        return np.flatnonzero(self.outcomes["stop"] != _prox.SOLVED)

    def why_it_gave_up(self) -> str:
        (outcome,) = self.outcomes
        phase, reason = _prox.PHASES[outcome["phase"]], _prox.REASONS[outcome["stop"]]
        return f"{phase} gave up, because {reason}"


class _Constraints(NamedTuple):
    """What fills a `disfom_polyhedron`."""

    matrix: PreparedMatrix
    lower: Array
    upper: Array
    ends_with_sum: bool
    y: Array
    outcomes: Array
    earlier: Array | None


class PolyhedralBatch(NamedTuple):
    """Vectors on floor ≤ Ax ≤ ceiling. A simplex's sum is the last row."""

    rest: Problem  # Without the rows, so it has a box and perhaps a ball.
    matrix: PreparedMatrix
    floor: Array
    ceiling: Array
    ends_with_sum: bool

    def vector(self, i: int) -> "PolyhedralBatch":
        A = self.matrix.A
        floor, ceiling = (b if b.ndim == 1 else b[i % len(b)] for b in (self.floor, self.ceiling))
        matrix = self.matrix if A.ndim == 2 else self.matrix._replace(A=A[i])
        rest = self.rest.vectors(np.array([i]))
        return PolyhedralBatch(rest, matrix, floor, ceiling, self.ends_with_sum)

    def run(
        self,
        most_steps: int,
        workers: int = 1,
        start: Array | None = None,
        earlier: Array | None = None,
    ) -> NewtonRun:
        """Runs Newton's method from the multipliers `start`. `earlier` is where a run gave up.

        Raises InfeasibleError if a set is proven empty.
        """
        x = np.empty_like(self.rest.v)
        y, outcomes = np.zeros((len(x), self.floor.shape[-1])), np.zeros(len(x), _prox.OUTCOME)
        if start is not None:
            y[:] = start
        constraints = _Constraints(
            self.matrix, self.floor, self.ceiling, self.ends_with_sum, y, outcomes, earlier
        )
        options = {"method": "auto", "max_iter": most_steps}
        try:
            found, _ = _prox.solve(self.rest, x, workers, True, options, constraints)
        except InfeasibleError:
            for i in np.flatnonzero(outcomes["stop"] == _prox.GAP)[:1]:
                raise self._emptiness(i, y[i], outcomes["gap"][i]) from None
            raise
        return NewtonRun(x, found["tau"], found["mu"], found["iterations"], y, outcomes)

    def _emptiness(self, i: int, weights: Array, gap: float) -> InfeasibleError:
        heaviest = np.argsort(-np.abs(weights), kind="stable")[: np.count_nonzero(weights)]
        given = np.sort(heaviest[:_ROWS_NAMED])
        last = weights.size - 1 if self.ends_with_sum else None
        names = ", ".join("the simplex's sum" if k == last else f"row {k}" for k in given)
        if heaviest.size > _ROWS_NAMED:
            names += f" and {heaviest.size - _ROWS_NAMED} more"
        limits = [
            words
            for words, present in (
                ("the bounds on x", any(np.isfinite(b).any() for b in self.rest.bounds())),
                ("the L1Ball", self.rest.ball_radius is not None),
                ("the l1 distance `radius` of `center`", self.rest.penalty is L1_BALL),
            )
            if present
        ]
        within = f" within {' and '.join(limits)}" if limits else ""
        return InfeasibleError(
            f"the feasible set is empty{self.rest.place(i)}: each point{within} misses one of "
            f"these rows of constraint by at least {gap:.3g}: {names}"
        )
