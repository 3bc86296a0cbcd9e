"""Which solver on the host takes a problem."""

import numpy as np

from disfom import _prox
from disfom._checks import checks
from disfom._checks.types import Array
from disfom._problem.penalties import NONE, Penalty
from disfom._problem.record import Fields, Problem, fields_of
from disfom._solvers import l2_ball, polyhedral

# The fields that one call of the kernel takes together, under any penalty and in a projection.
_IN_BALL = fields_of(None, "Box", "L1Ball")
_ON_SIMPLEX = fields_of(None, "Box", "Simplex")
_ONTO_L2_BALL = fields_of("Box", "L2Ball") | {"v"}
_ONTO_ROW = fields_of("Box", "Polyhedron") | {"v"}


def is_for_kernel(penalty: Penalty, fields: Fields) -> bool:
    """True if the kernel takes the problem as it is, in the dtype of v."""
    return (
        _IN_BALL.issuperset(fields)
        or _ON_SIMPLEX.issuperset(fields)
        or (penalty is NONE and _ONTO_L2_BALL.issuperset(fields))
    )


def solve(p: Problem, x: Array, workers: int) -> dict[str, Array]:
    """Solves any problem in float64 into the contiguous `x`, and returns the keywords of `Info`."""
    if is_for_kernel(p.penalty, p.fields):
        return _prox.solve(p, x, workers, True)[0]
    if p.l2_radius is not None:
        return l2_ball.solve(p, x, lambda rest, answer: solve(rest, answer, workers))
    if p.penalty is NONE and _ONTO_ROW.issuperset(p.fields) and p.A.shape[-2] == 1:
        return _onto_row(p, x, workers)
    return polyhedral.solve(p, x, workers)


def _onto_row(p: Problem, x: Array, workers: int) -> dict[str, Array]:
    A = p.A.toarray() if checks.is_sparse(p.A) else p.A
    slab = p.replace(A=np.ascontiguousarray(A[..., 0, :]), A_cache=None)
    slab.slack = _prox.ROW_SLACK
    return _prox.solve(slab, x, workers, True)[0]
