"""An independent solver: Clarabel, through CVXPY."""

import warnings

import cvxpy as cp
import numpy as np
from regions import members

from disfom import Box, L1Ball, L2Ball, Simplex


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


def conic_on(operator, v, parameter, region, center=None, weights=None, metric=1.0):
    """The answer of one of the operators, on any set."""
    x = cp.Variable(v.size)

    def norm(center, weights):
        away = x if center is None else x - center
        return cp.norm1(away if weights is None else cp.multiply(weights, away))

    objective, constraints = cp.sum_squares(cp.multiply(np.sqrt(metric), x - v)) / 2, []
    if operator == "l1":
        objective += parameter * norm(center, weights)
    elif operator == "l1_squared":
        objective += parameter / 2 * cp.square(norm(center, weights))
    elif operator == "l1_ball":
        constraints.append(norm(center, weights) <= parameter)
    for part in members(region):
        if isinstance(part, Simplex):
            constraints += [x >= 0, cp.sum(x) == part.total]
        elif isinstance(part, L1Ball):
            constraints.append(norm(part.center, part.weights) <= part.radius)
        elif isinstance(part, L2Ball):
            constraints.append(
                cp.norm2(x if part.center is None else x - part.center) <= part.radius
            )
        else:
            constraints += between(
                x if isinstance(part, Box) else part.A @ x, part.lower, part.upper
            )
    minimise(objective, constraints)
    return x.value
