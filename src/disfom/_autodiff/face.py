"""The one linear map behind every derivative on the host: the projection onto the answer's face.

Near the answer x, some coordinates are pinned at a bound or a center, and some constraints B bind:
an ℓ1 ball's signs, a simplex's sum, and rows of A. In the metric M, `project` finds the y that
minimises ½yᵀMy − `force`·y with

    y = `pins` on the pinned coordinates,    By = `targets`,

and the multipliers of these two conditions. That is a symmetric map of three vectors to three, so
it serves forward mode, reverse mode and every higher derivative.
"""

from collections.abc import Collection

import numpy as np

from disfom import _prox
from disfom._autodiff import host, ragged
from disfom._checks import checks
from disfom._checks.types import Array
from disfom._problem import matrices, segments
from disfom._problem.fields import FIELDS
from disfom._problem.partition import Sorting
from disfom._problem.record import Fields, Problem, fields_of
from disfom._solvers.polyhedral.face import onto_face

# The names of the vectors that `project` maps, in order. The last two may be absent together.
VECTORS = ("force", "pins", "targets")

_ONTO_ROWS = fields_of("Box", "Simplex", "Polyhedron") | {"v", "metric", "labels"}
# A constraint is taken as dependent on others if this share of it is left.
_DEPENDENT = 1e-10


def must_locate(p: Problem, varied: Collection[str]) -> bool:
    """True if the derivative in these fields needs the arrays of `locate`.

    That in v of a projection onto bounds and rows is the same on each face that `locate` may
    choose, so the answer and its multipliers are enough.
    """
    return not (_ONTO_ROWS.issuperset(p.fields) and all(name == "v" for name in varied))


def results_of_project(given: Fields) -> host.Results:
    return {name: (given[name].shape, None) for name in VECTORS if name in given}


def project(p: Problem, given: Fields) -> Fields:
    """`p.v` is the answer. A vector whose answer is NaN gives NaN.

    `given` has the vectors, and the arrays of `locate` or else the "multipliers" of `host.solve`.
    """
    is_plain = p.metric is None and "position" not in given and "pins" not in given
    if is_plain and given["multipliers"].shape[-1] <= p.n_segments:
        sorting = None if p.labels is None else ragged.shared_partition(p)
        if p.labels is None or sorting is not None:
            return {"force": _within_one_row(p, given["multipliers"], given["force"], sorting)}
    if p.labels is not None:
        return ragged.by_length(project, p, given, results_of_project(given))
    if p.v.size == 0:
        return {name: np.zeros_like(given[name]) for name in VECTORS if name in given}
    with np.errstate(all="ignore"):  # A force may be infinite where its coordinate is pinned.
        found = _in_general(p, given)
        spoilt = np.isnan(p.v[..., 0])
        for name, result in found.items():
            found[name] = result.astype(p.v.dtype, copy=False).reshape(given[name].shape)
            found[name][spoilt] = np.nan
    return found


