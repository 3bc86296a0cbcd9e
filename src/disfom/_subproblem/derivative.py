"""The operators' derivatives in closed form, for torch and JAX alike.

On the piece that x lies on, the free coordinates F satisfy x − v + τs + Bᵀλ = 0. B holds the rows
that bind, and a binding ball's signs. The coordinates K at the center follow it, and the others
rest. Let G = (B_F·B_Fᵀ)^(+½)·B and Q = G_F, whose rows are orthonormal. Then

    u = dv on F and dc on K,    dx⁰ = u − QᵀGu,    p = s_F − QᵀQs,    dx = dx⁰ − p·dτ,

and the penalty's own condition gives dτ from dN = sᵀ(dx − dc), the change in its norm.
`linearise` finds the constants with NumPy. `pull_back` is the transpose of that map, written in the
framework's own operations, so that the framework can differentiate it again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from disfom._base import checks
from disfom._base.checks import Array
from disfom._base.errors import InfeasibleError
from disfom._base.layout import Layout
from disfom._sets import ConvexSet, L1Ball, Parts, Polyhedron, Simplex, parts_of
from disfom._subproblem.face import face_of
from disfom._subproblem.penalties import NONE, RADIUS, SQUARED, Penalty
from disfom._subproblem.solve import solve

# A direction is taken as dependent on others if this share of it is left.
_DEPENDENT = 1e-10


@dataclass(frozen=True)
class Operator:
    """What is constant in a layer's call. The axes count from the end, so a batch may be added."""

    penalty: Penalty
    constraint: ConvexSet | None
    axes: tuple[int, ...]
    empty_rows: bool = False  # a vector that is all −inf gives zeros

    @property
    def is_onto_simplex(self) -> bool:
        return self.penalty is NONE and isinstance(self.constraint, Simplex)

    def kept_shape(self, shape: Any) -> tuple[int, ...]:
        """The batch's shape, with a 1 for each axis of the vector."""
        return tuple(1 if a - len(shape) in self.axes else n for a, n in enumerate(shape))

    def batch_shape(self, shape: Any) -> tuple[int, ...]:
        return tuple(n for a, n in enumerate(shape) if a - len(shape) not in self.axes)

    def multipliers(self) -> int:
        """How many there are: those of the two norms, and then those of the rows."""
        members = () if self.constraint is None else self.constraint._members()
        rows = sum(m.A.shape[0] for m in members if isinstance(m, Polyhedron))
        return 2 + rows + sum(isinstance(m, Simplex) for m in members)

    def directions(self, shape: Any) -> int:
        """The most rows that G can have."""
        members = () if self.constraint is None else self.constraint._members()
        balls = sum(isinstance(m, L1Ball) for m in members)
        length = 1
        for axis in self.axes:
            length *= shape[axis]
        return min(self.multipliers() - 2 + balls, length)


def from_the_end(axis: Any, ndim: int, name: str) -> tuple[int, ...]:
    axes = range(ndim) if axis is None else axis if isinstance(axis, tuple | list) else (axis,)
    for a in axes:
        if not isinstance(a, int | np.integer):
            raise TypeError(f"{name} must be None, an int or a tuple of ints, but is {axis!r}")
        if not -ndim <= a < ndim:
            raise ValueError(f"{name} {a} is out of bounds for {ndim} dimensions")
    distinct = sorted({int(a) % ndim - ndim for a in axes})
    if len(distinct) < len(axes):
        raise ValueError(f"{name} names an axis twice: {axis!r}")
    return tuple(distinct)


def forward(
    op: Operator,
    v: Array,
    parameter: Array,
    center: Array | None,
    weights: Array | None,
    workers: int,
) -> tuple[Array, Array]:
    """The answer, and on a further axis which multipliers are not zero.

    `parameter` has the kept shape. A vector that holds NaN, or an infinity that is no mask, gives
    NaN in that vector alone.
    """
    kept = op.kept_shape(v.shape)
    amounts = parameter.reshape(op.batch_shape(v.shape))

    def answer(v: Array, amounts: Array, center: Array | None, constraint: Any) -> Any:
        return solve(
            v,
            op.penalty,
            amounts,
            center,
            weights,
            constraint,
            op.axes,
            None,
            "auto",
            None,
            workers,
            True,
        )

    try:
        x, info = answer(v, amounts, center, op.constraint)
    except ValueError as error:
        masked = np.isneginf(v) & _takes_masks(op, v)
        flawed = ~(np.isfinite(v) | masked) | ~np.isfinite(0 if center is None else center)
        spoilt: Any = flawed.any(axis=op.axes, keepdims=True)
        empty = masked.all(axis=op.axes) & op.empty_rows
        if not (spoilt.any() or (empty.any() and isinstance(error, InfeasibleError))):
            raise
        x, info = answer(
            np.where(spoilt, 0, v) if spoilt.any() else v,
            np.where(spoilt.reshape(amounts.shape) & (op.penalty is RADIUS), np.inf, amounts),
            None if center is None else np.where(spoilt, 0, center),
            Simplex(~empty) if op.empty_rows else op.constraint,
        )
        np.copyto(x, np.nan, where=spoilt)
    norms = np.stack([info.tau, info.mu], axis=-1)
    multipliers = norms if info.y is None else np.concatenate([norms, info.y], axis=-1)
    return np.require(x, requirements="C"), (multipliers != 0).reshape(*kept, op.multipliers())


def _takes_masks(op: Operator, v: Array) -> bool:
    parts = parts_of(op.constraint, v.dtype, Layout(v.shape, op.axes))
    alone = parts.polyhedron is None and parts.radius is None
    return op.penalty is NONE and parts.total is not None and alone


