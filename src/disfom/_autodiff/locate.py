"""Finds the face on which an answer from the host is differentiated.

At a corner several faces meet. We choose one that is the only face for some data nearby, so its
derivative is a limit of true ones. That takes two rules.

- Bounds and centers that coincide count as slightly apart, in the order lower, center, the ball's
  center, upper. The force on a coordinate then says which of them it follows.
- If the binding constraints are dependent on the free coordinates, their multipliers have a range.
  We move them to an end of it, where a coordinate becomes free or an inequality stops binding.
  This is the crossover of linear programming (Megiddo, 1991).
"""

from dataclasses import dataclass

import numpy as np

from disfom._autodiff import host, ragged
from disfom._checks import checks
from disfom._checks.types import Array, Matrix
from disfom._problem import values
from disfom._problem.fields import FIELDS
from disfom._problem.record import WITH_L1_NORM, Fields, Problem, fields_of, require
from disfom._sets.rows import row_values

# A coordinate's position. At an even one it follows that field, and at an odd one it is free.
LOWER, BELOW, CENTER, BETWEEN, BALL_CENTER, ABOVE, UPPER = range(7)
PINS = {"lower": LOWER, "center": CENTER, "ball_center": BALL_CENTER, "upper": UPPER}

_ACCEPTED = WITH_L1_NORM | fields_of("Box", "Simplex", "L1Ball", "L2Ball", "Polyhedron")
# For each ℓ1 norm: its center, its weights, and the position of a coordinate at that center.
_NORMS = {
    "parameter": ("center", "weights", CENTER),
    "ball_radius": ("ball_center", "ball_weights", BALL_CENTER),
}
# A Euclidean ball that only touches the other sets is widened by this share of the data. That is
# the root of float64's eps, which balances the rounding of the direction against its error.
_WIDENING = 2.0**-26


def results_of_locate(p: Problem) -> host.Results:
    """`binds` is 0 for a constraint that does not bind, and for a row 1 at its lower bound and −1
    at its upper one. Each normal is named after its constraint's slot. `dual` has the rows'
    multipliers, with the sign that `face.project` gives them, and times the shrinkage."""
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


@dataclass
class _Constraint:
    """Its part of the force on x is −multiplier·normal. Each array has a row for each vector."""

    multiplier: Array
    binds: Array
    # The normal where a coordinate is below both centers, between them, and above both.
    normals: tuple[Array, Array, Array]
    # The sign that the multiplier must keep, which is 0 for an equality.
    side: Array | int = 1
    # False if the operator fixes the multiplier.
    is_variable: bool = True


def locate(p: Problem, answer: Fields) -> Fields:
    """The arrays that `results_of_locate` lists, given those of `host.solve`."""
    results, x, multipliers = results_of_locate(p), answer["x"], answer["multipliers"]
    if p.labels is not None:
        return ragged.by_length(locate, p, answer, results)
    require(p.fields, _ACCEPTED, "a layer's derivative")
    if x.size == 0:
        return {name: np.zeros(shape, kind or x.dtype) for name, (shape, kind) in results.items()}
    with np.errstate(all="ignore"):
        flat = _flattened(p, x)
        multipliers = multipliers.reshape(len(flat.v), -1)
        if p.l2_radius is None:
            found = _Face(flat, x.reshape(flat.v.shape), multipliers).arrays()
        else:
            found = _with_l2_ball(flat, x.reshape(flat.v.shape), multipliers)
        return {k: found[k].astype(kind or x.dtype).reshape(s) for k, (s, kind) in results.items()}


def _flattened(p: Problem, x: Array) -> Problem:
    """The problem with one axis for the batch, and rounded as the solver saw it."""
    fields = {}
    for name, array in p.fields.items():
        field = FIELDS[name]
        own = array.shape[-field.own_axes :]
        if array.size != np.prod(own):
            array = np.broadcast_to(array, x.shape[:-1] + own)
        array = array.reshape(-1, *own) if array.size else np.empty((1, *own), array.dtype)
        fields[name] = checks.rounded(array, x.dtype) if field.is_rounded else array
    return p.with_fields(fields)


