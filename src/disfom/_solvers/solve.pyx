# cython: language_level=3, auto_pickle=False
"""Checks a subproblem's arguments once, shapes the batch, and chooses a solver.

It is compiled because the interpreter would take longer over it than a small kernel does.
"""

cimport numpy as cnp

from disfom._checks.arguments cimport amounts, thread_count, working_array
from disfom._problem.layout cimport Layout
from disfom._prox cimport solve as by_kernel

import warnings

import numpy as np

from disfom._checks.checks import real_array, rounded
from disfom._checks.errors import ConvergenceWarning
from disfom._prox import in_default_mode
from disfom._sets import parts as set_parts
from disfom._sets.base import as_set, parts_of
from disfom._sets.parts import widened
from disfom._solvers.info import Info
from disfom._solvers.options import solver_options
from disfom._problem.penalties import NONE
from disfom._solvers.polyhedral import solve as by_newton

cnp.import_array()

cdef object NO_PARTS = set_parts.NO_PARTS  # a C variable needs no look-up
cdef object FLOAT64 = np.dtype(np.float64)


@in_default_mode
def solve(
    given, penalty, parameter, center, weights, constraint, axis, out, method, options, workers,
    bint return_info,
):
    # The kernels check the values of v, center and weights.
    cdef cnp.ndarray v = working_array(given, "v")
    cdef Layout layout = Layout.__new__(Layout, (<object>v).shape, axis)
    code, name, most = <tuple>penalty
    parameter = amounts(parameter, name, most)
    center = None if center is None else real_array(center, "center")
    weights = None if weights is None else real_array(weights, "weights")
    constraint = None if constraint is None else as_set(constraint)
    parts = NO_PARTS if constraint is None else parts_of(constraint, v.dtype, layout)
    if not (type(method) is str and method == "auto" and options is None):
        options = solver_options(method, options, penalty, weights, parts)
    cdef size_t threads = thread_count(workers)
    cdef cnp.ndarray x = layout.workspace(out, options is None, (v, center, weights, parameter))

    v = layout.ordered(v)
    parameter = layout.parameter(parameter, name)
    if center is not None:
        center = layout.operand(rounded(center, v.dtype), "center")
    if weights is not None:
        weights = layout.operand(rounded(weights, v.dtype), "weights")

    if options is not None:
        records = by_method(layout, v, penalty, parameter, center, parts, x, threads, options)
    elif parts is NO_PARTS or (parts.rows is None and has_kernel(penalty, parts)):
        records, _ = by_kernel(
            layout, v, code, parameter, center, weights, parts, x, threads, return_info, None
        )
    else:
        records = with_rows(
            layout, v, penalty, parameter, center, weights, constraint, parts, x, threads
        )

    result = layout.deliver(x, out)
    if not return_info:
        return result
    tau, mu, iterations, y = records
    has_rows = parts.rows is not None or parts.total is not None
    return result, Info(
        tau=layout.per_vector(tau),
        mu=layout.per_vector(mu),
        iterations=layout.per_vector(iterations),
        y=layout.per_vector(y) if has_rows else None,
    )


cdef bint has_kernel(penalty, parts) except -1:
    """Beside a box, the kernels take a ball or a simplex, or one row in a projection."""
    if parts.rows is None:
        return parts.radius is None or parts.total is None
    alone = parts.radius is None and parts.total is None
    return alone and penalty is NONE and parts.rows.A.shape[-2] == 1


cdef with_rows(
    Layout layout, v, penalty, parameter, center, weights, constraint, parts, x, size_t threads
):
    """Works in float64 on the set as it was given, so no rounding decides whether it is empty."""
    answer = x
    if v.dtype != FLOAT64:
        v, center, weights = v.astype(FLOAT64), widened(center), widened(weights)
        parts = parts_of(constraint, FLOAT64, layout)._replace(slack=parts.slack)
        answer = np.empty_like(v)
    if has_kernel(penalty, parts):
        records, _ = by_kernel(
            layout, v, penalty.code, parameter, center, weights, parts, answer, threads, True, None
        )
    else:
        answer, records = by_newton(layout, v, penalty, parameter, center, weights, parts, threads)
    if answer is not x:
        narrow(answer.reshape(x.shape), x)
    return records


cdef narrow(answer, x):
    try:
        with np.errstate(over="raise", under="ignore"):
            x[...] = answer.astype(x.dtype, copy=False)
    except FloatingPointError:
        raise OverflowError("the answer is too large for v's dtype") from None


cdef by_method(Layout layout, v, penalty, parameter, center, parts, x, size_t threads, options):
    """One of the paper's own solvers. Bisection and ADMM work in float64."""
    answer = x
    if options["method"] != "sort" and v.dtype != np.float64:
        v, center, parts = v.astype(np.float64), widened(center), parts.in_float64()
        answer = np.empty_like(v)
    records, converged = by_kernel(
        layout, v, penalty.code, parameter, center, None, parts, answer, threads, True, options
    )
    if not converged:
        warnings.warn(
            f"method {options['method']!r} stopped short of its tolerance; loosen the limits in "
            "options, or use method 'auto'",
            ConvergenceWarning,
            stacklevel=2,  # compiled code has no frames
        )
    if answer is not x:
        narrow(answer, x)
    return records
