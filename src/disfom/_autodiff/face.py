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
from disfom._autodiff.batch import Batch, rounded
from disfom._checks import checks
from disfom._checks.types import AnyArray, Array
from disfom._operators import PROJECT
from disfom._problem import values
from disfom._problem.partition import Sorting
from disfom._problem.record import Fields, Problem, fields_of
from disfom._solvers.polyhedral.face import onto_face

# The names of the vectors that `project` maps, in order. The last two may be absent together.
VECTORS = ("force", "pins", "targets")
# The slots of the operator's norm and of a Euclidean ball, which `derivative.py` meets itself.
OUTSIDE_FACE = frozenset({"parameter", "l2_radius"})

_BOUNDS = fields_of("Box", "Simplex") | {"v"}
_ONTO_ROWS = fields_of("Box", "Simplex", "Polyhedron") | {"v", "metric", "labels"}
# A constraint is taken as dependent on others if this share of it is left.
_DEPENDENT = 1e-10


def must_locate(p: Problem, varied: Collection[str]) -> bool:
    """True if the derivative in these fields needs the arrays of `locate`.

    That in v of a projection onto bounds and rows is the same on each face that `locate` may
    choose, so the answer and its multipliers are enough. They are for an operator with rates too.
    """
    if p.operator.rates is not None:
        return False
    return not (_ONTO_ROWS.issuperset(p.fields) and {"v"}.issuperset(varied))


def results_of_project(given: Fields) -> host.Results:
    return {name: (given[name].shape, None) for name in VECTORS if name in given}


def project(p: Problem, given: Fields) -> Fields:
    """`p.v` is the answer. A vector whose answer is NaN gives NaN.

    `given` has the vectors, and the arrays of `locate` or else the "multipliers" of `host.solve`.
    """
    if p.v.size == 0:
        return {name: np.zeros_like(given[name]) for name in VECTORS if name in given}
    binds = given["binds"] != 0 if "binds" in given else _binding(p, given["multipliers"])
    slots = {k: s for k, s in host.slots(p).items() if k not in OUTSIDE_FACE}
    count = sum(binds[..., slot].shape[-1] for slot in slots.values())
    sorting = None if p.labels is None else ragged.shared_partition(p)
    spoilt = np.isnan(p.v[..., :1] if p.labels is None else p.v).any(axis=-1)
    if p.labels is not None and (sorting is None or count > p.n_segments or spoilt.any()):
        return ragged.by_length(project, p, given, results_of_project(given))
    with np.errstate(all="ignore"):  # A force may be infinite where its coordinate is pinned.
        if count > p.n_segments or ("pins" in given and "position" not in given):
            found = _in_general(p, given, binds)
        else:
            found = _with_one_constraint(p, given, binds, slots, sorting)
        for name, result in found.items():
            found[name] = result.astype(p.v.dtype, copy=False).reshape(given[name].shape)
            found[name][spoilt] = np.nan
    return found


def _in_general(p: Problem, given: Fields, binds: Array) -> Fields:
    """The polyhedral solver takes the rows. The sum and the ball are dense, and are met afterwards.

    Each of those two has a direction, which is the solution for its normal as a force, less its
    parts along earlier directions. A move along it changes none of the earlier constraints.
    """
    shape, slots = p.v.shape, host.slots(p)

    def flat(array: Array, width: int = shape[-1]) -> Array:
        return np.broadcast_to(array, (*shape[:-1], width)).reshape(p.v.size // shape[-1], width)

    if "position" in given:
        free = given["position"] % 2 == 1
    else:
        lower, upper = p.with_fields(rounded(_only(p, _BOUNDS))).bounds()
        free = (lower < p.v) & (p.v < upper)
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


def _only(p: Problem, names: Collection[str]) -> Fields:
    return {name: array for name, array in p.fields.items() if name in names}


def _binding(p: Problem, multipliers: Array) -> Array:
    """A simplex's sum binds, and so does a row that has a multiplier or is an equality."""
    binds = np.ones(multipliers.shape, bool)
    if p.row_lower is not None:
        rows = host.slots(p)["rows"]
        binds[..., rows] = (multipliers[..., rows] != 0) | (p.row_lower == p.row_upper)
    return binds


def _with_one_constraint(
    p: Problem, given: Fields, binds: Array, slots: dict[str, slice], sorting: Sorting | None
) -> Fields:
    """The pass in C, with at most a sum, an ℓ1 ball or one row."""
    slot = next((own for own in slots.values() if binds[..., own].size), None)
    fields, normal = rounded(_only(p, _BOUNDS | {"metric"})), given.get("ball_radius_normal")
    if p.metric is not None or p.ball_weights is not None:  # Their sums may be out of range.
        fields = values.widened(fields)
    dtype, batch, unit = fields["v"].dtype, Batch(PROJECT, fields, -1, sorting), 1.0
    if slot is not None and slot == slots.get("rows"):
        A = host.matrix_of(p)
        row = (A.toarray() if checks.is_sparse(A) else A)[..., 0, :]
        unit = np.abs(row).max(axis=-1, keepdims=True, initial=np.finfo(float).tiny)
        normal = row / unit

    def matrix(array: AnyArray) -> AnyArray:
        if array is None:
            return None
        return batch.matrix(np.broadcast_to(checks.rounded(array, dtype), p.v.shape))

    faces, targets = np.zeros((*p.v.shape[:-1], p.n_segments), _prox.LOCATED), None
    if slot is not None:
        faces["binds"] = binds[..., slot]
        if "targets" in given:
            targets = np.ascontiguousarray(given["targets"][..., slot] / unit, np.float64)
    is_shared = normal is not None and normal.size == p.v.shape[-1] and sorting is None
    normal = np.ravel(normal).astype(dtype) if is_shared else matrix(normal)  # type: ignore[arg-type]
    position, force, pins = (matrix(given.get(name)) for name in ("position", "force", "pins"))
    answers = _prox.Answers(batch.problem, batch.problem.v, None, normal)
    y, of_pins, of_target = answers.project(faces, position, force, pins, targets)
    if of_pins is None:
        return {"force": batch.restored(y)}
    multipliers = np.zeros(binds.shape)
    if slot is not None:
        multipliers[..., slot] = of_target.reshape(faces.shape) / unit
    return {"force": batch.restored(y), "pins": batch.restored(of_pins), "targets": multipliers}
