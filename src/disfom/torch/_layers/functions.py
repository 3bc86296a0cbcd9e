"""The operators as differentiable functions of tensors."""

from __future__ import annotations

from typing import TypeAlias

from numpy.typing import ArrayLike
from torch import Tensor

from disfom._operators import L1, L1_BALL, L1_SQUARED, PROJECT
from disfom._problem.partition import Partition
from disfom._sets import Constraint
from disfom._sets.simplex import Simplex
from disfom.torch._layers import eager
from disfom.torch._layers.dispatch import Dim, apply, apply_linf

Operand: TypeAlias = Tensor | ArrayLike
_UNIT_SIMPLEX = Simplex()


def l1(
    v: Tensor,
    penalty: Operand,
    *,
    center: Operand | None = None,
    weights: Operand | None = None,
    metric: Operand | None = None,
    constraint: Constraint = None,
    dim: Dim = None,
    segments: Partition | Operand | None = None,
    groups: Partition | Operand | None = None,
    group_dim: Dim = None,
    method: str = "auto",
) -> Tensor:
    """argmin of ½‖x − v‖² + penalty·‖x − center‖₁, the soft threshold, with gradients.

    Parameters
    ----------
    v : Tensor
        The point to step from, real or complex.
    penalty : float or Tensor
        The weight of the norm, at least 0. It broadcasts to the batch's shape.
    center : Tensor, optional
        Broadcasts to the shape of `v`. The default is the origin.
    weights : Tensor, optional
        Turn the norm into Σ weightsᵢ·|xᵢ − centerᵢ|. They are constants, and at least 0.
        With groups, each has one weight.
    metric : Tensor, optional
        Turns ‖x − v‖² into Σ metricᵢ·(xᵢ − vᵢ)². It is a constant above 0, and broadcasts to the
        shape of `v`. Complex values and groups take none.
    constraint : a set such as a Box or a Simplex, or several joined by &, optional
        The set that x must lie in. Its bounds, total, radius, center and dense A have gradients.
        Complex values and groups take none.
    dim : int or tuple of int, optional
        The axes of one vector; the others are a batch. By default all of `v` is one vector.
    segments : Partition or integer labels, optional
        Cuts the one axis that `dim` names into vectors of any lengths. What each vector has for
        itself then has the shape of `v`, with the segments on that axis.
    groups : Partition or integer labels, optional
        Divides one vector's coordinates, in C order. Each group's Euclidean length then takes the
        place of a coordinate's magnitude, as a complex number's modulus does.
    group_dim : int or tuple of int, optional
        The same for groups of one shape: these are the axes of one group.
    method : {"auto", "kernel", "native"}
        "kernel" runs the C kernel on the host, and "native" runs in torch's own operations.
        "auto" is "kernel" for a CPU tensor, and "native" on another device and while exporting
        or tracing. A case that "native" lacks goes to the kernel.

    Returns
    -------
    Tensor
        Of the shape and dtype of `v`. A vector whose data hold NaN is NaN.

    Raises
    ------
    ValueError
        If a shape does not fit, or "native" lacks the case. Also for a negative number or an
        empty set, if the values can be seen; "native" gives NaN in that vector.

    Examples
    --------
    >>> import torch
    >>> l1(torch.tensor([3.0, -1.0, -2.0]), 1).tolist()
    [2.0, 0.0, -1.0]
    """
    given = {"v": v, "parameter": penalty, "center": center, "weights": weights, "metric": metric}
    return apply(L1, given, constraint, dim, segments, method, groups, group_dim)


