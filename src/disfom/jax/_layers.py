"""The operators as differentiable functions of JAX arrays."""

from __future__ import annotations

from typing import TypeAlias

import jax
from numpy.typing import ArrayLike

from disfom._autodiff import loss
from disfom._checks.types import Axis
from disfom._operators import ENTMAX, L1, L1_BALL, L1_SQUARED, LINF, PROJECT, SPARSEMAX
from disfom._problem.partition import Partition
from disfom._sets import Constraint
from disfom._sets.simplex import Simplex
from disfom.jax._call import JaxCall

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
    """The soft threshold, with gradients.

    It is `disfom.prox.l1` on JAX arrays, and differs from it as `disfom.jax.l1_squared` says.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> l1(jnp.array([3.0, -1.0, -2.0]), 1).tolist()
    [2.0, 0.0, -1.0]
    """
    call = JaxCall(v, axis, segments, method, groups, group_axis)
    return call.apply(L1, constraint, penalty, center, weights, metric)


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
    """The proximal step of the squared ℓ1 norm, with gradients.

    It is `disfom.prox.l1_squared` on JAX arrays. This lists only what differs, for all the layers.

    Parameters
    ----------
    v, rho, center : array_like
        These have gradients. `v` may be in half precision too.
    weights, metric : array_like, optional
        These are constants, and a gradient in one is refused.
    constraint : optional
        The set's bounds, total, radius, center and dense A have gradients.
    method : {"auto", "kernel", "native"}
        "kernel" runs the C kernel on the host, and "native" runs in JAX's own operations.
        "auto" is "kernel" on one CPU device, but "native" for a small array under a
        transformation, and while exporting. A case that "native" lacks goes to the kernel.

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
    call = JaxCall(v, axis, segments, method, groups, group_axis)
    return call.apply(L1_SQUARED, constraint, rho, center, weights, metric)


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
    """The projection onto an ℓ1 ball, with gradients.

    It is `disfom.prox.l1_ball` on JAX arrays, and differs from it as `disfom.jax.l1_squared` says.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> l1_ball(jnp.array([3.0, -1.0, -2.0]), 2).tolist()
    [1.5, 0.0, -0.5]
    """
    call = JaxCall(v, axis, segments, method, groups, group_axis)
    return call.apply(L1_BALL, constraint, radius, center, weights, metric)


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
    """The proximal step of the ℓ∞ norm, with gradients.

    It is `disfom.prox.linf` on JAX arrays, and differs from it as `disfom.jax.l1_squared` says.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> linf(jnp.array([3.0, -1.0, 0.5, -2.0]), 2).tolist()
    [1.5, -1.0, 0.5, -1.5]
    """
    return JaxCall(v, axis, segments, method, groups, group_axis).apply(LINF, None, penalty)


def project(
    v: Operand,
    constraint: Constraint,
    *,
    metric: Operand | None = None,
    axis: Axis = None,
    segments: Partition | Operand | None = None,
    method: str = "auto",
) -> jax.Array:
    """The projection onto a set, with gradients.

    It is `disfom.prox.project` on JAX arrays, and differs from it as `disfom.jax.l1_squared` says.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from disfom import Box, Simplex
    >>> project(jnp.array([9.0, 1.0, 1.0]), Simplex() & Box(0, 0.5)).tolist()
    [0.5, 0.25, 0.25]
    """
    return JaxCall(v, axis, segments, method).apply(PROJECT, constraint, metric=metric)


def sparsemax(
    v: Operand,
    axis: Axis = -1,
    *,
    segments: Partition | Operand | None = None,
    method: str = "auto",
) -> jax.Array:
    """The point nearest to `v` with x ≥ 0 and Σx = 1: like softmax, but with exact zeros.

    It is `disfom.jax.project` onto `Simplex()`, but along the last axis by default. −inf in `v`
    is a mask, and a vector that is all −inf gives zeros.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> sparsemax(jnp.array([1.0, 0.5, -1.0])).tolist()
    [0.75, 0.25, 0.0]
    """
    return JaxCall(v, axis, segments, method).apply(SPARSEMAX, _UNIT_SIMPLEX)


def entmax(
    v: Operand,
    alpha: Operand = 1.5,
    *,
    axis: Axis = -1,
    segments: Partition | Operand | None = None,
    method: str = "auto",
) -> jax.Array:
    """Like softmax, but with exact zeros. `alpha`, from 1 to 2, may be learnt.

    It is `disfom.prox.entmax` on JAX arrays, but along the last axis by default, and differs from
    it as `disfom.jax.l1_squared` says.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> [round(x, 4) for x in entmax(jnp.array([1.6, 1.2, -1.0])).tolist()]
    [0.64, 0.36, 0.0]
    """
    return JaxCall(v, axis, segments, method).apply(ENTMAX, None, alpha)


def entmax_loss(
    v: Operand,
    target: Operand,
    alpha: Operand = 1.5,
    *,
    axis: Axis = -1,
    ignore_index: int = -100,
    reduction: str = "mean",
    method: str = "auto",
) -> jax.Array:
    """The loss that is to `disfom.jax.entmax` as cross-entropy is to softmax.

    Its gradient in `v` is entmax(v) less 1 at the target. It is infinite if the target is masked.

    Parameters
    ----------
    target : array_like of int
        Each vector's class, in the shape of `v` without `axis`. One out of range gives NaN.
    ignore_index, reduction
        A vector with this target, or one that is all −inf, is padding, and has a loss of 0.
        "mean" leaves those out. The other reductions are "sum" and "none".

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> round(float(entmax_loss(jnp.array([0.0, 0.0]), 1)), 4)
    0.3905
    """
    return loss.entmax_loss(JaxCall, v, target, alpha, axis, ignore_index, reduction, method)
