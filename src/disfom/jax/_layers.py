"""The operators as differentiable functions of JAX arrays."""

from __future__ import annotations

from typing import TypeAlias

import jax
from numpy.typing import ArrayLike

from disfom._checks.types import Axis
from disfom._operators import L1, L1_BALL, L1_SQUARED, PROJECT
from disfom._problem.partition import Partition
from disfom._sets import Constraint
from disfom._sets.simplex import Simplex
from disfom.jax._dispatch import apply, apply_linf

Operand: TypeAlias = jax.Array | ArrayLike
_UNIT_SIMPLEX = Simplex()


def l1(
    v: Operand,
    penalty: Operand,
    *,
    center: Operand | None = None,
    weights: Operand | None = None,
    metric: Operand | None = None,
    constraint: Constraint = None,
    axis: Axis = None,
    segments: Partition | Operand | None = None,
    groups: Partition | Operand | None = None,
    group_axis: Axis = None,
    method: str = "auto",
) -> jax.Array:
    """argmin of ½‖x − v‖² + penalty·‖x − center‖₁, the soft threshold, with gradients.

    Parameters
    ----------
    v : array_like
        The point to step from, real or complex.
    penalty : float or array_like
        The weight of the norm, at least 0. It broadcasts to the batch's shape.
    center : array_like, optional
        Broadcasts to the shape of `v`. The default is the origin.
    weights : array_like, optional
        Turn the norm into Σ weightsᵢ·|xᵢ − centerᵢ|. They are constants, and at least 0.
        With groups, each has one weight.
    metric : array_like, optional
        Turns ‖x − v‖² into Σ metricᵢ·(xᵢ − vᵢ)². It is a constant above 0, and broadcasts to the
        shape of `v`. Complex values and groups take none.
    constraint : a set such as a Box or a Simplex, or several joined by &, optional
        The set that x must lie in. Its bounds, total, radius, center and dense A have gradients.
        Complex values and groups take none.
    axis : int or tuple of int, optional
        The axes of one vector; the others are a batch. By default all of `v` is one vector.
    segments : Partition or integer labels, optional
        Cuts the one axis that `axis` names into vectors of any lengths. What each vector has for
        itself then has the shape of `v`, with the segments on that axis.
    groups : Partition or integer labels, optional
        Divides one vector's coordinates, in C order. Each group's Euclidean length then takes the
        place of a coordinate's magnitude, as a complex number's modulus does.
    group_axis : int or tuple of int, optional
        The same for groups of one shape: these are the axes of one group.
    method : {"auto", "kernel", "native"}
        "kernel" runs the C kernel on the host, and "native" runs in JAX's own operations.
        "auto" is "kernel" for a concrete array on the CPU, and "native" under any
        transformation. A case that "native" lacks goes to the kernel.

    Returns
    -------
    jax.Array
        Of the shape and dtype of `v`. A vector whose data hold NaN is NaN.

    Raises
    ------
    ValueError
        If a shape does not fit, or "native" lacks the case. Also for a negative number or an
        empty set, if the values can be seen; "native" gives NaN in that vector.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> l1(jnp.array([3.0, -1.0, -2.0]), 1).tolist()
    [2.0, 0.0, -1.0]
    """
    given = {"v": v, "parameter": penalty, "center": center, "weights": weights, "metric": metric}
    return apply(L1, given, constraint, axis, segments, method, groups, group_axis)


