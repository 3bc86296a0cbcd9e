"""Subproblems on a polyhedron: estimate the multipliers by a QP, polish them, check the answer."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from disfom._base import checks
from disfom._base.checks import Array
from disfom._base.errors import InfeasibleError, SolverError
from disfom._sets import Parts
from disfom._subproblem.polyhedral import qp
from disfom._subproblem.polyhedral.emptiness import proven_gap
from disfom._subproblem.polyhedral.model import EPS, Model, largest, unit_rows
from disfom._subproblem.polyhedral.polish import Polished, polish

# Two errors of up to this share of the size of the data make up the promised 1e-7.
_ACCURACY = 5e-8
# A coordinate within this share of its rounding level from the center or a bound belongs there.
_SNAP = 256 * EPS
# A first estimate within this share of the data from the center may belong at the center.
_STILL = 1e-5
# An answer this many times larger than the rows' bounds could hide a gap in its own rounding.
_DWARFS = 1e3
# Each projection shrinks a miss by ten orders of magnitude or more; this spans float64.
_PROJECTIONS = 32


def solve(
    v: Array, parameter: Array, squared: bool, center: Array | None, parts: Parts
) -> tuple[Array, dict[str, Array], Array]:
    """The answer for each row of `v`, its records as the kernels give them, and its multipliers."""
    polyhedron = parts.polyhedron
    assert polyhedron is not None
    checks.finite(v, "v")
    if center is not None:
        checks.finite(center, "center")
    A, divisors = unit_rows(polyhedron.A)
    row_sizes = abs(A).sum(axis=1)
    if ((row_sizes == 0) & ((polyhedron.lower > 0) | (polyhedron.upper < 0))).any():
        raise InfeasibleError(
            "the feasible set is empty: constraint's A has a row of zeros whose bounds exclude 0"
        )

    def row(operand: Array | None, i: int, absent: float) -> Array:
        return np.full(v.shape[1], absent if operand is None else operand[i % len(operand)], float)

    def inside(x: Array) -> bool:
        return bool(polyhedron.contains(checks.rounded(x, v.dtype)))

    x, y = np.empty_like(v), np.empty((len(v), A.shape[0]))
    records = {"tau": np.empty(len(v)), "mu": np.zeros(len(v)), "iterations": np.empty(len(v), int)}
    for i in range(len(v)):
        value = float(parameter[i % len(parameter), 0])
        with np.errstate(all="ignore"):  # an overflow fails the checks, and is reported by them
            model = Model(
                v=row(v, i, 0),
                center=row(center, i, 0),
                lower=row(parts.lower, i, -math.inf),
                upper=row(parts.upper, i, math.inf),
                rho=value if squared else 0,
                radius=math.inf if squared else value,
                A=A,
                floor=polyhedron.lower / divisors,
                ceiling=polyhedron.upper / divisors,
                row_sizes=row_sizes,
                slack=parts.slack,
            )
            x[i], found = _solve_one(model, inside, polyhedron._row_slack(parts))
            y[i] = found.point.y / divisors
        records["tau"][i], records["iterations"][i] = found.point.tau, found.steps
    return x, records, y


def _solve_one(model: Model, inside: Callable[[Array], bool], slack: float) -> tuple[Array, Any]:
    x, found, status = _attempt(model, inside)
    bounds = np.concatenate([model.floor, model.ceiling])
    if x is None or largest(x) > _DWARFS * largest(bounds[np.isfinite(bounds)]):
        gap, size = proven_gap(model)
        if gap > slack * size:
            raise InfeasibleError(
                "the feasible set is empty: constraint's rows have no common point"
                + (" within radius of center" if model.radius < math.inf else "")
            )
        if x is None and gap > 0:  # the rows touch, give or take rounding
            margin = min(2 * gap, (gap + slack * size) / 2) * model.row_sizes
            widened = replace(model, floor=model.floor - margin, ceiling=model.ceiling + margin)
            x, found, status = _attempt(widened, inside)
    if x is None:
        raise SolverError(
            "the subproblem on constraint did not converge to the promised accuracy: the "
            f"polyhedron is too ill-conditioned or too badly scaled (PIQP's status: {status})"
        )
    return x, found


def _attempt(model: Model, inside: Callable[[Array], bool]) -> tuple[Array | None, Any, str]:
    """The checked answer or None, the polish that led to it, and PIQP's status."""
    status = "not run"
    try:
        found, status = _optimise(model)
        point = found.point
        scale = largest(model.v, model.center, point.x)
        # Rounding in v + Aᵀy moves the answer as a change in v would.
        noise = EPS * largest(abs(model.A).T @ np.abs(point.y))
        if found.converged and noise <= _ACCURACY * scale:
            x = _feasible_near(model, found, inside)
            if x is not None and largest(x - point.x) <= _ACCURACY * scale:
                return x, found, status
    except OverflowError:
        pass
    return None, None, status


def _optimise(model: Model) -> tuple[Polished, str]:
    scale = largest(model.v, model.center)
    found = polish(model, np.zeros(model.floor.size), scale, max_steps=0)
    if not found.point.defect.any():
        return found, "not run"
    start = qp.estimate(model, found.point.x)
    scale = max(scale, largest(found.point.defect))
    found = _polish_from(model, start.y, scale)
    return found._replace(steps=start.iterations + found.steps), start.status


def _polish_from(model: Model, y: Array, scale: float) -> Polished:
    first = polish(model, y, scale, max_steps=0)
    if not model.rho or largest(first.point.x - model.center) > _STILL * scale:
        return polish(model, y, scale)
    # Next to the center, a Newton step with a penalty frees only one more coordinate. But the
    # answer is no farther from the center, in ℓ1, than the projection, which has no such trouble.
    projected = polish(replace(model, rho=0), y, scale)
    move = np.abs(projected.point.x - model.center) if projected.converged else np.full(1, math.inf)
    if move.max() <= _SNAP * projected.level:
        return projected
    found = polish(model, y, scale)
    return projected if not found.converged and 2 * move.sum() <= _ACCURACY * scale else found


def _feasible_near(model: Model, found: Polished, inside: Callable[[Array], bool]) -> Array | None:
    """The answer carries rounding of the size of v, and the set may be far smaller than that."""
    for _ in range(_PROJECTIONS):
        x = found.point.x
        for candidate in _tidied(model, x, found.level):
            if inside(candidate):
                return candidate
        nearest = replace(model, v=x, rho=0)
        resting = (x == model.center) | (x == model.lower) | (x == model.upper)
        pinned = replace(
            nearest,
            lower=np.where(resting, x, model.lower),
            upper=np.where(resting, x, model.upper),
        )
        found = _optimise(pinned)[0]
        if not found.converged:
            found = _optimise(nearest)[0]
        if not found.converged:
            break
    return None


def _tidied(model: Model, x: Array, level: float) -> Iterator[Array]:
    """`x` with what is within rounding of the center or a bound put there; then `x` itself; then
    the origin if `x` is mere rounding, since no slack is relative to 0."""
    anchor, _ = model.anchor()
    snapped = np.where(np.abs(x - anchor) <= _SNAP * level, anchor, x)
    for bound in (model.lower, model.upper):
        snapped = np.where(
            (np.abs(x - bound) <= _SNAP * level) & (snapped != anchor), bound, snapped
        )
    if np.abs(snapped - model.center).sum() <= max(
        model.radius * (1 + 16 * EPS), np.abs(x - model.center).sum()
    ):
        yield snapped
    yield x
    if largest(x) <= _SNAP * largest(model.v, model.center):
        yield np.clip(0, model.lower, model.upper)
