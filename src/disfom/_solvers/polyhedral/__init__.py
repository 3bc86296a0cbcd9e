"""Subproblems that no kernel covers: Newton's method on the dual, in csrc/polyhedron.

A vector that it leaves unsolved starts again, from multipliers that a QP solver estimates.
"""

import numpy as np

from disfom._checks import checks
from disfom._checks.errors import SolverError
from disfom._checks.types import Array
from disfom._problem.record import Problem, fields_of, require
from disfom._solvers.polyhedral.batch import NewtonRun, PolyhedralBatch
from disfom._solvers.polyhedral.matrix import PreparedMatrix, prepared_for_batch

_ACCEPTED = fields_of(None, "Box", "Simplex", "L1Ball", "Polyhedron")
# The steps allowed from y = 0, which cost about as much as an estimate; then from each estimate.
_FIRST_STEPS = {"dense": 300, "sparse": 30}
_LATER_STEPS = (12, 30, 30, 60, 120, 400)


def solve(p: Problem, x: Array, workers: int) -> dict[str, Array]:
    """Solves a problem in float64 into the contiguous `x`, and returns the keywords of `Info`."""
    require(p.fields, _ACCEPTED, "the solver for polyhedra")
    if p.A is None:
        p = p.replace(A=np.empty((0, p.v.shape[1])), row_lower=np.empty(0), row_upper=np.empty(0))
    runs = [
        _solve(_batch(p if part == slice(None) else p.vectors(np.r_[part]), matrix), workers)
        for part, matrix in prepared_for_batch(p.A, p.total is not None, p.A_cache)
    ]
    run = runs[0] if len(runs) == 1 else NewtonRun(*map(np.concatenate, zip(*runs, strict=True)))
    x[...] = run.x.reshape(x.shape)
    return {"tau": run.tau, "mu": run.mu, "iterations": run.steps, "y": run.y}


def _batch(p: Problem, matrix: PreparedMatrix) -> PolyhedralBatch:
    with_sum = p.total is not None
    floor, ceiling = (
        np.ascontiguousarray(_with_total(bound, p.total)) for bound in (p.row_lower, p.row_upper)
    )
    lower, upper = map(np.asarray, p.bounds())
    rest = p.without("Polyhedron").replace(lower=lower, upper=upper, total=None)
    return PolyhedralBatch(rest, matrix, floor, ceiling, with_sum)


def _with_total(bound: Array, total: Array | float | None) -> Array:
    if total is None:
        return bound
    batch = np.broadcast_shapes(bound.shape[:-1], np.shape(total)[:-1])
    whole = np.empty((*batch, bound.shape[-1] + 1))
    whole[..., :-1], whole[..., -1:] = bound, total
    return whole


def _solve(batch: PolyhedralBatch, workers: int) -> NewtonRun:
    """A run that has solved every vector, with y in the order of the given rows."""
    run = batch.run(
        _FIRST_STEPS["sparse" if checks.is_sparse(batch.matrix.A) else "dense"], workers
    )
    for i in run.unsolved.tolist():
        again = _from_estimates(batch.vector(i), NewtonRun(*(array[i : i + 1] for array in run)))
        for array, own in zip(run, again, strict=True):
            array[i] = own[0]
    return run


def _from_estimates(one: PolyhedralBatch, run: NewtonRun) -> NewtonRun:
    from disfom._solvers.polyhedral import farkas, model, start  # loads SciPy

    with np.errstate(all="ignore"):  # an overflow spoils an estimate, and Newton's method checks it
        qp, steps = model.program_of(one), run.steps.item()
        # The first estimate is made about y = 0, as an unfinished run may be far from the answer.
        anchor, searched = one.run(0), False
        for most_steps in _LATER_STEPS:
            y, iterations = start.estimate(qp, anchor.x[0], anchor.y[0])
            if not searched and (y is None or most_steps == _LATER_STEPS[-1]):
                searched, ray = True, farkas.ray(qp)
                across = None if ray is None else one.run(_LATER_STEPS[-1], 1, ray, run.x)
                if across is not None and not across.unsolved.size:
                    return across
            anchor = run = one.run(most_steps, 1, run.y if y is None else y, run.x)
            steps += iterations + run.steps.item()
            if not run.unsolved.size:
                return run._replace(steps=np.array([steps]))
    raise SolverError(
        f"the subproblem on constraint was not solved to the promised accuracy{one.rest.place(0)}: "
        + run.why_it_gave_up()
    )