def l1_squared(
    v: Operand,
    rho: Operand,
    *,
    center: Operand | None = None,
    weights: Operand | None = None,
    metric: Operand | None = None,
    constraint: Constraint = None,
    axis: Axis = None,
    segments: Partition | Operand | None = None,
    groups: Partition | Operand | None = None,
    group_axis: Axis = None,
    method: str = "auto",
) -> jax.Array:
    """argmin of ½‖x − v‖² + (rho/2)·‖x − center‖₁², with gradients.

    Parameters
    ----------
    v : array_like
        The point to step from, real or complex.
    rho : float or array_like
        The weight of the squared norm, at least 0. It broadcasts to the batch's shape.
    center : array_like, optional
        Broadcasts to the shape of `v`. The default is the origin.
    weights : array_like, optional
        Turn the norm into Σ weightsᵢ·|xᵢ − centerᵢ|. They are constants, and at least 0.
        With groups, each has one weight.
    metric : array_like, optional
        Turns ‖x − v‖² into Σ metricᵢ·(xᵢ − vᵢ)². It is a constant above 0, and broadcasts to the
        shape of `v`. Complex values and groups take none.
    constraint : a set such as a Box or a Simplex, or several joined by &, optional
        The set that x must lie in. Its bounds, total, radius, center and dense A have gradients.
        Complex values and groups take none.
    axis : int or tuple of int, optional
        The axes of one vector; the others are a batch. By default all of `v` is one vector.
    segments : Partition or integer labels, optional
        Cuts the one axis that `axis` names into vectors of any lengths. What each vector has for
        itself then has the shape of `v`, with the segments on that axis.
    groups : Partition or integer labels, optional
        Divides one vector's coordinates, in C order. Each group's Euclidean length then takes the
        place of a coordinate's magnitude, as a complex number's modulus does.
    group_axis : int or tuple of int, optional
        The same for groups of one shape: these are the axes of one group.
    method : {"auto", "kernel", "native"}
        "kernel" runs the C kernel on the host, and "native" runs in JAX's own operations.
        "auto" is "kernel" for a concrete array on the CPU, and "native" under any
        transformation. A case that "native" lacks goes to the kernel.

    Returns
    -------
    jax.Array
        Of the shape and dtype of `v`. A vector whose data hold NaN is NaN.

    Raises
    ------
    ValueError
        If a shape does not fit, or "native" lacks the case. Also for a negative number or an
        empty set, if the values can be seen; "native" gives NaN in that vector.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> l1_squared(jnp.array([3.0, -1.0, -2.0]), 0.5).tolist()
    [1.75, 0.0, -0.75]
    """
    given = {"v": v, "parameter": rho, "center": center, "weights": weights, "metric": metric}
    return apply(L1_SQUARED, given, constraint, axis, segments, method, groups, group_axis)


def l1_ball(
    v: Operand,
    radius: Operand,
    *,
    center: Operand | None = None,
    weights: Operand | None = None,
    metric: Operand | None = None,
    constraint: Constraint = None,
    axis: Axis = None,
    segments: Partition | Operand | None = None,
    groups: Partition | Operand | None = None,
    group_axis: Axis = None,
    method: str = "auto",
) -> jax.Array:
    """The point nearest to `v` with ‖x − center‖₁ ≤ radius, with gradients.

    Parameters
    ----------
    v : array_like
        The point to step from, real or complex.
    radius : float or array_like
        The limit on the norm, at least 0. It broadcasts to the batch's shape.
    center : array_like, optional
        Broadcasts to the shape of `v`. The default is the origin.
    weights : array_like, optional
        Turn the norm into Σ weightsᵢ·|xᵢ − centerᵢ|. They are constants, and at least 0.
        With groups, each has one weight.
    metric : array_like, optional
        Turns ‖x − v‖² into Σ metricᵢ·(xᵢ − vᵢ)². It is a constant above 0, and broadcasts to the
        shape of `v`. Complex values and groups take none.
    constraint : a set such as a Box or a Simplex, or several joined by &, optional
        The set that x must lie in. Its bounds, total, radius, center and dense A have gradients.
        Complex values and groups take none.
    axis : int or tuple of int, optional
        The axes of one vector; the others are a batch. By default all of `v` is one vector.
    segments : Partition or integer labels, optional
        Cuts the one axis that `axis` names into vectors of any lengths. What each vector has for
        itself then has the shape of `v`, with the segments on that axis.
    groups : Partition or integer labels, optional
        Divides one vector's coordinates, in C order. Each group's Euclidean length then takes the
        place of a coordinate's magnitude, as a complex number's modulus does.
    group_axis : int or tuple of int, optional
        The same for groups of one shape: these are the axes of one group.
    method : {"auto", "kernel", "native"}
        "kernel" runs the C kernel on the host, and "native" runs in JAX's own operations.
        "auto" is "kernel" for a concrete array on the CPU, and "native" under any
        transformation. A case that "native" lacks goes to the kernel.

    Returns
    -------
    jax.Array
        Of the shape and dtype of `v`. A vector whose data hold NaN is NaN.

    Raises
    ------
    ValueError
        If a shape does not fit, or "native" lacks the case. Also for a negative number or an
        empty set, if the values can be seen; "native" gives NaN in that vector.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> l1_ball(jnp.array([3.0, -1.0, -2.0]), 2).tolist()
    [1.5, 0.0, -0.5]
    """
    given = {"v": v, "parameter": radius, "center": center, "weights": weights, "metric": metric}
    return apply(L1_BALL, given, constraint, axis, segments, method, groups, group_axis)


