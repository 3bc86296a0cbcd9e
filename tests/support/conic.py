"""An independent solver: Clarabel, through CVXPY."""

import warnings

import cvxpy as cp
import numpy as np


def between(expression, lower, upper):
    lower, upper = (np.broadcast_to(b, expression.shape) for b in (lower, upper))
    low, high = np.flatnonzero(np.isfinite(lower)), np.flatnonzero(np.isfinite(upper))
    constraints = [expression[low] >= lower[low]] if low.size else []
    return constraints + ([expression[high] <= upper[high]] if high.size else [])


def minimise(objective, constraints):
    with warnings.catch_warnings():  # these tolerances ask for all that it can give
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
        return cp.Problem(cp.Minimize(objective), constraints).solve("CLARABEL", **tolerances)


def conic_answer(problem, rows=None):
    """The answer to a Subproblem, on the polyhedron `rows` if one is given."""
    x = cp.Variable(problem.v.size)
    objective = cp.sum_squares(x - problem.v) / 2
    constraints = between(x, problem.lower, problem.upper)
    if problem.squared:
        objective += problem.parameter / 2 * cp.square(cp.norm1(x - problem.c))
    else:
        constraints.append(cp.norm1(x - problem.c) <= problem.parameter)
    if problem.ball:
        constraints.append(cp.norm1(x - problem.w) <= problem.alpha)
    if rows is not None:
        constraints += between(rows.A @ x, rows.lower, rows.upper)
    minimise(objective, constraints)
    return x.value