def _in_general(p: Problem, given: Fields) -> Fields:
    """The polyhedral solver takes the rows. The sum and the ball are dense, and are met afterwards.

    Each of those two has a direction, which is the solution for its normal as a force, less its
    parts along earlier directions. A move along it changes none of the earlier constraints.
    """
    shape, slots = p.v.shape, host.slots(p)

    def flat(array: Array, width: int = shape[-1]) -> Array:
        return np.broadcast_to(array, (*shape[:-1], width)).reshape(p.v.size // shape[-1], width)

    free, binds = _free_and_binding(p, given)
    is_good, width = ~np.isnan(p.v[..., :1]), binds.shape[-1]
    free, binds = flat(free & is_good), flat(binds & is_good, width)
    metric = flat(p.or_default("metric"))
    rates = np.divide(1, metric, out=np.zeros(free.shape), where=free, dtype=np.float64)
    force, pins = flat(given["force"]), flat(given.get("pins", 0))
    normals = {
        slots[name].start: flat(given.get(f"{name}_normal", 1.0))
        for name in ("total", "ball_radius")
        if name in slots and binds[:, slots[name]].any()
    }

    # The second axis has the wanted solution, and then each direction.
    y = np.stack([np.where(free, rates * force, pins), *[rates * n for n in normals.values()]], 1)
    targets, multipliers = np.zeros((2, *y.shape[:2], width))
    targets[:, 0] = flat(given.get("targets", 0), width)
    rows = slots.get("rows", slice(0))
    A = host.matrix_for_each(p) if binds[:, rows].any() else None
    if A is not None:
        y, multipliers[..., rows] = onto_face(A, rates, binds[:, rows], y, targets[..., rows])
    for k, (place, normal) in enumerate(normals.items(), 1):
        multipliers[:, k, place] = -1
        left, whole = np.where(free, metric * y[:, k], 0), np.where(free, normal, 0.0)
        is_new = binds[:, place] & (_dot(left, left) > _DEPENDENT**2 * _dot(whole, whole))
        per_miss = np.where(is_new, 1 / _dot(left, y[:, k]), 0)
        # A second move restores the digits that the first cancels where the metric is small.
        for j in [0, *range(k + 1, y.shape[1])] * 2:
            step = np.where(is_new, (targets[:, j, place] - _dot(normal, y[:, j])) * per_miss, 0)
            y[:, j] += step[:, None] * y[:, k]
            multipliers[:, j] += step[:, None] * multipliers[:, k]

    if "pins" not in given:
        return {"force": y[:, 0]}
    pushes = metric * y[:, 0] + sum(multipliers[:, 0, [i]] * n for i, n in normals.items())
    if A is not None:
        pushes += host.sum_of_rows(A, multipliers[:, 0, rows])
    of_pins = np.where(free, 0, force - pushes)
    return {"force": y[:, 0], "pins": of_pins, "targets": multipliers[:, 0]}


def _dot(a: Array, b: Array) -> Array:
    products: Array = np.einsum("nd,nd->n", a, b, dtype=np.float64)
    return products


def _free_and_binding(p: Problem, given: Fields) -> tuple[Array, Array]:
    """Which coordinates are free, and which constraints bind."""
    if "position" in given:
        return given["position"] % 2 == 1, given["binds"] != 0
    lower, upper = _bounds(p)
    return (lower < p.v) & (p.v < upper), _binding(p, given["multipliers"])


def _bounds(p: Problem) -> tuple[Array, Array]:
    """The bounds on each coordinate, rounded as the answer is."""
    lower = np.maximum(p.or_default("lower"), -np.inf if p.total is None else 0)
    upper = np.asarray(p.or_default("upper"))
    return checks.rounded(np.asarray(lower), p.v.dtype), checks.rounded(upper, p.v.dtype)


def _binding(p: Problem, multipliers: Array) -> Array:
    """A simplex's sum binds, and so does a row that has a multiplier or is an equality."""
    binds = np.ones(multipliers.shape, bool)
    if p.row_lower is not None:
        rows = host.slots(p)["rows"]
        binds[..., rows] = (multipliers[..., rows] != 0) | (p.row_lower == p.row_upper)
    return binds


def _within_one_row(p: Problem, multipliers: Array, force: Array, sorting: Sorting | None) -> Array:
    """The kernel's own pass, for a box with at most a sum or one row, in the Euclidean metric."""
    x, axes, normal = p.v, matrices.axes_of(p.v, -1), None
    (lower, upper), binds = _bounds(p), _binding(p, multipliers)
    if not multipliers.shape[-1]:
        binds = np.zeros((*x.shape[:-1], p.n_segments), bool)
    elif p.total is None:
        A = host.matrix_of(p)
        row = (A.toarray() if checks.is_sparse(A) else A)[..., 0, :]
        row = row / np.abs(row).max(axis=-1, keepdims=True, initial=np.finfo(float).tiny)
        normal = checks.rounded(row, x.dtype)

    def operand(array: Array | None, name: str) -> Array | None:
        if array is None:
            return None
        matrix = matrices.of_coordinates(array, axes, FIELDS[name], p.operator)
        return segments.in_order(matrix, sorting)

    answers, forces = (segments.in_order(matrices.as_matrix(a, axes), sorting) for a in (x, force))
    gradient = _prox.face_gradient(
        answers,
        forces,
        binds.ravel(),
        lower=operand(lower, "lower"),
        upper=operand(upper, "upper"),
        normal=operand(normal, "A"),
        offsets=None if sorting is None else sorting.offsets,
    )
    if sorting is not None and sorting.places is not None:
        gradient = np.take(gradient, sorting.places, axis=1, mode="clip")
    return gradient.reshape(x.shape)
