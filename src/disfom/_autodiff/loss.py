"""The Fenchel–Young loss of entmax, for both frameworks.

Let x be the answer, y its largest entry, and z the scores less the largest. With e = α − 1, the
loss is (e·⟨x, z⟩ − (y^e − 1)/e)/α less the target's z. That holds for all v and α, so the
framework's own derivatives of it are right.
"""

import math
from operator import index

import numpy as np

from disfom._autodiff.call import Call, Result
from disfom._checks.frameworks import is_framework_array
from disfom._checks.types import AnyArray
from disfom._operators.entmax import ENTMAX, log_of_support, tsallis_log
from disfom._problem.axes import Axes
from disfom._problem.fields import FIELDS


def entmax_loss(
    kind: type[Call[Result]],
    v: AnyArray,
    target: AnyArray,
    alpha: AnyArray,
    axis: object,
    ignore_index: int,
    reduction: str,
    method: str,
) -> Result:
    if reduction not in ("mean", "sum", "none"):
        raise ValueError(f"reduction must be 'mean', 'sum' or 'none', but is {reduction!r}")
    call = kind(v, axis, None, method)
    backend, xp, axes = call.backend, call.backend.xp, Axes(call.v.shape, axis, call.axis_name)
    target = target if is_framework_array(target) else np.asarray(target)
    target = call.as_labels(call.as_array(target), "target")
    if tuple(target.shape) != axes.batch_shape:
        raise ValueError(
            f"target has shape {tuple(target.shape)}, but the batch has shape {axes.batch_shape}"
        )

    # A vector that is ignored becomes all masks, so that nothing in it reaches a gradient.
    target = target[..., None]
    v = call.v if call.is_complex(call.v) else backend.cast(call.v, call.dtype)
    v = xp.where(target == index(ignore_index), -math.inf, axes.merged(v))
    x = axes.merged(kind(axes.restored(v), axis, None, method).apply(ENTMAX, None, alpha))
    (alpha,) = call.parts_of(alpha, "alpha")
    alpha = axes.for_vectors(alpha, FIELDS["parameter"], ENTMAX)[..., None]

    best = xp.argmax(v, -1)[..., None]
    largest, y = backend.take(v, best), backend.take(x, best)
    counts = largest != -math.inf
    largest = xp.where(counts, largest, 0.0)
    (mean_score,) = backend.sums(x * xp.where(x == 0, 0.0, v - largest))
    threshold = -tsallis_log(xp, log_of_support(xp, y), alpha - 1)
    # JAX gives NaN for an index that is too large, but would count a negative one from the end.
    chosen = xp.where(target < 0, math.nan, backend.take(v, xp.where(counts, target, 0)))
    losses = ((alpha - 1) * mean_score + threshold) / alpha - (chosen - largest)
    losses = losses - backend.constant(xp.clip(losses, None, 0.0))  # Rounding may go below 0.
    losses = xp.where(counts, losses, 0.0)[..., 0]
    if reduction == "mean":
        losses = losses / xp.clip(counts.sum(), 1, None)
    return call.like_v(losses if reduction == "none" else losses.sum())
