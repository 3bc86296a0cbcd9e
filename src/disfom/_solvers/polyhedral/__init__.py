"""Subproblems that no kernel covers: Newton's method on the dual, in csrc/polyhedron.

A vector that it leaves unsolved starts again, from multipliers that a QP solver estimates.
"""

from typing import Any

import numpy as np

from disfom._checks import checks
from disfom._checks.errors import SolverError
from disfom._checks.types import Array
from disfom._problem.layout import Layout
from disfom._problem.penalties import Penalty
from disfom._sets import Parts, Rows
from disfom._solvers.polyhedral.batch import SOLVED, Batch, Run, row_of
from disfom._solvers.polyhedral.matrix import is_dense, matrix_of

# The steps allowed from y = 0, which cost about as much as an estimate; then from each estimate.
_FIRST_STEPS = {"dense": 300, "sparse": 30}
_LATER_STEPS = (12, 30, 30, 60, 120, 400)


def solve(
    layout: Layout,
    v: Array,
    penalty: Penalty,
    parameter: Any,
    center: Array | None,
    weights: Array | None,
    parts: Parts,
    workers: int,
) -> tuple[Array, tuple[Array, ...]]:
    """The answer for each row of `v`, and its records as the kernels give them. All is float64."""
    v = v.reshape(layout.rows, layout.length)
    rows = parts.rows or Rows(np.empty((0, layout.length)), np.empty(0), np.empty(0), {})
    if rows.A.ndim == 2 or is_dense(rows.A):
        return _solve(_batch(penalty, (v, parameter, center, weights), parts, rows), workers)
    # Each vector has a matrix of its own, and some are sparse.
    found = []
    for i, A in enumerate(rows.A):
        arrays = [row_of(array, i) for array in (v, parameter, center, weights)]
        own = Rows(A, row_of(rows.lower, i), row_of(rows.upper, i), {})
        one = _batch(penalty, arrays, Parts(*(row_of(part, i) for part in parts)), own)
        x, records = _solve(one._replace(place=f" in vector {i} of the batch"), 1)
        found.append((x, *records))
    x, *joined = map(np.concatenate, zip(*found, strict=True))
    return x, tuple(joined)


def _batch(penalty: Penalty, arrays: Any, parts: Parts, rows: Rows) -> Batch:
    with_sum = parts.total is not None
    # A batch's matrices are arranged anew for each layout.
    cache = rows.cache if rows.A.ndim == 2 else {}
    matrix = cache.get(with_sum) or cache.setdefault(with_sum, matrix_of(rows.A, with_sum))
    bounds = [_with_total(bound, parts.total) for bound in (rows.lower, rows.upper)]
    bounds = [np.ascontiguousarray(bound[..., matrix.order]) for bound in bounds]
    lower, upper = map(np.asarray, parts.bounds())
    rest = parts._replace(lower=lower, upper=upper, total=None, rows=None)
    v, parameter, center, weights = arrays
    return Batch(
        penalty, v, parameter, center, weights, bounds[0], bounds[1], rest, matrix, with_sum
    )


def _with_total(bound: Array, total: Any) -> Array:
    if total is None:
        return bound
    batch = np.broadcast_shapes(bound.shape[:-1], np.shape(total)[:-1])
    whole = np.empty((*batch, bound.shape[-1] + 1))
    whole[..., :-1], whole[..., -1:] = bound, total
    return whole


def _solve(batch: Batch, workers: int) -> tuple[Array, tuple[Array, ...]]:
    run = batch.run(
        _FIRST_STEPS["sparse" if checks.is_sparse(batch.matrix.A) else "dense"], workers
    )
    for i in np.flatnonzero(run.outcomes["stop"] != SOLVED).tolist():
        again = _from_estimates(batch.vector(i), Run(*(array[i : i + 1] for array in run)))
        for array, own in zip(run, again, strict=True):
            array[i] = own[0]
    y = np.empty_like(run.y)
    y[:, batch.matrix.order] = run.y
    return run.x, (run.tau, run.mu, run.steps, y)


def _from_estimates(one: Batch, run: Run) -> Run:
    from disfom._solvers.polyhedral import farkas, model, start  # loads SciPy

    with np.errstate(all="ignore"):  # an overflow spoils an estimate, and Newton's method checks it
        qp, steps = model.model_of(one), run.steps.item()
        # The first estimate is made about y = 0, as an unfinished run may be far from the answer.
        anchor, searched = one.run(0), False
        for most_steps in _LATER_STEPS:
            y, iterations = start.estimate(qp, anchor.x[0], anchor.y[0])
            if not searched and (y is None or most_steps == _LATER_STEPS[-1]):
                searched, ray = True, farkas.ray(qp)
                if ray is not None and (across := one.run(_LATER_STEPS[-1], 1, ray, run.x)).solved:
                    return across
            anchor = run = one.run(most_steps, 1, run.y if y is None else y, run.x)
            steps += iterations + run.steps.item()
            if run.solved:
                return run._replace(steps=np.array([steps]))
    raise SolverError(
        f"the subproblem on constraint was not solved to the promised accuracy{one.place}: "
        + run.why_it_gave_up()
    )
