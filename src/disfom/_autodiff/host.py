"""A layer's forward pass on the host, for a `Problem` of NumPy arrays."""

import functools
import math
from typing import Any

import numpy as np

from disfom._checks import checks
from disfom._checks.types import Array
from disfom._problem.penalties import NONE, Penalty
from disfom._problem.record import Problem
from disfom._sets import Box, ConvexSet, L1Ball, Polyhedron, Simplex
from disfom._solvers.solve import solve as solve_checked


def multiplier_count(p: Problem) -> Any:
    """Those of the penalty's norm and of a ball, then of the rows, and then of a simplex's sum."""
    return 2 + (0 if p.A is None else p.row_lower.shape[-1]) + (p.total is not None)


def matrix_of(p: Problem) -> Any:
    """A, with no axes for the batch unless it needs them."""
    if p.A_indptr is None:
        return p.A.reshape(p.A.shape[-2:]) if math.prod(p.A.shape[:-2]) == 1 else p.A
    import scipy.sparse

    arrays = tuple(a[(0,) * (a.ndim - 1)] for a in (p.A, p.A_indices, p.A_indptr))
    return scipy.sparse.csr_array(arrays, (arrays[2].size - 1, p.v.shape[-1]))


def solve(penalty: Penalty, p: Problem, empty_rows: bool, workers: int) -> tuple[Array, Array]:
    """The answer, and on its last axis the sign of each multiplier.

    A vector whose data hold NaN, or an infinity where none may be, is NaN and spoils no other.
    With `empty_rows`, a vector that is all −inf gives zeros.
    """
    try:
        return _solve(penalty, p, workers)
    except ValueError:
        masks = penalty is NONE and p.total is not None and p.A is None and p.radius is None
        spoilt = _spoilt(p, masks)
        empty = np.isneginf(p.v).all(axis=-1) & empty_rows
        skipped = spoilt | empty
        if not skipped.any():
            raise
    x, signs = np.zeros_like(p.v), np.zeros((*skipped.shape, multiplier_count(p)), np.int8)
    if not skipped.all():
        # Each takes the data of a good vector, so that an error still names the right place.
        good = np.unravel_index(skipped.argmin(), skipped.shape)
        x, signs = _solve(penalty, Problem(*(_replaced(a, skipped, good) for a in p)), workers)
    x[empty], x[spoilt], signs[skipped] = 0, np.nan, 0
    return x, signs


def _solve(penalty: Penalty, p: Problem, workers: int) -> tuple[Array, Array]:
    parameter = 0.0 if p.parameter is None else _per_vector(p.parameter)
    x, info = solve_checked(
        p.v, penalty, parameter, p.center, p.weights, _set_of(p), -1, None, "auto", None,
        workers, True,
    )  # fmt: skip
    multipliers = np.empty((*x.shape[:-1], multiplier_count(p)))
    multipliers[..., 0], multipliers[..., 1] = info.tau, info.mu
    if info.y is not None:
        multipliers[..., 2:] = info.y
    return x, np.sign(multipliers).astype(np.int8)


def _per_vector(array: Array) -> Any:
    return array.item() if array.size == 1 else array[..., 0]


def _per_coordinate(array: Any) -> Any:
    return array.item() if array is not None and array.size == 1 else array


def _set_of(p: Problem) -> ConvexSet | None:
    sets: list[ConvexSet] = []
    if p.A is not None:
        sets.append(Polyhedron(matrix_of(p), p.row_lower, p.row_upper))
    if p.total is not None:
        sets.append(Simplex(_per_vector(p.total)))
    if p.radius is not None:
        center, weights = _per_coordinate(p.ball_center), _per_coordinate(p.ball_weights)
        sets.append(L1Ball(_per_vector(p.radius), center, weights=weights))
    if p.lower is not None:
        sets.append(Box(_per_coordinate(p.lower), _per_coordinate(p.upper)))
    return functools.reduce(ConvexSet.__and__, sets) if sets else None


def _spoilt(p: Problem, masks: bool) -> Array:
    spoilt = np.zeros(p.v.shape[:-1], bool)
    for role, array in zip(p._fields, p, strict=True):
        if array is not None and not (role.startswith("A") and p.A_indptr is not None):
            flaws = np.isnan(array)
            if role in ("v", "center", "ball_center", "A"):
                wide = checks.rounded(array, array.dtype if role == "A" else p.v.dtype)
                flaws |= np.isposinf(wide) if role == "v" and masks else np.isinf(wide)
            spoilt |= flaws.any(axis=(-2, -1) if role == "A" else -1)
    return spoilt


def _replaced(array: Any, skipped: Array, good: tuple[Any, ...]) -> Any:
    if array is None or math.prod(array.shape[: skipped.ndim]) == 1:
        return array
    whole = np.broadcast_to(array, skipped.shape + array.shape[skipped.ndim :]).copy()
    whole[skipped] = whole[good]
    return whole
