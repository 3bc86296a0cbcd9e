"""Which solver on the host takes a problem."""

import numpy as np

from disfom import _prox
from disfom._checks import checks
from disfom._checks.types import Array
from disfom._problem.penalties import L1_BALL
from disfom._problem.record import Problem, fields_of
from disfom._solvers import l2_ball, polyhedral

_ONTO_ROW = fields_of("Box", "Polyhedron") | {"v", "metric"}
_ONTO_SIMPLEX_AND_BALL = fields_of("Box", "Simplex") | {"v", "metric", "ball_radius", "ball_center"}


def solve(p: Problem, x: Array, workers: int) -> dict[str, Array]:
    """Solves any problem in float64 into the contiguous `x`, and returns the keywords of `Info`."""
    if _prox.takes(p.fields):
        return _prox.solve(p, x, workers, True)[0]
    if p.l2_radius is not None:
        return l2_ball.solve(p, x, lambda rest, answer: solve(rest, answer, workers))
    if _ONTO_ROW.issuperset(p.fields) and p.A.shape[-2] == 1:
        return _onto_row(p, x, workers)
    if _ONTO_SIMPLEX_AND_BALL.issuperset(p.fields):
        return _onto_simplex_and_ball(p, x, workers)
    return polyhedral.solve(p, x, workers)


def _onto_simplex_and_ball(p: Problem, x: Array, workers: int) -> dict[str, Array]:
    """With no penalty the ball can take its place, which makes this a turnover limit."""
    limit = p.without("L1Ball").replace(parameter=p.ball_radius, center=p.ball_center)
    limit.penalty = L1_BALL
    found = _prox.solve(limit, x, workers, True)[0]
    return found | {"tau": found["mu"], "mu": found["tau"]}


def _onto_row(p: Problem, x: Array, workers: int) -> dict[str, Array]:
    A = p.A.toarray() if checks.is_sparse(p.A) else p.A
    slab = p.with_fields({**p.fields, "A": np.ascontiguousarray(A[..., 0, :])})
    slab.fields.pop("A_cache", None)
    slab.slack = _prox.ROW_SLACK
    return _prox.solve(slab, x, workers, True)[0]
