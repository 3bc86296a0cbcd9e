"""The one linear map behind every derivative on the host: the projection onto the answer's face.

Near the answer x, some coordinates are pinned at a bound or a center, and some constraints B bind:
a ball's signs, rows of A, and a simplex's sum. `project` finds the y nearest to `force` with

    y = `pins` on the pinned coordinates,    By = `targets`,

and the multipliers of these two conditions. That is a symmetric map of three vectors to three, so
it serves forward mode, reverse mode and every higher derivative.
"""

from typing import Any

import numpy as np

from disfom import _prox
from disfom._autodiff.host import matrix_of
from disfom._checks import checks
from disfom._checks.types import Array
from disfom._problem.layout import Layout
from disfom._problem.record import Problem

# A constraint is taken as dependent on others if this share of it is left.
_DEPENDENT = 1e-10
# Dense rows are factorised for this many entries' worth of vectors at a time.
_BLOCK_ENTRIES = 1 << 16


def kinks(x: Any, center: Any, weights: Any, multiplier: Any) -> Any:
    """Where a norm holds x at its center. It takes any framework's arrays."""
    held = (x == (0.0 if center is None else center)) & (multiplier > 0)
    return held if weights is None else held & (weights > 0)


def free_coordinates(p: Problem, signs: Any) -> Any:
    """Those of the answer `p.v` that follow v. It takes any framework's arrays."""
    x = p.v
    pinned = kinks(x, p.center, p.weights, signs[..., :1])
    if p.radius is not None:
        pinned = pinned | kinks(x, p.ball_center, p.ball_weights, signs[..., 1:2])
    if p.lower is not None:
        pinned = pinned | (x <= p.lower) | (x >= p.upper)
    return ~pinned if p.total is None else ~(pinned | (x <= 0))


def project(
    p: Problem, signs: Array, force: Array, pins: Array | None, targets: Array | None
) -> list[Array]:
    """`p.v` is the answer, and `signs` are its multipliers' as `host.solve` gives them.

    `targets` has an entry for each multiplier but the first. Without it and `pins`, both are 0, and
    only y is returned. A vector whose answer is NaN gives NaN.
    """
    x = p.v
    rounded = ("center", "weights", "lower", "upper", "ball_center", "ball_weights")
    given = {name: getattr(p, name) for name in rounded if getattr(p, name) is not None}
    p = p._replace(**{name: checks.rounded(array, x.dtype) for name, array in given.items()})
    if pins is None and signs.shape[-1] <= 3 and p.parameter is None and p.radius is None:
        return [_within_one_row(p, signs, force)]

    with np.errstate(invalid="ignore"):  # infinite forces count only where they are free
        free = np.broadcast_to(free_coordinates(p, signs), x.shape)
        y = np.where(free, force, 0 if pins is None else pins)
        flat = [a.reshape(-1, a.shape[-1]) if a.size else a for a in (y, free)]
        pushes, multipliers = np.zeros_like(flat[0]), np.zeros(signs[..., 1:].shape, x.dtype)
        for vectors, places, B in _binding(p, signs) if x.size else ():
            count = multipliers.shape[-1]
            wanted = 0 if targets is None else targets.reshape(-1, count)[vectors, places]
            misses = np.einsum("nkd,nd->nk", B, flat[0][vectors[:, 0]]) - wanted
            found, pushes[vectors[:, 0]] = _least_push(B, flat[1][vectors[:, 0]], misses)
            multipliers.reshape(-1, count)[vectors, places] = found
        pushes = pushes.reshape(x.shape)
        y -= np.where(free, pushes, 0)
        results = [y] if pins is None else [y, np.where(free, 0, force - pushes), multipliers]
    spoilt = np.isnan(x[..., :1]).any(axis=-1)
    for result in results:
        result[spoilt] = np.nan
    return results


def _within_one_row(p: Problem, signs: Array, force: Array) -> Array:
    """The same in C, for a projection onto a box with a simplex's sum or one row."""
    layout, normal = Layout(p.v.shape, -1), None
    lower, binds = p.lower, signs[..., -1:] != 0
    if p.total is not None:
        lower = np.zeros((), p.v.dtype) if lower is None else np.maximum(lower, 0)
        binds = np.ones_like(binds)
    elif p.A is not None:
        A = matrix_of(p)
        row = (A.toarray() if checks.is_sparse(A) else A)[..., 0, :]
        sizes = np.abs(row).max(axis=-1, keepdims=True, initial=np.finfo(float).tiny)
        normal = (row / sizes).astype(p.v.dtype)
        binds = binds | (p.row_lower == p.row_upper)
    lower, upper, normal = (layout.operand(a, "constraint") for a in (lower, p.upper, normal))
    x, force = layout.ordered(p.v), layout.ordered(force)
    return _prox.face_gradient(layout, x, force, lower, upper, normal, np.ascontiguousarray(binds))


def _binding(p: Problem, signs: Array) -> Any:
    """Yields B for groups of vectors with as many binding constraints, so that memory follows
    those. With it come the vectors' indices as a column, and each constraint's place."""
    x, length = p.v, p.v.shape[-1]
    binds = signs[..., 1:] != 0
    if p.A is not None:
        binds[..., 1 : 1 + p.row_lower.shape[-1]] |= p.row_lower == p.row_upper
    if p.total is not None:
        binds[..., -1] = True
    binds = binds.reshape(-1, binds.shape[-1]) & ~np.isnan(x[..., :1]).reshape(-1, 1)
    if p.radius is not None:
        ball = np.sign(x if p.ball_center is None else x - p.ball_center)
        ball = (ball if p.ball_weights is None else ball * p.ball_weights).reshape(-1, length)
    A = None if p.A is None else matrix_of(p)
    counts = binds.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        for group in np.array_split(
            alike, min(-(-alike.size * count * length // _BLOCK_ENTRIES), alike.size)
        ):
            places = np.nonzero(binds[group])[1].reshape(-1, count)
            vectors = np.broadcast_to(group[:, None], places.shape)
            B = np.ones((*places.shape, length))
            if p.radius is not None:
                B[places == 0] = ball[vectors[places == 0]]
            if A is not None:
                is_row = (places > 0) & (places <= A.shape[-2])
                B[is_row] = _rows(A, x.shape[:-1], vectors[is_row], places[is_row] - 1)
            yield group[:, None], places, B


def _rows(A: Any, batch_shape: tuple[int, ...], vectors: Array, rows: Array) -> Any:
    if A.ndim == 2:
        return A[rows].toarray() if checks.is_sparse(A) else A[rows]
    whole = np.broadcast_to(A, batch_shape + A.shape[-2:])
    return whole[(*np.unravel_index(vectors, batch_shape), rows)]


def _least_push(B: Array, free: Array, misses: Array) -> tuple[Array, Array]:
    """The λ for which moving the free coordinates by −Bᵀλ removes the misses, and Bᵀλ."""
    on_free = B * free[:, None, :]
    sizes = np.abs(on_free).max(axis=2, initial=0)
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    # The triangular factor has the same left singular vectors, and is far smaller.
    triangle: Any = np.linalg.qr((on_free * scales[:, :, None]).transpose(0, 2, 1), mode="r")
    left, values, _ = np.linalg.svd(triangle.transpose(0, 2, 1), full_matrices=False)
    kept = values > _DEPENDENT * values[:, :1]
    along = np.einsum("nkr,nk->nr", left, misses * scales)
    along = np.divide(along, values**2, out=np.zeros_like(along), where=kept)
    multipliers = scales * np.einsum("nkr,nr->nk", left, along)
    return multipliers, np.einsum("nk,nkd->nd", multipliers, B)