def l1_squared(
    v: Tensor,
    rho: Operand,
    *,
    center: Operand | None = None,
    weights: Operand | None = None,
    metric: Operand | None = None,
    constraint: Constraint = None,
    dim: Dim = None,
    segments: Partition | Operand | None = None,
    groups: Partition | Operand | None = None,
    group_dim: Dim = None,
    method: str = "auto",
) -> Tensor:
    """argmin of ½‖x − v‖² + (rho/2)·‖x − center‖₁², with gradients.

    Parameters
    ----------
    v : Tensor
        The point to step from, real or complex.
    rho : float or Tensor
        The weight of the squared norm, at least 0. It broadcasts to the batch's shape.
    center : Tensor, optional
        Broadcasts to the shape of `v`. The default is the origin.
    weights : Tensor, optional
        Turn the norm into Σ weightsᵢ·|xᵢ − centerᵢ|. They are constants, and at least 0.
        With groups, each has one weight.
    metric : Tensor, optional
        Turns ‖x − v‖² into Σ metricᵢ·(xᵢ − vᵢ)². It is a constant above 0, and broadcasts to the
        shape of `v`. Complex values and groups take none.
    constraint : a set such as a Box or a Simplex, or several joined by &, optional
        The set that x must lie in. Its bounds, total, radius, center and dense A have gradients.
        Complex values and groups take none.
    dim : int or tuple of int, optional
        The axes of one vector; the others are a batch. By default all of `v` is one vector.
    segments : Partition or integer labels, optional
        Cuts the one axis that `dim` names into vectors of any lengths. What each vector has for
        itself then has the shape of `v`, with the segments on that axis.
    groups : Partition or integer labels, optional
        Divides one vector's coordinates, in C order. Each group's Euclidean length then takes the
        place of a coordinate's magnitude, as a complex number's modulus does.
    group_dim : int or tuple of int, optional
        The same for groups of one shape: these are the axes of one group.
    method : {"auto", "kernel", "native"}
        "kernel" runs the C kernel on the host, and "native" runs in torch's own operations.
        "auto" is "kernel" for a CPU tensor, and "native" on another device and while exporting
        or tracing. A case that "native" lacks goes to the kernel.

    Returns
    -------
    Tensor
        Of the shape and dtype of `v`. A vector whose data hold NaN is NaN.

    Raises
    ------
    ValueError
        If a shape does not fit, or "native" lacks the case. Also for a negative number or an
        empty set, if the values can be seen; "native" gives NaN in that vector.

    Examples
    --------
    >>> import torch
    >>> l1_squared(torch.tensor([3.0, -1.0, -2.0]), 0.5).tolist()
    [1.75, 0.0, -0.75]
    """
    given = {"v": v, "parameter": rho, "center": center, "weights": weights, "metric": metric}
    return apply(L1_SQUARED, given, constraint, dim, segments, method, groups, group_dim)


def l1_ball(
    v: Tensor,
    radius: Operand,
    *,
    center: Operand | None = None,
    weights: Operand | None = None,
    metric: Operand | None = None,
    constraint: Constraint = None,
    dim: Dim = None,
    segments: Partition | Operand | None = None,
    groups: Partition | Operand | None = None,
    group_dim: Dim = None,
    method: str = "auto",
) -> Tensor:
    """The point nearest to `v` with ‖x − center‖₁ ≤ radius, with gradients.

    Parameters
    ----------
    v : Tensor
        The point to step from, real or complex.
    radius : float or Tensor
        The limit on the norm, at least 0. It broadcasts to the batch's shape.
    center : Tensor, optional
        Broadcasts to the shape of `v`. The default is the origin.
    weights : Tensor, optional
        Turn the norm into Σ weightsᵢ·|xᵢ − centerᵢ|. They are constants, and at least 0.
        With groups, each has one weight.
    metric : Tensor, optional
        Turns ‖x − v‖² into Σ metricᵢ·(xᵢ − vᵢ)². It is a constant above 0, and broadcasts to the
        shape of `v`. Complex values and groups take none.
    constraint : a set such as a Box or a Simplex, or several joined by &, optional
        The set that x must lie in. Its bounds, total, radius, center and dense A have gradients.
        Complex values and groups take none.
    dim : int or tuple of int, optional
        The axes of one vector; the others are a batch. By default all of `v` is one vector.
    segments : Partition or integer labels, optional
        Cuts the one axis that `dim` names into vectors of any lengths. What each vector has for
        itself then has the shape of `v`, with the segments on that axis.
    groups : Partition or integer labels, optional
        Divides one vector's coordinates, in C order. Each group's Euclidean length then takes the
        place of a coordinate's magnitude, as a complex number's modulus does.
    group_dim : int or tuple of int, optional
        The same for groups of one shape: these are the axes of one group.
    method : {"auto", "kernel", "native"}
        "kernel" runs the C kernel on the host, and "native" runs in torch's own operations.
        "auto" is "kernel" for a CPU tensor, and "native" on another device and while exporting
        or tracing. A case that "native" lacks goes to the kernel.

    Returns
    -------
    Tensor
        Of the shape and dtype of `v`. A vector whose data hold NaN is NaN.

    Raises
    ------
    ValueError
        If a shape does not fit, or "native" lacks the case. Also for a negative number or an
        empty set, if the values can be seen; "native" gives NaN in that vector.

    Examples
    --------
    >>> import torch
    >>> l1_ball(torch.tensor([3.0, -1.0, -2.0]), 2).tolist()
    [1.5, 0.0, -0.5]
    """
    given = {"v": v, "parameter": radius, "center": center, "weights": weights, "metric": metric}
    return apply(L1_BALL, given, constraint, dim, segments, method, groups, group_dim)


