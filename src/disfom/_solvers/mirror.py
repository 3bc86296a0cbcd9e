"""Checks a mirror step's arguments, and calls its kernel."""

import math

import numpy as np

from disfom import _prox
from disfom._checks import checks
from disfom._checks.arguments import working_array
from disfom._checks.types import Array, Axis
from disfom._problem import matrices, values
from disfom._problem.record import fields_of, require
from disfom._sets import Constraint, as_set
from disfom._sets.base import check_alignment, projection_of

_ACCEPTED = fields_of("Box") | {"v"}


@_prox.in_default_mode
def solve_mirror_step(
    x: object,
    gradient: object,
    stepsize: float,
    p: float | None,
    constraint: Constraint,
    axis: Axis,
) -> Array:
    point = checks.finite(working_array(x, "x"), "x")
    slope = checks.rounded(checks.shaped_like(gradient, "gradient", point), np.float64)
    checks.finite(slope, "gradient")
    stepsize = checks.nonnegative(stepsize, "stepsize")
    axes = matrices.axes_of(point, axis)
    p = 1 + 1 / math.log(max(axes.length, math.e)) if p is None else checks.norm_order(p)
    region = as_set(constraint)
    check_alignment({"x": x, "gradient": gradient}, region, axes)
    problem = projection_of(point, region, axis)
    advice = "; a mirror step's constraint must be None or a Box"
    require(problem.fields, _ACCEPTED, "mirror_step", advice)
    problem = problem.with_fields(values.widened(problem.fields))
    slopes = matrices.as_matrix(slope, axes)

    def step(i: int) -> Array:
        bounds = problem.lower, problem.upper
        lower, upper = (b[i % len(b)][None] if np.ndim(b) == 2 else b for b in bounds)
        return _prox.mirror_step(problem.v[i], slopes[i], stepsize, p, lower, upper)

    steps = step(0) if axes.n_vectors == 1 else np.array([step(i) for i in range(axes.n_vectors)])
    z = checks.rounded(steps, point.dtype)
    if not np.isfinite(z).all():
        raise OverflowError(f"stepsize * gradient is too large: the step overflows {z.dtype}")
    result: Array = axes.restored(z.reshape(*axes.batch_shape, axes.length))
    return result
