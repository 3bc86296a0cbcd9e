"""Exact ℓ1 proximal steps: the subproblems of DISFOM, solved in C.

The functions here share their keywords, which `l1_squared` documents. docs/promises.md states
their accuracy.
"""

import math
from collections.abc import Mapping
from typing import Any, Literal, TypedDict, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from disfom import _prox
from disfom._base import checks
from disfom._base.checks import Array
from disfom._base.layout import Axis, Layout
from disfom._sets import Box, Constraint, as_set, parts_of
from disfom._subproblem.solve import Info, in_float64, solve

__all__ = ["Info", "isa", "l1_ball", "l1_squared", "mirror_step", "project"]


class _Keywords(TypedDict, total=False):
    center: ArrayLike | None
    constraint: Constraint
    axis: Axis
    out: Array | None
    method: str
    options: Mapping[str, Any] | None
    workers: int


@overload
def l1_squared(
    v: ArrayLike, rho: ArrayLike, *, return_info: Literal[False] = ..., **kw: Unpack[_Keywords]
) -> Array: ...
@overload
def l1_squared(
    v: ArrayLike, rho: ArrayLike, *, return_info: Literal[True], **kw: Unpack[_Keywords]
) -> tuple[Array, Info]: ...
def l1_squared(
    v: ArrayLike,
    rho: ArrayLike,
    *,
    center: ArrayLike | None = None,
    constraint: Constraint = None,
    axis: Axis = None,
    out: Array | None = None,
    method: str = "auto",
    options: Mapping[str, Any] | None = None,
    workers: int = 1,
    return_info: bool = False,
) -> Any:
    """argmin over x in `constraint` of ½‖x − v‖² + (rho/2)‖x − center‖₁², the paper's Case 1.

    Parameters
    ----------
    v : array_like
        Sets the dtype: float32 and float64 are kept, and integers and lists become float64.
    rho : float or array_like
        The weight ρ ≥ 0. It broadcasts to the batch's shape.
    center : array_like, optional
        Broadcasts to the shape of `v`. The default is the origin.
    constraint : Box, L1Ball, Polyhedron, Intersection, Bounds or LinearConstraint, optional
    axis : int or tuple of int, optional
        The axes of one vector; the others are a batch. By default the whole array is one vector.
    out : ndarray, optional
        Receives the answer. It may be, or overlap, any input.
    method : {"auto", "sort", "bisect", "admm"}
        "auto" is the fastest exact solver. The others are the paper's closed forms, its
        bisection and its baseline.
    options : dict, optional
        For "bisect": tol, residual_tol, max_iter. For "admm": tol, beta, max_iter, time_limit,
        target_objective, feasibility_tol. See docs/prox.md.
    workers : int
        The most threads to use, or −1 for all cores. The answer does not depend on it.
    return_info : bool
        Also return an `Info` with the multipliers.

    Raises
    ------
    InfeasibleError
        If the feasible set is empty.
    SolverError
        If a polyhedron is too ill-conditioned for the promised accuracy.

    Examples
    --------
    >>> l1_squared([3, -1, 0.5, -2], 0.5).tolist()
    [1.75, 0.0, 0.0, -0.75]
    """
    return solve(v, rho, True, center, constraint, axis, out, method, options, workers, return_info)


@overload
def l1_ball(
    v: ArrayLike, radius: ArrayLike, *, return_info: Literal[False] = ..., **kw: Unpack[_Keywords]
) -> Array: ...
@overload
def l1_ball(
    v: ArrayLike, radius: ArrayLike, *, return_info: Literal[True], **kw: Unpack[_Keywords]
) -> tuple[Array, Info]: ...
def l1_ball(
    v: ArrayLike,
    radius: ArrayLike,
    *,
    center: ArrayLike | None = None,
    constraint: Constraint = None,
    axis: Axis = None,
    out: Array | None = None,
    method: str = "auto",
    options: Mapping[str, Any] | None = None,
    workers: int = 1,
    return_info: bool = False,
) -> Any:
    """The point nearest to `v` in `constraint` with ‖x − center‖₁ ≤ radius, the paper's Case 2.

    `radius` is ψ ≥ 0, and broadcasts to the batch's shape. The rest is as in `l1_squared`.

    Examples
    --------
    >>> l1_ball([3, -1, 0.5, -2], 2).tolist()
    [1.5, 0.0, 0.0, -0.5]
    """
    return solve(
        v, radius, False, center, constraint, axis, out, method, options, workers, return_info
    )


def project(
    v: ArrayLike,
    constraint: Constraint,
    *,
    axis: Axis = None,
    out: Array | None = None,
    workers: int = 1,
) -> Array:
    """The point of `constraint` nearest to `v`. The keywords are as in `l1_squared`."""
    x: Array = solve(v, math.inf, False, None, constraint, axis, out, "auto", None, workers, False)
    return x


def mirror_step(
    x: ArrayLike,
    gradient: ArrayLike,
    stepsize: float,
    *,
    p: float | None = None,
    constraint: Constraint = None,
) -> Array:
    """argmin over z in `constraint` of ⟨gradient, z⟩ + D(z, x)/stepsize.

    D is the Bregman divergence of (C/2)‖·‖ₚ², with C = e²/(p − 1). The whole of `x` is one vector.

    Parameters
    ----------
    x : array_like
        Sets the dtype of the answer. The work is done in float64.
    gradient : array_like
        Of the shape of `x`.
    stepsize : float
    p : float, optional
        In (1, 2]. The default for d coordinates is min(2, 1 + 1/ln d).
    constraint : Box or Bounds, optional
    """
    point = checks.finite(checks.working_array(x, "x"), "x")
    slope = checks.rounded(checks.shaped_like(gradient, "gradient", point), np.float64)
    checks.finite(slope, "gradient")
    stepsize = checks.nonnegative(stepsize, "stepsize")
    p = 1 + 1 / math.log(max(point.size, math.e)) if p is None else checks.norm_order(p)
    box = as_set(constraint)
    if not isinstance(box, Box | None):
        raise ValueError(f"a mirror step's constraint must be None or a Box, but is {box!r}")
    layout = Layout(point.shape, None)
    parts = in_float64(parts_of(box, point.dtype, layout))
    point64, slope = (layout.as_rows(a.astype(np.float64, copy=False))[0] for a in (point, slope))
    z = _prox.mirror_step(point64, slope, stepsize, p, parts.lower, parts.upper)
    z = checks.rounded(z, point.dtype)
    if not np.isfinite(z).all():
        raise OverflowError(f"stepsize * gradient is too large: the step overflows {z.dtype}")
    return z.reshape(point.shape)


def isa() -> str:
    """The code path in use: "avx512", "avx2", "neon" or "portable".

    The environment variable DISFOM_ISA, read on import, forces one.
    """
    return _prox.isa()