def linf(
    v: Tensor,
    penalty: Operand,
    *,
    dim: Dim = None,
    segments: Partition | Operand | None = None,
    groups: Partition | Operand | None = None,
    group_dim: Dim = None,
    method: str = "auto",
) -> Tensor:
    """argmin of ½‖x − v‖² + penalty·‖x‖∞, with gradients.

    Parameters
    ----------
    v : Tensor
        The point to step from, real or complex.
    penalty : float or Tensor
        The weight of the norm, at least 0. It broadcasts to the batch's shape.
    dim : int or tuple of int, optional
        The axes of one vector; the others are a batch. By default all of `v` is one vector.
    segments : Partition or integer labels, optional
        Cuts the one axis that `dim` names into vectors of any lengths. What each vector has for
        itself then has the shape of `v`, with the segments on that axis.
    groups : Partition or integer labels, optional
        Divides one vector's coordinates, in C order. Each group's Euclidean length then takes the
        place of a coordinate's magnitude, as a complex number's modulus does.
    group_dim : int or tuple of int, optional
        The same for groups of one shape: these are the axes of one group.
    method : {"auto", "kernel", "native"}
        "kernel" runs the C kernel on the host, and "native" runs in torch's own operations.
        "auto" is "kernel" for a CPU tensor, and "native" on another device and while exporting
        or tracing.

    Returns
    -------
    Tensor
        Of the shape and dtype of `v`. A vector whose data hold NaN is NaN.

    Raises
    ------
    ValueError
        If a shape does not fit. Also for a negative penalty, if it can be seen; "native" gives NaN
        in that vector.

    Examples
    --------
    >>> import torch
    >>> linf(torch.tensor([3.0, -1.0, 0.5, -2.0]), 2).tolist()
    [1.5, -1.0, 0.5, -1.5]
    """
    return apply_linf(v, penalty, dim, segments, method, groups, group_dim)


def project(
    v: Tensor,
    constraint: Constraint,
    *,
    metric: Operand | None = None,
    dim: Dim = None,
    segments: Partition | Operand | None = None,
    method: str = "auto",
) -> Tensor:
    """The point of `constraint` nearest to `v`, with gradients.

    Parameters
    ----------
    v : Tensor
        On a `Simplex`, with or without a `Box`, −inf puts a coordinate at its lower bound.
    constraint : a set such as a Box or a Simplex, or several joined by &
        The set that x must lie in. Its bounds, total, radius, center and dense A have gradients.
    metric : Tensor, optional
        Turns ‖x − v‖² into Σ metricᵢ·(xᵢ − vᵢ)². It is a constant above 0, and broadcasts to the
        shape of `v`. A complex `v` takes none.
    dim : int or tuple of int, optional
        The axes of one vector; the others are a batch. By default all of `v` is one vector.
    segments : Partition or integer labels, optional
        Cuts the one axis that `dim` names into vectors of any lengths. What each vector has for
        itself then has the shape of `v`, with the segments on that axis.
    method : {"auto", "kernel", "native"}
        "kernel" runs the C kernel on the host, and "native" runs in torch's own operations.
        "auto" is "kernel" for a CPU tensor, and "native" on another device and while exporting
        or tracing. A case that "native" lacks goes to the kernel.

    Returns
    -------
    Tensor
        Of the shape and dtype of `v`. A vector whose data hold NaN is NaN.

    Raises
    ------
    ValueError
        If a shape does not fit, or "native" lacks the case. Also for a negative number or an
        empty set, if the values can be seen; "native" gives NaN in that vector.

    Examples
    --------
    >>> import torch
    >>> from disfom import Box, Simplex
    >>> project(torch.tensor([9.0, 1.0, 1.0]), Simplex() & Box(0, 0.5)).tolist()
    [0.5, 0.25, 0.25]
    """
    return apply(PROJECT, {"v": v, "metric": metric}, constraint, dim, segments, method)


def sparsemax(
    v: Tensor, dim: Dim = -1, *, segments: Partition | Operand | None = None, method: str = "auto"
) -> Tensor:
    """The point nearest to `v` with x ≥ 0 and Σx = 1: like softmax, but with exact zeros.

    Parameters
    ----------
    v : Tensor
        The scores. −inf is a mask, and a vector that is all −inf gives zeros.
    dim : int or tuple of int, optional
        The axes of one vector; the others are a batch. The default is the last axis.
    segments : Partition or integer labels, optional
        Cuts the one axis that `dim` names into vectors of any lengths. What each vector has for
        itself then has the shape of `v`, with the segments on that axis.
    method : {"auto", "kernel", "native"}
        "kernel" runs the C kernel on the host, and "native" runs in torch's own operations.
        "auto" is "kernel" for a CPU tensor, and "native" on another device and while exporting
        or tracing. A case that "native" lacks goes to the kernel.

    Returns
    -------
    Tensor
        Of the shape and dtype of `v`. A vector whose data hold NaN is NaN.

    Raises
    ------
    ValueError
        If `dim` is out of bounds.

    Examples
    --------
    >>> import torch
    >>> sparsemax(torch.tensor([1.0, 0.5, -1.0])).tolist()
    [0.75, 0.25, 0.0]
    """
    is_eager = method in ("auto", "kernel") and segments is None
    if is_eager and (x := eager.sparsemax(v, dim)) is not None:
        return x
    return apply(PROJECT, {"v": v}, _UNIT_SIMPLEX, dim, segments, method, empty_vectors=True)
