"""Exact ℓ1 proximal steps: the subproblems of DISFOM, solved in C.

docs/promises.md states their accuracy.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, TypedDict, Unpack, overload

from disfom import _prox
from disfom._checks.types import Array, Axis
from disfom._operators import ENTMAX, L1, L1_BALL, L1_SQUARED, LINF, PROJECT
from disfom._problem.partition import Partition
from disfom._sets import Constraint
from disfom._solvers.info import Info
from disfom._solvers.least_squares import least_squares, quadratic
from disfom._solvers.mirror import solve_mirror_step
from disfom._solvers.solve import solve, solve_step

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

__all__ = [
    "Info",
    "entmax",
    "isa",
    "l1",
    "l1_ball",
    "l1_squared",
    "l1_step",
    "least_squares",
    "linf",
    "mirror_step",
    "project",
    "quadratic",
]


class _Keywords(TypedDict, total=False):
    center: ArrayLike | None
    weights: ArrayLike | None
    metric: ArrayLike | None
    constraint: Constraint
    axis: Axis
    segments: Partition | ArrayLike | None
    groups: Partition | ArrayLike | None
    group_axis: Axis
    out: Array | None
    method: str
    options: Mapping[str, object] | None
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
    weights: ArrayLike | None = None,
    metric: ArrayLike | None = None,
    constraint: Constraint = None,
    axis: Axis = None,
    segments: Partition | ArrayLike | None = None,
    groups: Partition | ArrayLike | None = None,
    group_axis: Axis = None,
    out: Array | None = None,
    method: str = "auto",
    options: Mapping[str, object] | None = None,
    workers: int = 1,
    return_info: bool = False,
) -> Array | tuple[Array, Info]:
    """The proximal step of the squared ℓ1 norm: DISFOM's own step.

    It is the x in `constraint` that minimises ½‖x − v‖² + (rho/2)‖x − center‖₁². That is a soft
    threshold whose level grows with the move, so few coordinates move however many there are.

    Parameters
    ----------
    v : array_like
        The point, real or complex. Single and double precision are kept, and integers and lists
        become double.
    rho : float or array_like
        At least 0. In a batch, each vector may have its own.
    center : array_like, optional
        Broadcasts to the shape of `v`. The default is the origin.
    weights : array_like, optional
        At least 0. The norm becomes Σ weightsᵢ·|xᵢ − centerᵢ|, so a zero frees its coordinate.
        With groups, each has one weight, which a Series gives by label.
    metric : array_like, optional
        Above 0, and broadcasts to the shape of `v`. ‖x − v‖² becomes Σ metricᵢ·(xᵢ − vᵢ)², as for
        a step of size 1/metricᵢ in each coordinate. Complex values and groups take none.
    constraint : optional
        A set such as a Box or a Simplex, several joined by &, or SciPy's Bounds or
        LinearConstraint. Real groups take only a Box whose finite bounds equal the center, such as
        Box(0), and complex values take none.
    axis : int or tuple of int, optional
        The axes of one vector; the others are a batch. By default the whole array is one vector.
    segments : Partition or array_like, optional
        Cuts the one axis that `axis` names, or `v` flattened, into vectors of any lengths. What
        each vector has for itself then has the shape of `v`, with the segments on that axis. If
        it has labels there, as a pandas Series does, it is looked up by them.
    groups : Partition or array_like, optional
        Divides one vector's coordinates, in C order. Each group's Euclidean length then takes the
        place of a coordinate's magnitude, as a complex number's modulus does.
    group_axis : int or tuple of int, optional
        The same for groups of one shape: these are the axes of one group.
    out : ndarray, optional
        Receives the answer. It may be, or overlap, any input.
    method : {"auto", "sort", "bisect", "admm"}
        "auto" is exact and the fastest. The others are the paper's, and take no weights or metric:
        "sort" with no set, and "bisect" and "admm" on a box and a ball.
    options : dict, optional
        For "bisect": tol, residual_tol, max_iter. For "admm": tol, beta, max_iter, time_limit,
        target_objective, feasibility_tol.
    workers : int
        The most threads to use, or −1 for all cores. The answer does not depend on it.
    return_info : bool
        Whether to return the multipliers too.

    Returns
    -------
    x : ndarray
        Of the shape and dtype of `v`.
    info : Info
        Only with `return_info`.

    Raises
    ------
    ValueError
        If a value is not finite or is out of range, or a shape does not fit.
    InfeasibleError
        If the feasible set is empty.
    SolverError
        If a polyhedron is too ill-conditioned for an exact answer.

    Examples
    --------
    >>> l1_squared([3, -1, 0.5, -2], 0.5).tolist()
    [1.75, 0.0, 0.0, -0.75]
    """
    return solve(
        L1_SQUARED,
        v,
        rho,
        constraint,
        center,
        weights,
        metric,
        axis,
        segments,
        groups,
        group_axis,
        out,
        method,
        options,
        workers,
        return_info,
    )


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
    weights: ArrayLike | None = None,
    metric: ArrayLike | None = None,
    constraint: Constraint = None,
    axis: Axis = None,
    segments: Partition | ArrayLike | None = None,
    groups: Partition | ArrayLike | None = None,
    group_axis: Axis = None,
    out: Array | None = None,
    method: str = "auto",
    options: Mapping[str, object] | None = None,
    workers: int = 1,
    return_info: bool = False,
) -> Array | tuple[Array, Info]:
    """The projection onto an ℓ1 ball, and onto any further constraint at once.

    It is the x in `constraint` that is nearest to `v` with ‖x − center‖₁ ≤ radius.
    `disfom.prox.l1_squared` describes the other arguments, the results and the errors.

    Parameters
    ----------
    radius : float or array_like
        At least 0, and perhaps infinite. In a batch, each vector may have its own.

    Examples
    --------
    >>> l1_ball([3, -1, 0.5, -2], 2).tolist()
    [1.5, 0.0, 0.0, -0.5]
    """
    return solve(
        L1_BALL,
        v,
        radius,
        constraint,
        center,
        weights,
        metric,
        axis,
        segments,
        groups,
        group_axis,
        out,
        method,
        options,
        workers,
        return_info,
    )


@overload
def l1(
    v: ArrayLike, penalty: ArrayLike, *, return_info: Literal[False] = ..., **kw: Unpack[_Keywords]
) -> Array: ...
@overload
def l1(
    v: ArrayLike, penalty: ArrayLike, *, return_info: Literal[True], **kw: Unpack[_Keywords]
) -> tuple[Array, Info]: ...
def l1(
    v: ArrayLike,
    penalty: ArrayLike,
    *,
    center: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    metric: ArrayLike | None = None,
    constraint: Constraint = None,
    axis: Axis = None,
    segments: Partition | ArrayLike | None = None,
    groups: Partition | ArrayLike | None = None,
    group_axis: Axis = None,
    out: Array | None = None,
    method: str = "auto",
    options: Mapping[str, object] | None = None,
    workers: int = 1,
    return_info: bool = False,
) -> Array | tuple[Array, Info]:
    """The soft threshold, on any constraint.

    It is the x in `constraint` that minimises ½‖x − v‖² + penalty·‖x − center‖₁.
    `disfom.prox.l1_squared` describes the other arguments, the results and the errors.

    Parameters
    ----------
    penalty : float or array_like
        At least 0. In a batch, each vector may have its own.
    method, options
        Only the defaults apply to this operator.

    Examples
    --------
    >>> l1([3, -1, 0.5, -2], 1).tolist()
    [2.0, 0.0, 0.0, -1.0]
    """
    return solve(
        L1,
        v,
        penalty,
        constraint,
        center,
        weights,
        metric,
        axis,
        segments,
        groups,
        group_axis,
        out,
        method,
        options,
        workers,
        return_info,
    )


def project(
    v: ArrayLike,
    constraint: Constraint,
    *,
    metric: ArrayLike | None = None,
    axis: Axis = None,
    segments: Partition | ArrayLike | None = None,
    out: Array | None = None,
    workers: int = 1,
) -> Array:
    """The projection: the x in `constraint` that minimises ‖x − v‖₂.

    On a `Simplex`, with or without a `Box`, −inf in `v` puts that coordinate at its lower bound.
    A complex `v` takes an `L1Ball` or an `L2Ball` alone.
    `disfom.prox.l1_squared` describes the arguments, the result and the errors.

    Examples
    --------
    >>> from disfom import Simplex
    >>> project([1, 0.5, float("-inf")], Simplex()).tolist()
    [0.75, 0.25, 0.0]
    """
    return solve(
        PROJECT,
        v,
        None,
        constraint,
        metric=metric,
        axis=axis,
        segments=segments,
        out=out,
        workers=workers,
    )


def linf(
    v: ArrayLike,
    penalty: ArrayLike,
    *,
    axis: Axis = None,
    segments: Partition | ArrayLike | None = None,
    groups: Partition | ArrayLike | None = None,
    group_axis: Axis = None,
    out: Array | None = None,
    workers: int = 1,
) -> Array:
    """The proximal step of the ℓ∞ norm: the x that minimises ½‖x − v‖² + penalty·‖x‖∞.

    `disfom.prox.l1_squared` describes the other arguments, the result and the errors.

    Parameters
    ----------
    penalty : float or array_like
        At least 0. In a batch, each vector may have its own.

    Examples
    --------
    >>> linf([3, -1, 0.5, -2], 2).tolist()
    [1.5, -1.0, 0.5, -1.5]
    """
    return solve(
        LINF,
        v,
        penalty,
        None,
        axis=axis,
        segments=segments,
        groups=groups,
        group_axis=group_axis,
        out=out,
        workers=workers,
    )


def entmax(
    v: ArrayLike,
    alpha: ArrayLike = 1.5,
    *,
    axis: Axis = None,
    segments: Partition | ArrayLike | None = None,
    out: Array | None = None,
    workers: int = 1,
) -> Array:
    """Turns scores into probabilities, as softmax does, but with exact zeros.

    It is x = max((alpha − 1)v − τ, 0)^(1/(alpha − 1)), with the τ that makes Σx = 1. −inf in `v`
    is a mask, and a vector that is all −inf gives zeros.
    `disfom.prox.l1_squared` describes the other arguments, the result and the errors.

    Parameters
    ----------
    alpha : float or array_like
        From 1, which is softmax, to 2, which is sparsemax. In a batch, each vector may have its
        own.

    Examples
    --------
    >>> entmax([1.6, 1.2, -1]).round(9).tolist()
    [0.64, 0.36, 0.0]
    """
    return solve(ENTMAX, v, alpha, None, axis=axis, segments=segments, out=out, workers=workers)


def l1_step(
    x: ArrayLike,
    gradient: ArrayLike,
    stepsize: ArrayLike,
    *,
    rho: ArrayLike | None = None,
    radius: ArrayLike | None = None,
    constraint: Constraint = None,
    axis: Axis = None,
    out: Array | None = None,
    workers: int = 1,
) -> Array:
    """DISFOM's step: a gradient step that moves only the largest entries of the gradient.

    It is `l1_squared` or `l1_ball` at x − stepsize·gradient, with the center x. With no set or a
    box, it reads the gradient once if few coordinates move.

    Parameters
    ----------
    x : array_like
        The point, which sets the dtype of the answer. If it is outside the set, it is brought in.
    gradient : array_like
        Of the shape of `x`.
    stepsize : float or array_like
        At least 0. In a batch, each vector may have its own, as it may of `rho` and `radius`.
    rho, radius : float or array_like
        Give exactly one. The step pays (rho/2)‖z − x‖₁², or is limited to ‖z − x‖₁ ≤ radius.
    constraint, axis, workers
        As in `disfom.prox.l1_squared`.
    out : ndarray, optional
        Receives the answer. If it is `x`, and that is one vector with no set, then `x` is read and
        written only near what moves, so a NaN in it is left as it is.

    Returns
    -------
    z : ndarray
        Of the shape and dtype of `x`.

    Raises
    ------
    ValueError
        If a value is not finite or is out of range, or a shape does not fit. `x` is then unchanged.
    InfeasibleError
        If the set has no point within `radius` of `x`.

    Examples
    --------
    >>> l1_step([1, 1, 1], [-4, 1, 0.5], 1, rho=1).tolist()
    [3.0, 1.0, 1.0]
    """
    if (rho is None) == (radius is None):
        raise TypeError("l1_step takes exactly one of rho and radius")
    operator, parameter = (L1_BALL, radius) if rho is None else (L1_SQUARED, rho)
    return solve_step(operator, parameter, x, gradient, stepsize, constraint, axis, out, workers)


def mirror_step(
    x: ArrayLike,
    gradient: ArrayLike,
    stepsize: float,
    *,
    p: float | None = None,
    constraint: Constraint = None,
    axis: Axis = None,
) -> Array:
    """A step of mirror descent in the p-norm.

    It is the z in `constraint` that minimises ⟨gradient, z⟩ + D(z, x)/stepsize, where D is the
    Bregman divergence of (C/2)‖·‖ₚ² and C = e²/(p − 1). On a box that is not the free step,
    clipped. The work is done in float64.
    `disfom.prox.l1_step` describes the other arguments and the result.

    Parameters
    ----------
    stepsize : float
        At least 0.
    p : float, optional
        In (1, 2]. The default for d coordinates is min(2, 1 + 1/ln d).
    constraint : Box or Bounds, optional
        No other set is supported.

    Raises
    ------
    ValueError
        If a value is not finite or is out of range, or a shape does not fit.
    OverflowError
        If the step is too large for the dtype.

    Examples
    --------
    >>> from math import e
    >>> mirror_step([1.0, 2.0], [1.0, 0.0], e**2 / 2, p=2).round(9).tolist()
    [0.5, 2.0]
    """
    return solve_mirror_step(x, gradient, stepsize, p, constraint, axis)


def isa() -> str:
    """The instruction set that the kernels use.

    To force one, set the environment variable DISFOM_ISA before `import disfom`. One that the
    processor lacks is then a RuntimeError.

    Returns
    -------
    str
        "avx512", "avx2", "neon" or "portable".

    Examples
    --------
    >>> isa() in ("avx512", "avx2", "neon", "portable")
    True
    """
    return _prox.isa()
