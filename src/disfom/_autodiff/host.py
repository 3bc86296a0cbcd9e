"""A layer's forward pass on the host, for a `Problem` of NumPy arrays."""

import contextlib
import math

import numpy as np

from disfom._array import operators, search
from disfom._array.backend import Backend
from disfom._autodiff import ragged
from disfom._checks import checks
from disfom._checks.types import Array, Matrix, Shape
from disfom._problem.fields import FIELDS, FINITE, Scope
from disfom._problem.operator import Operator
from disfom._problem.partition import Sorting
from disfom._problem.record import Fields, Problem, fields_of
from disfom._solvers.solve import solve_record

Results = ragged.Results

_MASKED = fields_of("Simplex", "Box") | {"v", "metric"}
# For the field that sets each constraint's level, the member of `disfom_info` with its multiplier.
MULTIPLIERS = {"parameter": "tau", "ball_radius": "mu", "l2_radius": "nu", "total": "y"}


def slots(p: Problem) -> dict[str, slice]:
    """Where each constraint stands on the last axis of an array of multipliers.

    Each is named by the field that sets its level, and the penalty's norm by "parameter". With
    segments, its slot has an entry for each.
    """
    names = [k for k in MULTIPLIERS if k in p.fields]
    width = p.n_segments
    found: dict[str, slice] = {
        name: slice(k * width, (k + 1) * width) for k, name in enumerate(names)
    }
    return found if p.row_lower is None else found | {"rows": slice(len(names), None)}


def multiplier_shape(p: Problem) -> Shape:
    count = len(slots(p)) * p.n_segments + (0 if p.row_lower is None else p.row_lower.shape[-1] - 1)
    return (*p.v.shape[:-1], count)


def results_of_solve(p: Problem) -> Results:
    """`shrinkage` is 1/(1 + ν), for the multiplier ν of a Euclidean ball."""
    results: Results = {"x": (p.v.shape, None), "multipliers": (multiplier_shape(p), None)}
    if p.l2_radius is not None:
        results["shrinkage"] = ((*p.v.shape[:-1], p.n_segments), None)
    return results


def matrix_of(p: Problem) -> Matrix:
    """A, with no axes for the batch unless it needs them."""
    if p.A is not None:
        return p.A.reshape(p.A.shape[-2:]) if math.prod(p.A.shape[:-2]) == 1 else p.A
    import scipy.sparse

    data, indices, starts = (a[(0,) * (a.ndim - 1)] for a in (p.A_data, p.A_indices, p.A_indptr))
    return scipy.sparse.csr_array((data, indices, starts), (starts.size - 1, p.v.shape[-1]))


def matrix_for_each(p: Problem) -> Matrix:
    """A, with one axis for the whole batch if it needs any."""
    A = matrix_of(p)
    if A.ndim == 2:
        return A
    return np.broadcast_to(A, p.v.shape[:-1] + A.shape[-2:]).reshape(-1, *A.shape[-2:])


def sum_of_rows(A: Matrix, y: Array) -> Array:
    """Aᵀy for each row of `y`."""
    sums: Array = (A.T @ y.T).T if A.ndim == 2 else (y[:, None, :] @ A)[:, 0]
    return sums


def split(operator: Operator, arrays: Fields) -> tuple[Problem, Fields]:
    """The problem among these arrays, and the others."""
    others = {name: array for name, array in arrays.items() if name not in FIELDS}
    return Problem(operator, {k: a for k, a in arrays.items() if k in FIELDS}), others


def solve(p: Problem, workers: int = 1, out: Array | None = None) -> Fields:
    """The arrays that `results_of_solve` lists. The answer may be `out`, which saves a new array.

    A vector whose data hold NaN, or an infinity where none may be, is NaN and spoils no other.
    """
    if p.labels is not None:
        return _solve_segments(p, workers, out)
    try:
        return _solve(p, workers, out=out)
    except ValueError:
        spoilt = _spoilt(p)
        skipped = spoilt | (np.isneginf(p.v).all(axis=-1) & p.operator.empty_vectors)
        if not skipped.any():
            raise
    found = {name: np.zeros(shape, p.v.dtype) for name, (shape, _) in results_of_solve(p).items()}
    if not skipped.all():
        # Each takes the data of a good vector, so that an error still names the right place.
        good = np.unravel_index(skipped.argmin(), skipped.shape)
        fields = {name: _replaced(array, skipped, good) for name, array in p.fields.items()}
        found = _solve(p.with_fields(fields), workers)
    for array in found.values():
        array[skipped] = 0
    found["x"][spoilt] = np.nan
    return found