def _with_l2_ball(p: Problem, x: Array, multipliers: Array) -> Fields:
    """A ball that only touches has no multiplier, so the face is that of a slightly larger one."""
    slot = host.slots(p)["l2_radius"]
    found = _Face(p, x, multipliers).arrays()
    touching = np.flatnonzero(multipliers[:, slot] == np.inf)
    if touching.size:
        near = p.vectors(touching)
        near = near.with_fields(values.widened(near.fields))
        center = near.or_default("l2_center") + np.zeros_like(near.v)
        size = np.maximum(np.abs(center), _WIDENING * np.abs(near.v - center)).max(1, keepdims=True)
        near = near.replace(l2_radius=near.l2_radius + _WIDENING * np.maximum(size, near.l2_radius))
        answer = host.solve(near)
        for name, array in _Face(near, answer["x"], answer["multipliers"]).arrays().items():
            found[name] = np.array(np.broadcast_to(found[name], (len(x), array.shape[1])))
            found[name][touching] = array
        found["l2_multiplier"][touching] = np.inf
    return found


def _rows_of(A: Matrix, vectors: Array, rows: Array) -> Array:
    """The given row of each given vector's matrix."""
    if A.ndim == 2:
        return np.asarray(A[rows].toarray() if checks.is_sparse(A) else A[rows])
    return np.asarray(A[vectors, rows])


