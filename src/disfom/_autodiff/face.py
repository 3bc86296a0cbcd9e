"""The one linear map behind every derivative on the host: the projection onto the answer's face.

Near the answer x, some coordinates are pinned at a bound or a center, and some constraints B bind:
an ℓ1 ball's signs, rows of A, and a simplex's sum. `project` finds the y nearest to `force` with

    y = `pins` on the pinned coordinates,    By = `targets`,

and the multipliers of these two conditions. That is a symmetric map of three vectors to three, so
it serves forward mode, reverse mode and every higher derivative.
"""

from collections.abc import Collection, Iterator

import numpy as np

from disfom import _prox
from disfom._autodiff import host, locate, ragged
from disfom._checks import checks
from disfom._checks.types import AnyArray, Array
from disfom._problem import matrices, segments
from disfom._problem.fields import FIELDS
from disfom._problem.partition import Sorting
from disfom._problem.penalties import NONE
from disfom._problem.record import Fields, Problem, fields_of

# The names of the vectors that `project` maps, in order. The last two may be absent together.
VECTORS = ("force", "pins", "targets")

_ONE_ROW = (fields_of("Box", "Simplex") | {"v", "labels"}, fields_of("Box", "Polyhedron") | {"v"})
# A constraint is taken as dependent on others if this share of it is left.
_DEPENDENT = 1e-10
# Dense rows are factorised for this many entries' worth of vectors at a time.
_BLOCK_ENTRIES = 1 << 16


def must_locate(p: Problem, varied: Collection[str]) -> bool:
    """True if the derivative in these fields needs the arrays of `locate`.

    That in v of a projection onto a box, with at most a sum or one row, is the same on every face
    that meets at a corner.
    """
    one_row = p.row_lower is None or p.row_lower.shape[-1] <= 1
    is_simple = p.penalty == NONE and one_row and any(own.issuperset(p.fields) for own in _ONE_ROW)
    return not (is_simple and all(name == "v" for name in varied))


def project(p: Problem, given: Fields) -> Fields:
    """`p.v` is the answer. A vector whose answer is NaN gives NaN.

    `given` has the vectors, and the arrays of `locate` or else the "multipliers" of `host.solve`.
    """
    sorting = None if p.labels is None or "position" in given else ragged.shared_partition(p)
    if p.labels is not None and sorting is None:
        results: host.Results = {k: (given[k].shape, None) for k in VECTORS if k in given}
        return ragged.by_length(project, p, given, results)
    if "position" not in given:
        return {"force": _within_one_row(p, given["multipliers"], given["force"], sorting)}
    x, force, pins, targets = p.v, given["force"], given.get("pins"), given.get("targets")
    with np.errstate(invalid="ignore"):  # Infinite forces count only where they are free.
        free = given["position"] % 2 == 1
        y = np.where(free, force, 0 if pins is None else pins)
        pushes, multipliers = np.zeros_like(y), np.zeros(given["binds"].shape, x.dtype)
        for vectors, places, B in _binding(p, given) if x.size else ():
            wanted = 0 if targets is None else _flat(targets)[vectors[:, None], places]
            misses = np.einsum("nkd,nd->nk", B, _flat(y)[vectors]) - wanted
            own, _flat(pushes)[vectors] = _least_push(B, _flat(free)[vectors], misses)
            _flat(multipliers)[vectors[:, None], places] = own
        found = {"force": y - np.where(free, pushes, 0)}
        if pins is not None:
            found |= {"pins": np.where(free, 0, force - pushes), "targets": multipliers}
    spoilt = np.isnan(x[..., :1]).any(axis=-1)
    for result in found.values():
        result[spoilt] = np.nan
    return found


def _flat(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1])


