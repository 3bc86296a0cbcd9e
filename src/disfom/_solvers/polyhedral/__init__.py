"""Passes a polyhedron's rows to C, and words the errors that name them."""

import numpy as np

from disfom import _prox
from disfom._checks.checks import is_sparse
from disfom._checks.errors import InfeasibleError, SolverError
from disfom._checks.types import Array
from disfom._problem.record import Problem, fields_of
from disfom._solvers.polyhedral.matrix import PreparedMatrix, prepared_for_batch

_ROWS_NAMED = 8
# A problem with only these fields is a projection, whose coordinates only the rows tie together.
_OF_EACH = fields_of("Box") | {"v", "metric"}
_SEPARABLE = _OF_EACH | fields_of("Polyhedron")


def solve(p: Problem, x: Array, workers: int, with_info: bool) -> tuple[Array, Array]:
    """Solves a problem in float64 into the contiguous `x`.

    With `with_info` it returns the records of `_prox.solve`, and the multipliers of the rows.
    """
    cache = p.fields.get("A_cache", {})
    if is_sparse(p.A) and 0 < 2 * p.A.nnz < p.A.shape[1] and p.fields.keys() <= _SEPARABLE:
        # A coordinate that is in no row is only clipped, so the solver needs no arrays for it.
        used, shape = np.unique(p.A.indices), p.v.shape
        box = {name: p.fields[name] for name in _OF_EACH & p.fields.keys()}
        own = {k: np.ascontiguousarray(np.broadcast_to(a, shape)[:, used]) for k, a in box.items()}
        rest = p.replace(**own, A=p.A[:, used], A_cache=cache.setdefault("used", {}))
        result = solve(rest, part := np.empty(rest.v.shape), workers, with_info)
        _prox.solve(p.with_fields(box), x, workers, False, None, None)
        x.reshape(shape)[:, used] = part
        return result
    parts = prepared_for_batch(p.A, "total" in p.fields, cache)
    if len(parts) == 1:
        return _solve(p, parts[0][1], x, workers, with_info)
    answers = x.reshape(p.v.shape)
    each = [_solve(p.vectors(np.r_[k]), matrix, answers[k], workers, True) for k, matrix in parts]
    found, y = map(np.concatenate, zip(*each, strict=True))
    return found, y


def _solve(
    p: Problem, matrix: PreparedMatrix, x: Array, workers: int, with_info: bool
) -> tuple[Array, Array]:
    fields, has_sum = p.fields, "total" in p.fields
    floor, ceiling, n = fields["row_lower"], fields["row_upper"], len(fields["v"])
    if has_sum:
        floor, ceiling = _with_total(floor, p.total), _with_total(ceiling, p.total)
        p = p.replace(lower=np.asarray(p.bounds()[0]), total=None)
    rows = _prox.Rows(matrix, floor, ceiling, has_sum, n)
    try:
        found = _prox.solve(p, x, workers, with_info, None, rows)
    except InfeasibleError:
        for i in np.flatnonzero(rows.outcomes["stop"] == _prox.GAP)[:1]:
            raise _emptiness(p, rows, i) from None
        raise
    except SolverError as error:
        _, phase, stop = rows.outcomes[rows.outcomes["stop"] != _prox.SOLVED][0]
        message = f"{error}: {_prox.PHASES[phase]} gave up, because {_prox.REASONS[stop]}"
        raise SolverError(message) from None
    # The solver for one row reports its multiplier only in the records.
    return found, found["y"][:, None] if with_info and rows.y.shape[1] == 1 else rows.y


def _with_total(bound: Array, total: Array | float) -> Array:
    batch = np.broadcast_shapes(bound.shape[:-1], np.shape(total)[:-1])
    whole = np.empty((*batch, bound.shape[-1] + 1))
    whole[..., :-1], whole[..., -1:] = bound, total
    return whole


def _emptiness(rest: Problem, rows: _prox.Rows, i: int) -> InfeasibleError:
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
            ("the l1 distance `radius` of `center`", rest.operator.is_limit),
        )
        if present
    ]
    within = f" within {' and '.join(limits)}" if limits else ""
    return InfeasibleError(
        f"the feasible set is empty{rest.place(i)}: each point{within} misses one of these rows "
        f"of constraint by at least {rows.outcomes['gap'][i]:.3g}: {names}"
    )
