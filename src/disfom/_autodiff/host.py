"""A layer's forward pass on the host, for a `Problem` of NumPy arrays."""

import contextlib
import math

import numpy as np

from disfom._autodiff import ragged
from disfom._checks import checks
from disfom._checks.types import Array, Matrix, Shape
from disfom._operators import PROJECT
from disfom._problem.fields import FIELDS, FINITE, Scope
from disfom._problem.partition import Sorting
from disfom._problem.record import Fields, Problem, fields_of
from disfom._solvers.solve import solve_record

Results = ragged.Results

_MASKED = fields_of("Simplex", "Box") | {"v", "metric"}


def slots(p: Problem) -> dict[str, slice]:
    """Where each constraint stands on the last axis of an array of multipliers.

    Each is named by the field that sets its level, and the penalty's norm by "parameter". With
    segments, its slot has an entry for each.
    """
    names = [k for k in ("parameter", "ball_radius", "l2_radius", "total") if k in p.fields]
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


def solve(p: Problem, empty_vectors: bool, workers: int, out: Array | None = None) -> Fields:
    """The arrays that `results_of_solve` lists. The answer may be `out`, which saves a new array.

    A vector whose data hold NaN, or an infinity where none may be, is NaN and spoils no other.
    With `empty_vectors`, a vector that is all −inf gives zeros.
    """
    if p.labels is not None:
        return _solve_segments(p, empty_vectors, workers, out)
    try:
        return _solve(p, workers, out=out)
    except ValueError:
        spoilt, empty = _spoilt(p), np.isneginf(p.v).all(axis=-1) & empty_vectors
        skipped = spoilt | empty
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


def _solve_segments(p: Problem, empty_vectors: bool, workers: int, out: Array | None) -> Fields:
    """One call serves good data that share their labels. Any other are solved length by length."""
    parts = ragged.shared_partition(p)
    if parts is not None:
        with contextlib.suppress(ValueError):
            return _solve(p.replace(labels=None), workers, parts, out)
    return ragged.by_length(
        lambda q, _: solve(q, empty_vectors, workers), p, {}, results_of_solve(p)
    )


def _solve(
    p: Problem, workers: int, segments: Sorting | None = None, out: Array | None = None
) -> Fields:
    plain = p
    if p.row_lower is not None:
        plain = p.replace(A=matrix_of(p), A_data=None, A_indices=None, A_indptr=None)
    x, info = solve_record(plain, workers, segments, out)
    multipliers, each = np.empty(multiplier_shape(p)), (*x.shape[:-1], p.n_segments)
    for name, slot in slots(p).items():
        if name == "rows":
            multipliers[..., slot] = info.y[..., : p.row_lower.shape[-1]]
        else:
            own = {"parameter": info.tau, "ball_radius": info.mu, "l2_radius": info.nu}
            multipliers[..., slot] = np.reshape(
                info.y[..., -1] if name == "total" else own[name], each
            )
    found = {"x": x, "multipliers": _in_dtype(multipliers, x)}
    if info.nu is not None:
        found["shrinkage"] = checks.rounded(1 / (1 + np.reshape(info.nu, each)), x.dtype)
    return found


def _in_dtype(multipliers: Array, like: Array) -> Array:
    """A multiplier that is not 0 stays so, even if the framework flushes subnormal numbers."""
    least = np.finfo(like.dtype).tiny
    return checks.rounded(np.sign(multipliers) * np.maximum(np.abs(multipliers), least), like.dtype)


def _spoilt(p: Problem) -> Array:
    has_masks = p.operator == PROJECT and p.total is not None and _MASKED.issuperset(p.fields)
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
