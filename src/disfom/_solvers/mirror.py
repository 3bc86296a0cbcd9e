"""Checks a mirror step's arguments, and calls its kernel."""

import math
from typing import Any

import numpy as np

from disfom import _prox
from disfom._checks import checks
from disfom._checks.arguments import working_array
from disfom._checks.types import Array
from disfom._problem.layout import Layout
from disfom._sets import Box, Constraint, as_set, parts_of


@_prox.in_default_mode
def solve_mirror_step(
    x: Any, gradient: Any, stepsize: float, p: float | None, constraint: Constraint, axis: Any
) -> Array:
    point = checks.finite(working_array(x, "x"), "x")
    slope = checks.rounded(checks.shaped_like(gradient, "gradient", point), np.float64)
    checks.finite(slope, "gradient")
    stepsize = checks.nonnegative(stepsize, "stepsize")
    layout = Layout(point.shape, axis)
    p = 1 + 1 / math.log(max(layout.length, math.e)) if p is None else checks.norm_order(p)
    box = as_set(constraint)
    if not isinstance(box, Box | None):
        raise ValueError(f"a mirror step's constraint must be None or a Box, but is {box!r}")
    parts = parts_of(box, point.dtype, layout).in_float64()
    points, slopes = (layout.as_rows(a.astype(np.float64, copy=False)) for a in (point, slope))

    def step(i: int) -> Array:
        bounds: tuple[Any, Any] = parts.lower, parts.upper
        lower, upper = (b[i % len(b)][None] if np.ndim(b) == 2 else b for b in bounds)
        return _prox.mirror_step(points[i], slopes[i], stepsize, p, lower, upper)

    steps = step(0) if layout.rows == 1 else np.array([step(i) for i in range(layout.rows)])
    z = checks.rounded(steps, point.dtype)
    if not np.isfinite(z).all():
        raise OverflowError(f"stepsize * gradient is too large: the step overflows {z.dtype}")
    return layout.from_rows(z)
