"""Checks a subproblem's arguments once, shapes the batch, and chooses a solver."""

import warnings
from typing import Any

import numpy as np

from disfom import _prox
from disfom._base import checks
from disfom._base.checks import Array, Axis
from disfom._base.errors import ConvergenceWarning
from disfom._base.layout import Layout
from disfom._sets import Parts, as_set, parts_of
from disfom._sets.parts import widened
from disfom._subproblem.info import Info
from disfom._subproblem.options import solver_options, thread_count
from disfom._subproblem.penalties import NONE, Penalty


@_prox.in_default_mode
def solve(
    v: Any,
    penalty: Penalty,
    parameter: Any,
    center: Any,
    weights: Any,
    constraint: Any,
    axis: Axis,
    out: Any,
    method: str,
    options: Any,
    workers: int,
    return_info: bool,
) -> Any:
    """The one path of every operator. The kernels check the values of v, center and weights."""
    v = checks.working_array(v, "v")
    layout = Layout(v.shape, axis)
    parameter = checks.amounts(parameter, penalty.parameter, penalty.most)
    center = None if center is None else checks.real_array(center, "center")
    weights = None if weights is None else checks.real_array(weights, "weights")
    parts = parts_of(as_set(constraint), v.dtype, layout)
    options = solver_options(method, options, penalty, weights, parts)
    workers = thread_count(workers)
    x = layout.workspace(out, v, options is None, center, weights, parameter)

    v = layout.ordered(v)
    parameter = layout.parameter(parameter, penalty.parameter)
    if center is not None:
        center = layout.operand(checks.rounded(center, v.dtype), "center")
    if weights is not None:
        weights = layout.operand(checks.rounded(weights, v.dtype), "weights")

    if options is not None:
        records = _by_method(layout, v, penalty, parameter, center, parts, x, workers, options)
    elif _has_kernel(penalty, parts):
        records, _ = _prox.solve(
            layout,
            v,
            penalty.code,
            parameter,
            center,
            weights,
            parts,
            x,
            workers,
            return_info,
            None,
        )
    else:
        from disfom._subproblem import polyhedral  # loads SciPy

        records = polyhedral.solve(
            layout, v, penalty, parameter, center, weights, parts, x, workers
        )

    x = layout.deliver(x, out)
    if not return_info:
        return x
    tau, mu, iterations, y = map(layout.per_vector, records)
    y = None if parts.polyhedron is None and parts.total is None else y
    return x, Info(tau=tau, mu=mu, iterations=iterations, y=y)


def _has_kernel(penalty: Penalty, parts: Parts) -> bool:
    """Beside a box, the kernels take a ball or a simplex, or one row in a projection."""
    if parts.polyhedron is None:
        return parts.radius is None or parts.total is None
    alone = parts.radius is None and parts.total is None
    return alone and penalty is NONE and parts.polyhedron.A.shape[0] == 1


def _by_method(
    layout: Layout,
    v: Array,
    penalty: Penalty,
    parameter: Any,
    center: Array | None,
    parts: Parts,
    x: Array,
    workers: int,
    options: dict[str, Any],
) -> Any:
    """One of the paper's own solvers. Bisection and ADMM work in float64."""
    answer = x
    if options["method"] != "sort" and v.dtype != np.float64:
        v, center, parts = v.astype(np.float64), widened(center), parts.in_float64()
        answer = np.empty_like(v)
    records, converged = _prox.solve(
        layout, v, penalty.code, parameter, center, None, parts, answer, workers, True, options
    )
    if not converged:
        warnings.warn(
            f"method {options['method']!r} stopped short of its tolerance; loosen the limits in "
            "options, or use method 'auto'",
            ConvergenceWarning,
            stacklevel=4,
        )
    if answer is not x:
        x[...] = checks.rounded(answer, x.dtype)
    return records