def _within_one_row(p: Problem, multipliers: Array, force: Array, sorting: Sorting | None) -> Array:
    x, axes = p.v, matrices.axes_of(p.v, -1)
    lower, normal, binds = (
        p.lower,
        None,
        np.full((*x.shape[:-1], p.n_segments), p.total is not None),
    )
    if p.total is not None:
        lower = np.maximum(p.or_default("lower"), np.zeros((), x.dtype))
    elif multipliers.shape[-1]:
        A = host.matrix_of(p)
        row = (A.toarray() if checks.is_sparse(A) else A)[..., 0, :]
        normal = row / np.abs(row).max(axis=-1, keepdims=True, initial=np.finfo(float).tiny)
        binds = ((multipliers != 0) | (p.row_lower == p.row_upper))[..., 0]

    def operand(array: Array | None, name: str) -> Array | None:
        if array is None:
            return None
        array = checks.rounded(np.asarray(array), x.dtype)
        return segments.in_order(matrices.of_coordinates(array, axes, FIELDS[name], NONE), sorting)

    answers, forces = (segments.in_order(matrices.as_matrix(a, axes), sorting) for a in (x, force))
    gradient = _prox.face_gradient(
        answers,
        forces,
        binds.ravel(),
        lower=operand(lower, "lower"),
        upper=operand(p.upper, "upper"),
        normal=operand(normal, "A"),
        offsets=None if sorting is None else sorting.offsets,
    )
    if sorting is not None and sorting.places is not None:
        gradient = np.take(gradient, sorting.places, axis=1, mode="clip")
    return gradient.reshape(x.shape)


def _binding(p: Problem, given: Fields) -> Iterator[tuple[Array, Array, Array]]:
    """Yields B for groups of vectors with as many binding constraints, so that memory follows
    those. With it come the vectors' indices, and each constraint's place among the multipliers."""
    x, length, slots = p.v, p.v.shape[-1], host.slots(p)
    binds = (given["binds"] != 0) & ~np.isnan(x[..., :1])
    for name in slots.keys() & {"parameter", "l2_radius"}:  # `Derivative` deals with these two.
        binds[..., slots[name]] = False
    if not binds.any():
        return
    binds, A = _flat(binds), None if p.row_lower is None else host.matrix_of(p)
    if A is not None and A.ndim > 2:
        A = np.broadcast_to(A, x.shape[:-1] + A.shape[-2:]).reshape(len(binds), *A.shape[-2:])
    counts = binds.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        blocks = min(-(-alike.size * count * length // _BLOCK_ENTRIES), alike.size)
        for group in np.array_split(alike, blocks):
            places = np.nonzero(binds[group])[1].reshape(-1, count)
            vectors = np.broadcast_to(group[:, None], places.shape)
            B = np.ones((*places.shape, length))
            if p.ball_radius is not None:
                is_ball = places == slots["ball_radius"].start
                B[is_ball] = _flat(given["ball_radius_normal"])[vectors[is_ball]]
            if A is not None:
                rows = places - slots["rows"].start
                B[rows >= 0] = locate.rows_of(A, vectors[rows >= 0], rows[rows >= 0])
            yield group, places, B


def _least_push(B: Array, free: Array, misses: Array) -> tuple[Array, Array]:
    """The λ for which moving the free coordinates by −Bᵀλ removes the misses, and Bᵀλ."""
    on_free = B * free[:, None, :]
    sizes = np.abs(on_free).max(axis=2, initial=0)
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    # The triangular factor has the same left singular vectors, and is far smaller.
    triangle: AnyArray = np.linalg.qr((on_free * scales[:, :, None]).transpose(0, 2, 1), mode="r")
    left, values, _ = np.linalg.svd(triangle.transpose(0, 2, 1), full_matrices=False)
    kept = values > _DEPENDENT * values[:, :1]
    along = np.einsum("nkr,nk->nr", left, misses * scales)
    along = np.divide(along, values**2, out=np.zeros_like(along), where=kept)
    multipliers = scales * np.einsum("nkr,nr->nk", left, along)
    return multipliers, np.einsum("nk,nkd->nd", multipliers, B)
