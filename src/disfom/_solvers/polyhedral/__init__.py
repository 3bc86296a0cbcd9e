"""Subproblems that no kernel covers: Newton's method on the dual, in csrc/polyhedron."""

from typing import NamedTuple

import numpy as np

from disfom import _prox
from disfom._checks.errors import InfeasibleError, SolverError
from disfom._checks.types import Array
from disfom._problem.penalties import L1_BALL
from disfom._problem.record import Problem, fields_of, require
from disfom._solvers.polyhedral.matrix import PreparedMatrix, prepared_for_batch

_ACCEPTED = fields_of(None, "Box", "Simplex", "L1Ball", "Polyhedron") | {"metric"}
_ROWS_NAMED = 8


class _Rows(NamedTuple):
    """What fills a `disfom_polyhedron`. A simplex's sum is the last row."""

    matrix: PreparedMatrix
    lower: Array
    upper: Array
    ends_with_sum: bool
    y: Array
    outcomes: Array


def solve(p: Problem, x: Array, workers: int) -> dict[str, Array]:
    """Solves a problem in float64 into the contiguous `x`, and returns the keywords of `Info`."""
    require(p.fields, _ACCEPTED, "the solver for polyhedra")
    if p.A is None:
        p = p.replace(A=np.empty((0, p.v.shape[1])), row_lower=np.empty(0), row_upper=np.empty(0))
    # `x` may be an input, which an error must leave as it was.
    answers = np.empty_like(p.v)
    found = [
        _solve(p if part == slice(None) else p.vectors(np.r_[part]), matrix, answers[part], workers)
        for part, matrix in prepared_for_batch(p.A, p.total is not None, p.A_cache)
    ]
    x[...] = answers.reshape(x.shape)
    if len(found) == 1:
        return found[0]
    return {name: np.concatenate([own[name] for own in found]) for name in found[0]}


def _solve(p: Problem, matrix: PreparedMatrix, x: Array, workers: int) -> dict[str, Array]:
    floor, ceiling = (_with_total(bound, p.total) for bound in (p.row_lower, p.row_upper))
    y, outcomes = np.empty((len(x), floor.shape[-1])), np.zeros(len(x), _prox.OUTCOME)
    rows = _Rows(matrix, floor, ceiling, p.total is not None, y, outcomes)
    lower, upper = map(np.asarray, p.bounds())
    rest = p.without("Polyhedron").replace(lower=lower, upper=upper, total=None)
    try:
        found, is_solved = _prox.solve(rest, x, workers, True, None, rows)
    except InfeasibleError:
        for i in np.flatnonzero(outcomes["stop"] == _prox.GAP)[:1]:
            raise _emptiness(rest, rows, i) from None
        raise
    if not is_solved:
        i = np.flatnonzero(outcomes["stop"] != _prox.SOLVED)[0]
        raise SolverError(
            f"the subproblem on constraint was not solved to the promised accuracy{p.place(i)}: "
            f"{_prox.PHASES[outcomes['phase'][i]]} gave up, because "
            f"{_prox.REASONS[outcomes['stop'][i]]}"
        )
    return {"tau": found["tau"], "mu": found["mu"], "iterations": found["iterations"], "y": y}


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
            ("the l1 distance `radius` of `center`", rest.penalty is L1_BALL),
        )
        if present
    ]
    within = f" within {' and '.join(limits)}" if limits else ""
    return InfeasibleError(
        f"the feasible set is empty{rest.place(i)}: each point{within} misses one of these rows "
        f"of constraint by at least {rows.outcomes['gap'][i]:.3g}: {names}"
    )
