"""The operators as differentiable functions of tensors."""

from __future__ import annotations

from typing import TypeAlias

from numpy.typing import ArrayLike
from torch import Tensor

from disfom._autodiff import loss
from disfom._operators import ENTMAX, L1, L1_BALL, L1_SQUARED, LINF, PROJECT, SPARSEMAX
from disfom._problem.partition import Partition
from disfom._sets import Constraint
from disfom._sets.simplex import Simplex
from disfom.torch._triton.call import call_for

Operand: TypeAlias = Tensor | ArrayLike
Dim: TypeAlias = int | tuple[int, ...] | None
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
    """The soft threshold, with gradients.

    It is `disfom.prox.l1` on tensors, and differs from it as `disfom.torch.l1_squared` says.

    Examples
    --------
    >>> import torch
    >>> l1(torch.tensor([3.0, -1.0, -2.0]), 1).tolist()
    [2.0, 0.0, -1.0]
    """
    call = call_for(method)(v, dim, segments, method, groups, group_dim)
    return call.apply(L1, constraint, penalty, center, weights, metric)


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
    """The proximal step of the squared ℓ1 norm, with gradients.

    It is `disfom.prox.l1_squared` on tensors. This lists only what differs, for all the layers.

    Parameters
    ----------
    v, rho, center : Tensor
        These have gradients. `v` may be in half precision too.
    weights, metric : Tensor, optional
        These are constants, and a gradient in one is refused.
    constraint : optional
        The set's bounds, total, radius, center and dense A have gradients.
    dim, group_dim : int or tuple of int, optional
        These are `axis` and `group_axis`.
    method : {"auto", "kernel", "native", "triton"}
        "kernel" runs the C kernel on the host, and "native" runs in torch's own operations.
        "auto" is "kernel" for a CPU tensor, and "native" on another device and while exporting
        or tracing. A case that "native" lacks goes to the kernel. "triton" runs one kernel on a
        CUDA device for each pass, and refuses a case that it lacks.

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
    call = call_for(method)(v, dim, segments, method, groups, group_dim)
    return call.apply(L1_SQUARED, constraint, rho, center, weights, metric)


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
    """The projection onto an ℓ1 ball, with gradients.

    It is `disfom.prox.l1_ball` on tensors, and differs from it as `disfom.torch.l1_squared` says.

    Examples
    --------
    >>> import torch
    >>> l1_ball(torch.tensor([3.0, -1.0, -2.0]), 2).tolist()
    [1.5, 0.0, -0.5]
    """
    call = call_for(method)(v, dim, segments, method, groups, group_dim)
    return call.apply(L1_BALL, constraint, radius, center, weights, metric)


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
    """The proximal step of the ℓ∞ norm, with gradients.

    It is `disfom.prox.linf` on tensors, and differs from it as `disfom.torch.l1_squared` says.

    Examples
    --------
    >>> import torch
    >>> linf(torch.tensor([3.0, -1.0, 0.5, -2.0]), 2).tolist()
    [1.5, -1.0, 0.5, -1.5]
    """
    return call_for(method)(v, dim, segments, method, groups, group_dim).apply(LINF, None, penalty)


def project(
    v: Tensor,
    constraint: Constraint,
    *,
    metric: Operand | None = None,
    dim: Dim = None,
    segments: Partition | Operand | None = None,
    method: str = "auto",
) -> Tensor:
    """The projection onto a set, with gradients.

    It is `disfom.prox.project` on tensors, and differs from it as `disfom.torch.l1_squared` says.

    Examples
    --------
    >>> import torch
    >>> from disfom import Box, Simplex
    >>> project(torch.tensor([9.0, 1.0, 1.0]), Simplex() & Box(0, 0.5)).tolist()
    [0.5, 0.25, 0.25]
    """
    return call_for(method)(v, dim, segments, method).apply(PROJECT, constraint, metric=metric)


def sparsemax(
    v: Tensor, dim: Dim = -1, *, segments: Partition | Operand | None = None, method: str = "auto"
) -> Tensor:
    """The point nearest to `v` with x ≥ 0 and Σx = 1: like softmax, but with exact zeros.

    It is `disfom.torch.project` onto `Simplex()`, but along the last axis by default. −inf in `v`
    is a mask, and a vector that is all −inf gives zeros.

    Examples
    --------
    >>> import torch
    >>> sparsemax(torch.tensor([1.0, 0.5, -1.0])).tolist()
    [0.75, 0.25, 0.0]
    """
    return call_for(method)(v, dim, segments, method).apply(SPARSEMAX, _UNIT_SIMPLEX)


def entmax(
    v: Tensor,
    alpha: Operand = 1.5,
    *,
    dim: Dim = -1,
    segments: Partition | Operand | None = None,
    method: str = "auto",
) -> Tensor:
    """Like softmax, but with exact zeros. `alpha`, from 1 to 2, may be learnt.

    It is `disfom.prox.entmax` on tensors, but along the last axis by default, and differs from it
    as `disfom.torch.l1_squared` says.

    Examples
    --------
    >>> import torch
    >>> entmax(torch.tensor([1.6, 1.2, -1.0]))
    tensor([0.6400, 0.3600, 0.0000])
    """
    return call_for(method)(v, dim, segments, method).apply(ENTMAX, None, alpha)


def entmax_loss(
    v: Tensor,
    target: Operand,
    alpha: Operand = 1.5,
    *,
    dim: Dim = -1,
    ignore_index: int = -100,
    reduction: str = "mean",
    method: str = "auto",
) -> Tensor:
    """The loss that is to `disfom.torch.entmax` as cross-entropy is to softmax.

    Its gradient in `v` is entmax(v) less 1 at the target. It is infinite if the target is masked.

    Parameters
    ----------
    target : Tensor of int
        Each vector's class. It has the shape of `v` without `dim`.
    ignore_index : int
        A vector with this target is padding, as is one that is all −inf. Its loss is 0.
    reduction : {"mean", "sum", "none"}
        The mean is over the vectors that are not padding, and is 0 if there are none.

    Examples
    --------
    >>> import torch
    >>> entmax_loss(torch.tensor([[3.0, 1.0], [0.0, 0.0]]), [0, 1], reduction="none")
    tensor([0.0000, 0.3905])
    """
    return loss.entmax_loss(
        call_for(method), v, target, alpha, dim, ignore_index, reduction, method
    )