def linf(
    v: Operand,
    penalty: Operand,
    *,
    axis: Axis = None,
    segments: Partition | Operand | None = None,
    groups: Partition | Operand | None = None,
    group_axis: Axis = None,
    method: str = "auto",
) -> jax.Array:
    """argmin of ½‖x − v‖² + penalty·‖x‖∞, with gradients.

    Parameters
    ----------
    v : array_like
        The point to step from, real or complex.
    penalty : float or array_like
        The weight of the norm, at least 0. It broadcasts to the batch's shape.
    axis : int or tuple of int, optional
        The axes of one vector; the others are a batch. By default all of `v` is one vector.
    segments : Partition or integer labels, optional
        Cuts the one axis that `axis` names into vectors of any lengths. What each vector has for
        itself then has the shape of `v`, with the segments on that axis.
    groups : Partition or integer labels, optional
        Divides one vector's coordinates, in C order. Each group's Euclidean length then takes the
        place of a coordinate's magnitude, as a complex number's modulus does.
    group_axis : int or tuple of int, optional
        The same for groups of one shape: these are the axes of one group.
    method : {"auto", "kernel", "native"}
        "kernel" runs the C kernel on the host, and "native" runs in JAX's own operations.
        "auto" is "kernel" for a concrete array on the CPU, and "native" under any
        transformation.

    Returns
    -------
    jax.Array
        Of the shape and dtype of `v`. A vector whose data hold NaN is NaN.

    Raises
    ------
    ValueError
        If a shape does not fit. Also for a negative penalty, if it can be seen; "native" gives NaN
        in that vector.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> linf(jnp.array([3.0, -1.0, 0.5, -2.0]), 2).tolist()
    [1.5, -1.0, 0.5, -1.5]
    """
    return apply_linf(v, penalty, axis, segments, method, groups, group_axis)


def project(
    v: Operand,
    constraint: Constraint,
    *,
    metric: Operand | None = None,
    axis: Axis = None,
    segments: Partition | Operand | None = None,
    method: str = "auto",
) -> jax.Array:
    """The point of `constraint` nearest to `v`, with gradients.

    Parameters
    ----------
    v : array_like
        On a `Simplex`, with or without a `Box`, −inf puts a coordinate at its lower bound.
    constraint : a set such as a Box or a Simplex, or several joined by &
        The set that x must lie in. Its bounds, total, radius, center and dense A have gradients.
    metric : array_like, optional
        Turns ‖x − v‖² into Σ metricᵢ·(xᵢ − vᵢ)². It is a constant above 0, and broadcasts to the
        shape of `v`. A complex `v` takes none.
    axis : int or tuple of int, optional
        The axes of one vector; the others are a batch. By default all of `v` is one vector.
    segments : Partition or integer labels, optional
        Cuts the one axis that `axis` names into vectors of any lengths. What each vector has for
        itself then has the shape of `v`, with the segments on that axis.
    method : {"auto", "kernel", "native"}
        "kernel" runs the C kernel on the host, and "native" runs in JAX's own operations.
        "auto" is "kernel" for a concrete array on the CPU, and "native" under any
        transformation. A case that "native" lacks goes to the kernel.

    Returns
    -------
    jax.Array
        Of the shape and dtype of `v`. A vector whose data hold NaN is NaN.

    Raises
    ------
    ValueError
        If a shape does not fit, or "native" lacks the case. Also for a negative number or an
        empty set, if the values can be seen; "native" gives NaN in that vector.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from disfom import Box, Simplex
    >>> project(jnp.array([9.0, 1.0, 1.0]), Simplex() & Box(0, 0.5)).tolist()
    [0.5, 0.25, 0.25]
    """
    return apply(PROJECT, {"v": v, "metric": metric}, constraint, axis, segments, method)


def sparsemax(
    v: Operand,
    axis: Axis = -1,
    *,
    segments: Partition | Operand | None = None,
    method: str = "auto",
) -> jax.Array:
    """The point nearest to `v` with x ≥ 0 and Σx = 1: like softmax, but with exact zeros.

    Parameters
    ----------
    v : array_like
        The scores. −inf is a mask, and a vector that is all −inf gives zeros.
    axis : int or tuple of int, optional
        The axes of one vector; the others are a batch. The default is the last axis.
    segments : Partition or integer labels, optional
        Cuts the one axis that `axis` names into vectors of any lengths. What each vector has for
        itself then has the shape of `v`, with the segments on that axis.
    method : {"auto", "kernel", "native"}
        "kernel" runs the C kernel on the host, and "native" runs in JAX's own operations.
        "auto" is "kernel" for a concrete array on the CPU, and "native" under any
        transformation. A case that "native" lacks goes to the kernel.

    Returns
    -------
    jax.Array
        Of the shape and dtype of `v`. A vector whose data hold NaN is NaN.

    Raises
    ------
    ValueError
        If `axis` is out of bounds.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> sparsemax(jnp.array([1.0, 0.5, -1.0])).tolist()
    [0.75, 0.25, 0.0]
    """
    return apply(PROJECT, {"v": v}, _UNIT_SIMPLEX, axis, segments, method, empty_vectors=True)
