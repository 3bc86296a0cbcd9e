"""Finds the face on which an answer from the host is differentiated.

csrc/layers/locate.h has the rules. Here a polyhedron's rows are narrowed down to one for them, and
a Euclidean ball that only touches the other sets is widened.
"""

import math

import numpy as np

from disfom import _prox
from disfom._autodiff import host, ragged
from disfom._autodiff.batch import Batch, rounded
from disfom._checks import checks
from disfom._checks.types import Array
from disfom._problem import values
from disfom._problem.fields import FIELDS
from disfom._problem.partition import Sorting
from disfom._problem.record import WITH_L1_NORM, Fields, Problem, fields_of, require
from disfom._sets.rows import row_values

# The values of `disfom_position` at which a coordinate follows a field. At an odd one it is free.
PINS = {"lower": 0, "center": 2, "ball_center": 4, "upper": 6}

_OF_ROWS = fields_of("Polyhedron")
_ACCEPTED = WITH_L1_NORM | _OF_ROWS | fields_of("Box", "Simplex", "L1Ball", "L2Ball") | {"labels"}
# The slots of the multipliers, in the order of `disfom_constraint`.
_CONSTRAINTS = ("parameter", "ball_radius", "l2_radius", "total", "rows")
# A Euclidean ball that only touches the other sets is widened by this share of the data. That is
# the root of float64's eps, which balances the rounding of the direction against its error.
_WIDENING = 2.0**-26


def results_of_locate(p: Problem) -> host.Results:
    """`binds` is 0 for a constraint that does not bind, and for a row 1 at its lower bound and −1
    at its upper one. Each normal is named after its constraint's slot. `dual` has the rows'
    multipliers, with the sign that `face.project` gives them, and times the shrinkage. A Euclidean
    ball's normal is given only if the ball touches."""
    results: host.Results = {
        "position": (p.v.shape, "int8"),
        "binds": (host.multiplier_shape(p), "int8"),
    }
    for name in ("parameter", "ball_radius", "l2_radius"):
        if name in p.fields:
            results[f"{name}_normal"] = (p.v.shape, None)
    if p.l2_radius is not None:
        results["l2_multiplier"] = ((*p.v.shape[:-1], p.n_segments), None)
    if p.A is not None:
        results["dual"] = (host.multiplier_shape(p), None)
    return results


def locate(p: Problem, answer: Fields) -> Fields:
    """The arrays that `results_of_locate` lists, given those of `host.solve`."""
    require(p.fields, _ACCEPTED, "a layer's derivative")
    results, x, multipliers = results_of_locate(p), answer["x"], answer["multipliers"]
    sorting = None if p.labels is None else ragged.shared_partition(p)
    touches = p.l2_radius is not None and multipliers[..., host.slots(p)["l2_radius"]] == np.inf
    if p.labels is not None and (sorting is None or np.any(touches)):
        return ragged.by_length(locate, p, answer, results)
    with np.errstate(all="ignore"):
        found = _faces(p, x, multipliers, sorting) if x.size else {}
        if np.any(touches):
            _widen(p, np.asarray(touches)[..., 0], found)
        return {
            k: found[k].astype(kind or x.dtype, copy=False)
            if k in found
            else np.zeros(shape, kind or x.dtype)
            for k, (shape, kind) in results.items()
        }


def _faces(p: Problem, x: Array, multipliers: Array, sorting: Sorting | None = None) -> Fields:
    slots, per_vector = host.slots(p), (*x.shape[:-1], p.n_segments)
    info = np.zeros(per_vector, _prox.MULTIPLIERS)
    for name in slots.keys() & host.MULTIPLIERS.keys():
        info[host.MULTIPLIERS[name]] = multipliers[..., slots[name]]
    fields = rounded({k: a for k, a in p.fields.items() if k not in _OF_ROWS and k != "labels"})
    rows = None
    if p.row_lower is not None and p.row_lower.shape[-1]:
        rows = _Rows(p, x, multipliers[..., slots["rows"]])
        fields["v"] = rows.with_other_rows(fields["v"], fields.get("metric", 1.0))
    batch = Batch(p.operator, fields, -1, sorting)
    listed = () if rows is None else (checks.rounded(rows.normal, x.dtype), rows.records)
    faces, *arrays = _prox.Answers(batch.problem, batch.matrix(x), info, *listed).locate()

    names = ("position", "parameter_normal", "ball_radius_normal")
    found = {k: batch.restored(a) for k, a in zip(names, arrays, strict=True) if a is not None}
    faces, found["binds"] = faces.reshape(per_vector), np.zeros(multipliers.shape, np.int8)
    for name, slot in slots.items():
        found["binds"][..., slot] = faces["binds"] >> _CONSTRAINTS.index(name) & 1
    found["l2_multiplier"], found["dual"] = faces["nu"].copy(), np.zeros_like(multipliers)
    if rows is not None:
        sides, y = rows.located(faces.ravel(), found["binds"][..., -1].ravel())
        found["binds"][..., slots["rows"]] = sides.reshape(*x.shape[:-1], -1)
        found["dual"][..., slots["rows"]] = -y.reshape(*x.shape[:-1], -1) / (1 + faces["nu"])
    return found


