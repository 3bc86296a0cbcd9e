"""Subproblems that no kernel covers: Newton's method on the dual, with a kernel inside."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from disfom._base import checks
from disfom._base.checks import Array
from disfom._base.errors import SolverError
from disfom._base.layout import Layout
from disfom._sets import Intersection, Parts
from disfom._subproblem.penalties import Penalty
from disfom._subproblem.polyhedral.answer import Membership, solve_one
from disfom._subproblem.polyhedral.model import Model
from disfom._subproblem.polyhedral.rows import rows_of


def solve(
    layout: Layout,
    v: Array,
    penalty: Penalty,
    parameter: Any,
    center: Array | None,
    weights: Array | None,
    parts: Parts,
    out: Array,
    workers: int,
) -> tuple[Array, Array, Array, Array]:
    """Writes the answer for each row of `v`, and returns its records as the kernels do."""
    v = checks.finite(v.reshape(layout.rows, layout.length), "v")
    polyhedron, simplex = parts.polyhedron, parts.total is not None
    rows = rows_of(polyhedron, simplex, layout.length)
    bounds: Any = ([], []) if polyhedron is None else (polyhedron.lower, polyhedron.upper)
    slack = parts.slack if polyhedron is None else polyhedron._slack(parts.slack)
    answers = out.reshape(v.shape)
    tau, mu, steps = np.empty(len(v)), np.empty(len(v)), np.empty(len(v), np.int64)
    y = np.empty((len(v), rows.divisors.size))

    def vector(operand: Any) -> Any:
        return None if operand is None else np.full((1, layout.length), operand, np.float64)[0]

    def solve_row(i: int) -> None:
        own = Parts(*(_row(part, i) for part in parts))
        total = np.ravel(own.total) if simplex else np.empty(0)
        floor, ceiling = (np.append(bound, total) / rows.divisors for bound in bounds)
        lower, upper = own.bounds()
        model = Model(
            v=vector(v[i]),
            penalty=penalty,
            parameter=np.asarray(_row(parameter, i)).item(),
            center=vector(_row(center, i)),
            weights=vector(_row(weights, i)),
            lower=vector(lower),
            upper=vector(upper),
            ball_center=vector(own.ball_center),
            ball_weights=vector(own.ball_weights),
            ball_radius=None if own.radius is None else np.asarray(own.radius).item(),
            slack=parts.slack,
            rows=rows,
            floor=floor,
            ceiling=ceiling,
        )
        inside = Membership(
            lambda x: Intersection._holds(checks.rounded(x, v.dtype)[None], own, None)[0], slack
        )
        try:
            x, found = solve_one(model, inside)
        except (ValueError, SolverError) as error:
            if len(v) > 1:
                error.args = (f"{error}, in vector {i} of the batch",)
            raise
        answers[i], y[i] = x, found.point.y / rows.divisors
        _, tau[i], mu[i] = found.point.relaxed
        steps[i] = found.steps

    def quietly(i: int) -> None:
        with np.errstate(all="ignore"):  # an overflow fails the checks, and is reported by them
            solve_row(i)

    if min(workers, len(v)) > 1:
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(quietly, range(len(v))))
    else:
        for i in range(len(v)):
            quietly(i)
    return tau, mu, steps, y


def _row(operand: Any, i: int) -> Any:
    """Row i of what the layout has arranged, still a matrix."""
    return operand[i % len(operand)][None] if getattr(operand, "ndim", 0) else operand