class _Face:
    """The positions and the binding constraints of a matrix of answers."""

    def __init__(self, p: Problem, x: Array, multipliers: Array) -> None:
        self._p, self._x, self._slots = p, x, host.slots(p)
        self._multipliers = multipliers
        self._rounding = 4 * np.finfo(x.dtype).eps
        floor = -np.inf if p.total is None else 0.0
        self._at_lower = x <= (floor if p.lower is None else np.maximum(p.lower, floor))
        self._at_upper = x >= p.or_default("upper")
        # What pulls on x, apart from the constraints that are listed.
        self._pull = p.or_default("metric") * (p.v - x)
        # The vectors with several binding rows, whose multipliers are left as they are.
        self._fixed = np.zeros(len(x), bool)
        self._constraints: dict[str, _Constraint] = {}
        self._tight: dict[str, Array] = {}
        for name in self._slots.keys() & _NORMS.keys():
            self._add_norm(name)
        if p.l2_radius is not None:
            self._add_l2_ball()
        if p.total is not None:
            ones = np.full((1, 1), -1, x.dtype)
            self._add("total", np.ones((len(x), 1), bool), (ones, ones, ones), side=0)
        if p.row_lower is not None and p.row_lower.shape[-1]:
            self._add_rows()
        self._released = np.zeros(x.shape, np.int8)
        self._position = self._positions()
        self._bind_at_vertices()
        self._cross_over()

    def arrays(self) -> Fields:
        binds, multipliers = np.zeros(self._multipliers.shape, np.int8), self._multipliers.copy()
        found = {"position": self._position, "binds": binds}
        for name, c in self._constraints.items():
            if name == "rows":
                binds[:, self._slots[name]] = self._row_sides
                side = np.where(c.side == 0, np.where(c.multiplier > 0, 1, -1), c.side) * c.binds
                place = self._slots[name].start + self._row
                binds[np.arange(len(binds)), place] = side[:, 0]
                multipliers[np.arange(len(binds)), place] = c.multiplier[:, 0]
            else:
                binds[:, self._slots[name]] = c.binds
                multipliers[:, self._slots[name]] = c.multiplier
        for name in self._slots.keys() & _NORMS.keys():
            pinned = self._position == _NORMS[name][2]
            found[f"{name}_normal"] = np.where(pinned, 0, self._normal(name))
        if self._p.A is not None:
            found["dual"] = np.zeros_like(multipliers)
            found["dual"][:, self._slots["rows"]] = -multipliers[:, self._slots["rows"]]
        if self._p.l2_radius is not None:
            found["l2_radius_normal"] = self._normal("l2_radius") / self._p.l2_radius
            found["l2_multiplier"] = multipliers[:, self._slots["l2_radius"]]
            if "dual" in found:
                found["dual"] /= 1 + found["l2_multiplier"]
        return found

    def _add(
        self, name: str, binds: Array, normals: tuple[Array, Array, Array], side: Array | int = 1
    ) -> _Constraint:
        multiplier = self._multipliers[:, self._slots[name]].copy()
        self._constraints[name] = _Constraint(multiplier, binds, normals, side)
        return self._constraints[name]

    def _add_norm(self, name: str) -> None:
        p, x, (center_name, weights_name, position) = self._p, self._x, _NORMS[name]
        center = p.or_default(center_name)
        weights = np.asarray(p.or_default(weights_name), x.dtype)
        down, up = np.where(x > center, weights, -weights), np.where(x < center, -weights, weights)
        normals = (down, up if position == CENTER else down, up)
        c = self._add(name, self._multipliers[:, self._slots[name]] > 0, normals)
        c.is_variable = name != "parameter" or p.operator.is_limit
        if c.is_variable:
            self._note_if_tight(name, (up * (x - center)).sum(1, keepdims=True), p.fields[name])

    def _add_l2_ball(self) -> None:
        away, radius = self._x - self._p.or_default("l2_center"), self._p.l2_radius
        self._add("l2_radius", self._multipliers[:, self._slots["l2_radius"]] > 0, (away,) * 3)
        self._note_if_tight("l2_radius", np.square(away / radius).sum(1, keepdims=True), 1.0)

    def _add_rows(self) -> None:
        """Lists one row of each vector: the first that binds, or else the first that is tight."""
        p, x, A = self._p, self._x, host.matrix_of(self._p)
        y, vectors = self._multipliers[:, self._slots["rows"]], np.arange(len(x))
        lower, upper = (np.broadcast_to(b, y.shape) for b in (p.row_lower, p.row_upper))
        self._row_sides = np.where(y > 0, 1, np.where((y < 0) | (lower == upper), -1, 0))
        found, sizes = row_values(A, x), self._rounding * row_values(abs(A), np.abs(x))
        tight = np.where(found - lower <= sizes, 1, np.where(upper - found <= sizes, -1, 0))
        self._row = (2 * np.abs(self._row_sides) + np.abs(tight)).argmax(axis=1)
        self._fixed = np.count_nonzero(self._row_sides, axis=1) > 1

        def own(array: Array) -> Array:
            return np.take_along_axis(array, self._row[:, None], 1)

        normal = -_rows_of(A, vectors, self._row)
        if self._fixed.any():
            self._pull = self._pull + (host.sum_of_rows(A, y) + own(y) * normal)
        side = np.where(own(self._row_sides) == 0, own(tight), own(self._row_sides))
        side = np.where(own(lower) == own(upper), 0, side)
        binds = own(self._row_sides) != 0
        self._constraints["rows"] = _Constraint(own(y), binds, (normal,) * 3, side)
        self._tight["rows"] = own(tight) != 0

    def _note_if_tight(self, name: str, value: Array, limit: Array | float) -> None:
        self._tight[name] = value >= limit * (1 - self._rounding)

    def _force(self, free_position: int, chosen: Array | slice = slice(None)) -> Array:
        """What is left of the pull on each coordinate, if it were free at that position."""
        force: Array = self._pull[chosen]
        for c in self._constraints.values():
            force = force - c.multiplier[chosen] * _of(c.normals[free_position // 2], chosen)
        return force

    def _positions(self) -> Array:
        """A coordinate passes from one stop to the next if the force between the two is upward."""
        stops = {LOWER: self._at_lower}
        for name, (center, weights, position) in _NORMS.items():
            if name in self._constraints:
                held = self._constraints[name].binds & (self._p.or_default(weights) > 0)
                stops[position] = held & (self._x == self._p.or_default(center))
        found = np.full(self._x.shape, ABOVE, np.int8)
        for position, here in (stops | {UPPER: self._at_upper}).items():
            if position != LOWER and (contested := here & (found != ABOVE)).any():
                here = here & ~(contested & ~(self._force(position - 1) > 0))
            np.copyto(found, position, where=here)
        np.copyto(found, self._released, where=self._released > 0)
        return found

    def _normal(self, name: str, chosen: Array | slice = slice(None)) -> Array:
        below, _, above = (_of(n, chosen) for n in self._constraints[name].normals)
        if name not in _NORMS:
            return above
        return np.where(self._position[chosen] > _NORMS[name][2], above, below)

    def _bind_at_vertices(self) -> None:
        """A constraint that holds with equality and has no free coordinate counts as binding, even
        if its multiplier is 0. Its value then follows its bound."""
        for name in self._slots:
            if name not in self._tight:
                continue
            c, before = self._constraints[name], self._position
            candidates = self._tight[name] & ~c.binds & ~self._fixed[:, None]
            if candidates.any():
                c.binds = c.binds | candidates
                self._position = self._positions()
                has_free = ((self._position % 2 == 1) & (self._normal(name) != 0)).any(axis=1)
                undone = candidates & has_free[:, None]
                c.binds = c.binds & ~undone
                self._position = np.where(undone, before, self._position)

    def _cross_over(self) -> None:
        names = [
            k for k in self._slots if k in self._constraints and self._constraints[k].is_variable
        ]
        # An equality that repeats the others everywhere is left out of further tests.
        repeated = np.zeros((len(self._x), len(names)), bool)
        chosen = np.flatnonzero(~self._fixed & ~np.isnan(self._x[:, 0]))
        for _ in names:
            tested = np.concatenate([self._constraints[k].binds for k in names], 1) & ~repeated
            chosen = chosen[tested[chosen].any(axis=1)]
            dependent, direction = self._dependence(names, chosen, tested[chosen])
            chosen, direction = chosen[dependent], direction[dependent]
            if not chosen.size:
                return
            stuck = self._move_multipliers(names, chosen, direction)
            repeated[chosen[stuck], np.abs(direction[stuck]).argmax(axis=1)] = True
            self._position = self._positions()

    def _dependence(self, names: list[str], chosen: Array, tested: Array) -> tuple[Array, Array]:
        """Which vectors have a sum of normals that is 0 where x is free, and that sum's weights."""
        free = self._position[chosen] % 2 == 1
        normals = np.stack([np.where(free, self._normal(k, chosen), 0) for k in names], axis=1)
        sizes = np.abs(normals).max(axis=2, initial=0).astype(np.float64)
        if len(names) == 1:
            return sizes[:, 0] == 0, np.ones_like(sizes)
        sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, 1)
        scaled = np.nan_to_num(normals * (tested / sizes)[:, :, None])
        gram = scaled @ scaled.transpose(0, 2, 1) + np.eye(len(names)) * ~tested[:, :, None]
        eigenvalues, eigenvectors = np.linalg.eigh(gram)
        noise = max(self._rounding**2, len(names) * np.finfo(np.float64).eps)
        weights = eigenvectors[:, :, 0]
        weights = np.where(np.square(weights) > noise, weights, 0) / sizes
        return eigenvalues[:, 0] <= noise * np.maximum(eigenvalues[:, -1], 1), weights

    def _move_multipliers(self, names: list[str], chosen: Array, direction: Array) -> Array:
        """Moves them along ±`direction` to an end of their range, and says where there is none.

        An end that frees a coordinate is preferred, since every constraint then keeps binding.
        """
        constraints, (n, d) = [self._constraints[k] for k in names], self._x[chosen].shape
        pinned, stages = self._position[chosen] % 2 == 0, (BELOW, BETWEEN, ABOVE)
        # Each event has the step at which it happens, and the sign of the steps that run into it.
        steps, signs = np.empty((2, n, len(names) + 3 * d))
        for k, c in enumerate(constraints):
            steps[:, k] = -c.multiplier[chosen, 0] / direction[:, k]
            signs[:, k] = -np.sign(direction[:, k]) * _of(np.atleast_2d(c.side), chosen)[:, 0]
        possible = signs != 0
        for j, position in enumerate(stages):
            terms = [
                direction[:, [k]] * _of(c.normals[j], chosen) for k, c in enumerate(constraints)
            ]
            rate, events = sum(terms), slice(len(names) + j * d, len(names) + (j + 1) * d)
            steps[:, events] = self._force(position, chosen) / rate
            cancels = np.abs(rate) <= np.sqrt(self._rounding) * sum(map(np.abs, terms))
            possible[:, events] = pinned & ~cancels
            has_room = {BELOW: 1 * ~self._at_lower, ABOVE: -1 * ~self._at_upper}.get(position)
            signs[:, events] = 0 if has_room is None else np.sign(rate) * has_room[chosen]
        possible &= np.isfinite(steps)

        # With no end, a coordinate leaves a stop for another that coincides with it.
        rows, distances = np.arange(n), np.where(possible, np.abs(steps), np.inf)
        event, rank = distances.argmin(axis=1), np.zeros(n)
        for sign in (1, -1):
            reach = np.where(possible & (signs == sign), np.maximum(sign * steps, 0), np.inf)
            first = reach.argmin(axis=1)
            own = np.where(reach[rows, first] < np.inf, 1 + (first >= len(names)), 0)
            better = (own > rank) | ((own == rank) & (reach[rows, first] < distances[rows, event]))
            event, rank = np.where(better, first, event), np.maximum(own, rank)

        moves: Array = possible[rows, event]
        for k, c in enumerate(constraints):
            c.multiplier[chosen[moves], 0] += (steps[rows, event] * direction[:, k])[moves]
            dropped = chosen[moves & (event == k)]
            c.multiplier[dropped], c.binds[dropped] = 0, False
        frees = moves & (event >= len(names))
        stage, coordinate = np.divmod(event[frees] - len(names), d)
        self._released[chosen[frees], coordinate] = np.take(stages, stage)
        return ~moves


def _of(array: Array, chosen: Array | slice) -> Array:
    """The rows of the chosen vectors, of a matrix that may have one row for all."""
    return array if len(array) == 1 else array[chosen]
