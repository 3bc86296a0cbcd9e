"""Passes a polyhedron's rows to C, and words the errors that name them."""

from typing import NamedTuple

import numpy as np

from disfom import _prox
from disfom._checks.errors import InfeasibleError, SolverError
from disfom._checks.types import Array
from disfom._operators import L1_BALL
from disfom._problem.record import Problem
from disfom._solvers.polyhedral.matrix import PreparedMatrix, prepared_for_batch

_ROWS_NAMED = 8


class _Rows(NamedTuple):
    """What fills a `disfom_polyhedron`. A simplex's sum is the last row."""

    matrix: PreparedMatrix
    lower: Array
    upper: Array
    ends_with_sum: bool
    y: Array
    outcomes: Array


def solve(p: Problem, x: Array, workers: int) -> tuple[Array, Array]:
    """Solves a problem in float64 into the contiguous `x`.

    It returns the records of `_prox.solve`, and the multipliers of the rows for each vector.
    """
    answers = x.reshape(p.v.shape)
    each = [
        _solve(p if part == slice(None) else p.vectors(np.r_[part]), matrix, answers[part], workers)
        for part, matrix in prepared_for_batch(p.A, p.total is not None, p.A_cache)
    ]
    if len(each) == 1:
        return each[0]
    found, y = map(np.concatenate, zip(*each, strict=True))
    return found, y


def _solve(p: Problem, matrix: PreparedMatrix, x: Array, workers: int) -> tuple[Array, Array]:
    total, n = p.total, len(p.v)
    floor, ceiling = _with_total(p.row_lower, total), _with_total(p.row_upper, total)
    y, outcomes = np.zeros((n, floor.shape[-1])), np.zeros(n, _prox.OUTCOME)
    rows = _Rows(matrix, floor, ceiling, total is not None, y, outcomes)
    if total is not None:
        p = p.replace(lower=np.asarray(p.bounds()[0]), total=None)
    try:
        found = _prox.solve(p, x, workers, True, None, rows)
    except InfeasibleError:
        for i in np.flatnonzero(outcomes["stop"] == _prox.GAP)[:1]:
            raise _emptiness(p, rows, i) from None
        raise
    except SolverError as error:
        _, phase, stop = outcomes[outcomes["stop"] != _prox.SOLVED][0]
        message = f"{error}: {_prox.PHASES[phase]} gave up, because {_prox.REASONS[stop]}"
        raise SolverError(message) from None
    if y.shape[1] == 1:  # The solver for one row reports its multiplier only here.
        y[:, 0] = found["y"]
    return found, y


def _with_total(bound: Array, total: Array | float | None) -> Array:
    if total is None:
        return np.ascontiguousarray(bound)
    batch = np.broadcast_shapes(bound.shape[:-1], np.shape(total)[:-1])
    whole = np.empty((*batch, bound.shape[-1] + 1))
    whole[..., :-1], whole[..., -1:] = bound, total
    return whole


def _emptiness(rest: Problem, rows: _Rows, i: int) -> InfeasibleError:
    """The error for vector i, whose y holds the weights that prove a gap."""
    weights = rows.y[i]
    heaviest = np.argsort(-np.abs(weights), kind="stable")[: np.count_nonzero(weights)]
    last = weights.size - 1 if rows.ends_with_sum else None
    names = ", ".join(
        "the simplex's sum" if k == last else f"row {k}" for k in np.sort(heaviest[:_ROWS_NAMED])
    )
    if heaviest.size > _ROWS_NAMED:
        names += f" and {heaviest.size - _ROWS_NAMED} more"
    limits = [
        words
        for words, present in (
            ("the bounds on x", any(np.isfinite(b).any() for b in rest.bounds())),
            ("the L1Ball", rest.ball_radius is not None),
            ("the l1 distance `radius` of `center`", rest.operator is L1_BALL),
        )
        if present
    ]
    within = f" within {' and '.join(limits)}" if limits else ""
    return InfeasibleError(
        f"the feasible set is empty{rest.place(i)}: each point{within} misses one of these rows "
        f"of constraint by at least {rows.outcomes['gap'][i]:.3g}: {names}"
    )