def solve_or_nan(p: Problem, workers: int = 1, out: Array | None = None) -> Fields:
    """`solve` for a case of the array form, with NaN in each vector for which that gives NaN."""
    try:
        return solve(p, workers, out)
    except (ValueError, OverflowError):
        if p.labels is not None:
            return ragged.by_length(lambda q, _: solve_or_nan(q), p, {}, results_of_solve(p))
    with np.errstate(all="ignore"):
        own = p.with_fields({k: a.astype(p.v.dtype) for k, a in p.fields.items()})
        is_good = np.isfinite(operators.solve(Backend(), search.by_newton, own)[0])
    return solve(p.replace(v=np.where(is_good.all(axis=-1, keepdims=True), p.v, np.nan)), workers)


def _solve_segments(p: Problem, workers: int, out: Array | None) -> Fields:
    """Solves in one call if the batch shares its labels and no vector fails, else by length."""
    parts = ragged.shared_partition(p)
    if parts is not None:
        with contextlib.suppress(ValueError):
            return _solve(p.replace(labels=None), workers, parts, out)
    return ragged.by_length(lambda q, _: solve(q, workers), p, {}, results_of_solve(p))


def _solve(
    p: Problem, workers: int, segments: Sorting | None = None, out: Array | None = None
) -> Fields:
    plain = p
    if p.row_lower is not None:
        plain = p.replace(A=matrix_of(p), A_data=None, A_indices=None, A_indptr=None)
    x, records, y = solve_record(plain, workers, segments, out)
    columns = {name: records[member] for name, member in MULTIPLIERS.items() if name in p.fields}
    if y is not None:  # A simplex's sum is then the last row.
        rows = p.row_lower.shape[-1]
        columns |= {"rows": y[:, :rows], "total": y[:, rows:]}
    multipliers = np.empty(multiplier_shape(p))
    for name, slot in slots(p).items():
        multipliers[..., slot] = columns[name].reshape(multipliers[..., slot].shape)
    found = {"x": x, "multipliers": _in_dtype(multipliers, x)}
    if p.l2_radius is not None:
        nu = multipliers[..., slots(p)["l2_radius"]]
        found["shrinkage"] = checks.rounded(1 / (1 + nu), x.dtype)
    return found


def _in_dtype(multipliers: Array, like: Array) -> Array:
    """Rounds them, but none to a subnormal number, which a framework might flush to 0."""
    least = np.finfo(like.dtype).tiny
    return checks.rounded(np.sign(multipliers) * np.maximum(np.abs(multipliers), least), like.dtype)


def _spoilt(p: Problem) -> Array:
    has_masks = p.operator.takes_masks or (p.total is not None and _MASKED.issuperset(p.fields))
    spoilt = np.zeros(p.v.shape[:-1], bool)
    for name, array in p.fields.items():
        field = FIELDS[name]
        if field.scope is not Scope.BATCH:
            flaws = np.isnan(array)
            if field.limits == FINITE:
                array = checks.rounded(array, p.v.dtype) if field.is_rounded else array
                flaws |= np.isposinf(array) if name == "v" and has_masks else np.isinf(array)
            spoilt |= flaws.any(axis=tuple(range(-field.own_axes, 0)))
    return spoilt


def _replaced(array: Array, skipped: Array, good: tuple[np.intp, ...]) -> Array:
    if math.prod(array.shape[: skipped.ndim]) == 1:
        return array
    whole = np.broadcast_to(array, skipped.shape + array.shape[skipped.ndim :]).copy()
    whole[skipped] = whole[good]
    return whole