class Linearisation(NamedTuple):
    """Each has the shape of x, unless it says otherwise."""

    free: Any  # F
    centered: Any  # K
    signs: Any  # s
    tilt: Any  # p; 0 under a radius that does not bind
    basis: Any  # the rows of G, on a further axis
    health: Any  # of the kept shape: 1, or NaN for a vector that is NaN


def linearise(
    op: Operator, x: Array, binds: Array, center: Array | None, weights: Array | None
) -> Linearisation:
    layout = Layout(x.shape, op.axes)
    parts = parts_of(op.constraint, x.dtype, layout)
    rows, binds = layout.as_rows(x), binds.reshape(layout.rows, op.multipliers())
    center, weights = (
        None if a is None else layout.as_rows(np.broadcast_to(a, x.shape))
        for a in (center, weights)
    )
    spoilt = np.isnan(rows).any(axis=1, keepdims=True)
    rows = np.where(spoilt, 0, rows)
    face = face_of(rows, center, weights, parts, binds[:, :1], binds[:, 1:2])
    lower, upper = parts.bounds()

    count = op.directions(x.shape)
    basis = np.zeros((layout.rows, layout.length, count))
    if count == 1 and parts.polyhedron is None:
        normal = (
            np.ones(rows.shape) if face.ball_signs is None else face.ball_signs.astype(np.float64)
        )
        length = np.sqrt(np.square(normal * face.free).sum(axis=1, keepdims=True))
        np.divide(normal, length, out=basis[..., 0], where=length > 0)
    elif count:
        for i in range(layout.rows):
            ball = None if face.ball_signs is None else face.ball_signs[i]
            found = _whitened(_normals(parts, binds[i, 2:], ball, layout.length), face.free[i])
            basis[i, :, : len(found)] = found.T

    tilt = free_signs = (face.signs * face.free).astype(np.float64)
    if count and op.penalty is not NONE:
        tilt = free_signs - face.free * np.einsum(
            "rdk,rk->rd", basis, np.einsum("rd,rdk->rk", free_signs, basis)
        )
        tilt *= np.square(tilt).sum(axis=1, keepdims=True) > _DEPENDENT**2 * np.square(
            free_signs
        ).sum(axis=1, keepdims=True)
    if op.penalty is RADIUS:
        tilt = tilt * binds[:, :1]

    def shaped(array: Array) -> Array:
        return np.require(
            layout.from_rows(array if array.dtype == bool else checks.rounded(array, x.dtype)),
            requirements="C",
        )

    stacked = np.empty((*x.shape, count), x.dtype)
    for k in range(count):
        stacked[..., k] = layout.from_rows(basis[..., k])
    return Linearisation(
        shaped(face.free | spoilt),
        shaped(face.centered & (lower < rows) & (rows < upper)),
        shaped(face.signs),
        shaped(tilt),
        stacked,
        np.where(spoilt, np.nan, 1).astype(x.dtype).reshape(op.kept_shape(x.shape)),
    )


def _normals(parts: Parts, binds: Array, ball_signs: Array | None, length: int) -> Array:
    """B for one vector."""
    normals = [np.ones((int(parts.total is not None), length))]
    if ball_signs is not None:
        normals.append(ball_signs[None])
    if (rows := parts.polyhedron) is not None:
        active = rows.A[np.flatnonzero(binds[: rows.lower.size] | (rows.lower == rows.upper))]
        normals.append(active.toarray() if checks.is_sparse(active) else active)
    return np.vstack(normals)


def _whitened(normals: Array, free: Array) -> Array:
    """G from B."""
    sizes = np.abs(normals[:, free]).max(axis=1, initial=0)
    normals = np.asarray(normals[sizes > 0] / sizes[sizes > 0, None])
    if not normals.size:
        return normals
    left, values, _ = np.linalg.svd(normals[:, free], full_matrices=False)
    kept = values > _DEPENDENT * values[0]
    whitened: Array = (left[:, kept] / values[kept]).T @ normals
    return whitened


def pull_back(
    op: Operator,
    where: Callable[..., Any],
    g: Any,
    x: Any,
    parameter: Any,
    center: Any,
    at: Linearisation,
) -> tuple[Any, Any, Any]:
    """From the cotangent g of x to those of v, the parameter and the center."""

    def total(array: Any, shift: int = 0) -> Any:
        return (
            array.sum(axis=tuple(a - shift for a in op.axes), keepdims=True) if op.axes else array
        )

    # Only these entries of g count. The others may be infinite, as after the log of a zero.
    g = where(at.free | at.centered, g, 0) * at.health
    of_parameter = of_norm = None
    if op.penalty is not NONE:
        of_parameter = of_tau = -total(at.tilt * where(at.free, g, 0))
        stiffness = total(at.tilt * at.tilt)
        if op.penalty is SQUARED:
            share = of_tau / (1 + parameter * stiffness)
            of_parameter = share * total(at.signs * (x if center is None else x - center))
            of_norm = share * parameter
        elif op.penalty is RADIUS:
            of_norm = of_tau / where(stiffness > 0, stiffness, 1)
            of_parameter = -of_norm
    if of_norm is not None:
        g = g + of_norm * at.signs
    if at.basis.shape[-1]:
        g = g - (at.basis * total(at.basis * where(at.free, g, 0)[..., None], 1)).sum(axis=-1)
    of_center = None
    if center is not None:
        of_center = where(at.centered, g, 0) - (0 if of_norm is None else of_norm * at.signs)
    return where(at.free, g, 0), of_parameter, of_center
