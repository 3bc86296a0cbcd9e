"""Checks a subproblem's arguments once, shapes the batch, and chooses a solver."""

import warnings
from typing import Any

import numpy as np

from disfom import _prox
from disfom._base import checks
from disfom._base.checks import Array
from disfom._base.errors import ConvergenceWarning
from disfom._base.layout import Axis, Layout
from disfom._base.value import Value
from disfom._sets import ConvexSet, Parts, as_set, parts_of
from disfom._subproblem import polyhedral
from disfom._subproblem.options import solver_options, thread_count

_KERNEL_DTYPES = frozenset([np.dtype(np.float32), np.dtype(np.float64)])
_FLOAT64_METHODS = ("bisect", "admm")


class Info(Value):
    """What `return_info=True` adds. Each attribute has the batch's shape.

    Attributes
    ----------
    tau
        The multiplier of ‖x − center‖₁, which is the soft threshold.
    mu
        The multiplier of an `L1Ball` constraint, and 0 without one.
    iterations
        Probes of the search for "auto", passes over the data for "bisect", iterations for "admm",
        and interior-point plus Newton steps on a polyhedron.
    y
        On a polyhedron, a further axis with the multiplier of each row: positive at its lower
        bound and negative at its upper. Otherwise None.
    """

    __module__ = "disfom.prox"
    _fields = ("tau", "mu", "iterations", "y")
    tau: Any
    mu: Any
    iterations: Any
    y: Any

    def __init__(self, *, tau: Any, mu: Any, iterations: Any, y: Any = None) -> None:
        self._set(tau=tau, mu=mu, iterations=iterations, y=y)


def solve(
    v: Any,
    parameter: Any,
    squared: bool,
    center: Any,
    constraint: Any,
    axis: Axis,
    out: Any,
    method: str,
    options: Any,
    workers: int,
    return_info: bool,
) -> Any:
    """Case 1 with `parameter` as rho if `squared`, and otherwise Case 2 with it as the radius."""
    # Checking in Python would take longer than solving a short vector. The binding declines
    # anything that is not plainly valid, so that each error has one source, below.
    if axis is None and method == "auto" and options is None and not return_info:  # noqa: SIM102
        if type(v) is np.ndarray:
            x = None
            if constraint is None:
                x = _prox.try_vector(v, parameter, squared, center, None, out, workers)
            elif isinstance(constraint, ConvexSet) and v.dtype in _KERNEL_DTYPES:
                parts = constraint._parts(v.dtype)
                x = _prox.try_vector(v, parameter, squared, center, parts, out, workers)
            if x is not None:
                return x

    v = checks.working_array(v, "v")
    layout = Layout(v.shape, axis)
    name = "rho" if squared else "radius"
    parameter = checks.nonnegative_array(parameter, name, allow_inf=not squared)
    parameter = layout.parameter(parameter, name)
    if center is not None:
        center = checks.rounded(checks.real_array(center, "center"), v.dtype)
        center = layout.operand(center, "center")
    parts = parts_of(as_set(constraint), v.dtype, layout)
    options = solver_options(method, options, parts)
    workers = thread_count(workers)
    rows = layout.as_rows(v)
    if out is not None:
        _check_out(out, v)

    y = None
    direct = None
    if parts.polyhedron is not None:
        x, records, y = polyhedral.solve(rows, parameter, squared, center, parts)
    else:
        if method in _FLOAT64_METHODS:
            rows, center = rows.astype(np.float64, copy=False), _widened(center)
            parts = in_float64(parts)
        elif out is not None and out.dtype.isnative:
            direct = _writable_rows(out, layout, v, rows, parameter, center)
        x = np.empty_like(rows) if direct is None else direct
        options |= {"method": str(method), "workers": workers, "with_info": bool(return_info)}
        records, converged = _prox.solve(rows, parameter, squared, center, parts, x, **options)
        if not converged:
            warnings.warn(
                f"method {method!r} stopped short of its tolerance; loosen the limits in options, "
                "or use method 'auto'",
                ConvergenceWarning,
                stacklevel=3,
            )

    if out is None:
        out = checks.rounded(layout.restore(x), v.dtype)
    elif direct is None:
        np.copyto(out, layout.restore(x))
    if not return_info:
        return out
    fields = {field: layout.per_vector(records[field]) for field in ("tau", "mu", "iterations")}
    return out, Info(**fields, y=None if y is None else layout.per_vector(y))


def _check_out(out: object, v: Array) -> None:
    checks.refuse_masked(out, "out")
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array, but is a {type(out).__name__}")
    if out.dtype.char != v.dtype.char:
        raise TypeError(f"out has dtype {out.dtype}, but the answer has dtype {v.dtype}")
    if out.shape != v.shape:
        raise ValueError(f"out has shape {out.shape}, but v has shape {v.shape}")
    if not out.flags.writeable:
        raise ValueError("out is read-only")


def _writable_rows(out: Array, layout: Layout, *inputs: Array | None) -> Array | None:
    """`out` as rows for the kernel, unless a row that fails late could find an input changed."""
    if any(array is not None and np.may_share_memory(out, array) for array in inputs):
        return None
    return layout.view_as_rows(np.asarray(out))


def _widened(array: Array | None) -> Array | None:
    return None if array is None else array.astype(np.float64, copy=False)


def in_float64(parts: Parts) -> Parts:
    """The same rounded values and the same slack, for a solver that works in float64."""
    return parts._replace(
        lower=_widened(parts.lower),
        upper=_widened(parts.upper),
        ball_center=_widened(parts.ball_center),
    )