def _widen(p: Problem, touches: Array, found: Fields) -> None:
    """A ball that only touches has no multiplier, so the face is that of a slightly larger one."""
    fields = rounded({k: a for k, a in p.fields.items() if FIELDS[k].is_rounded})
    near = p.with_fields(p.fields | values.widened(fields))
    near = near.with_fields({k: _chosen(a, touches) for k, a in near.fields.items()})
    center = near.or_default("l2_center") + np.zeros_like(near.v)
    size = np.maximum(np.abs(center), _WIDENING * np.abs(near.v - center)).max(1, keepdims=True)
    near = near.replace(l2_radius=near.l2_radius + _WIDENING * np.maximum(size, near.l2_radius))
    answer = host.solve(near)
    own = _faces(near, answer["x"], answer["multipliers"])
    own |= {"l2_multiplier": np.inf, "l2_radius_normal": (answer["x"] - center) / near.l2_radius}
    found["l2_radius_normal"] = np.zeros_like(p.v)
    for name, array in own.items():
        found[name][touches] = array


def _chosen(array: Array, chosen: Array) -> Array:
    """The data of the chosen vectors, with one axis for the batch."""
    own = array.shape[chosen.ndim :]
    if array.size == math.prod(own):
        return array.reshape(1, *own)
    return np.broadcast_to(array, chosen.shape + own)[chosen]


class _Rows:
    """Lists one row of each vector: the first that binds, or else the first that is tight."""

    def __init__(self, p: Problem, x: Array, y: Array) -> None:
        lower, upper = (
            np.broadcast_to(b, y.shape).reshape(-1, y.shape[-1]) for b in (p.row_lower, p.row_upper)
        )
        A, x, y = host.matrix_for_each(p), x.reshape(-1, x.shape[-1]), y.reshape(lower.shape)
        sides = np.where(y > 0, 1, np.where((y < 0) | (lower == upper), -1, 0))
        found, sizes = row_values(A, x), 4 * np.finfo(x.dtype).eps * row_values(abs(A), np.abs(x))
        tight = np.where(found - lower <= sizes, 1, np.where(upper - found <= sizes, -1, 0))
        at = np.arange(len(x)), (2 * np.abs(sides) + np.abs(tight)).argmax(axis=1)
        normal = A[at] if A.ndim == 3 else A[at[1]]
        self.normal = normal.toarray() if checks.is_sparse(normal) else normal
        self._side = np.where(sides[at] == 0, tight[at], sides[at]) * (lower[at] != upper[at])
        self._several = np.count_nonzero(sides, axis=1) > 1
        members = [y[at], self._side, sides[at] != 0, tight[at] != 0, self._several]
        self.records = np.stack(members, axis=1, dtype=np.float64)
        self._A, self._y, self._sides, self._at = A, y.copy(), sides, at
        self._y[at] = 0

    def with_other_rows(self, v: Array, metric: Array | float) -> Array:
        """v, moved by the force of the rows that are not listed."""
        if not self._several.any():
            return v
        force = host.sum_of_rows(self._A, self._y).reshape(v.shape)
        return checks.rounded(v + force / metric, v.dtype)

    def located(self, faces: Array, binds: Array) -> tuple[Array, Array]:
        """Each row's side and multiplier, given the listed row's."""
        y = self._y[self._at] = faces["row_multiplier"]
        self._sides[self._at] = np.where(self._side, self._side, np.where(y > 0, 1, -1)) * binds
        return self._sides, self._y
