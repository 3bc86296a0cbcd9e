"""The Fenchel–Young loss of entmax, for both frameworks.

Let x be the answer, y its largest entry, and z the scores less the largest. With e = α − 1, the
loss is (e·⟨x, z⟩ − (y^e − 1)/e)/α less the target's z. That holds for all v and α, so the
framework's own derivatives of it are right.
"""

import math
from functools import partial
from operator import index
from typing import cast

import numpy as np

from disfom._autodiff.call import Call, Result
from disfom._checks.frameworks import is_framework_array
from disfom._checks.types import AnyArray
from disfom._operators.entmax import ENTMAX, log_of_support, tsallis_log
from disfom._problem.axes import Axes
from disfom._problem.fields import FIELDS

# A score this far under the largest has a probability of 0, even in softmax and float64.
_OUT_OF_REACH = -1000.0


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
    axes = Axes(call.v.shape, axis, call.axis_name)
    target = target if is_framework_array(target) else np.asarray(target)
    target = call.as_labels(call.as_array(target), "target")
    if tuple(target.shape) != axes.batch_shape:
        raise ValueError(
            f"target has shape {tuple(target.shape)}, but the batch has shape {axes.batch_shape}"
        )
    losses_of = call.fused_losses or partial(_by_gathering, call)
    losses, counts = losses_of(axes, target, alpha, index(ignore_index))
    if reduction == "mean":
        losses = losses / call.backend.xp.clip(counts.sum(), 1, None)
    return cast("Result", losses if reduction == "none" else losses.sum())  # Half would overflow.


def _by_gathering(
    call: Call[Result], axes: Axes, target: AnyArray, alpha: AnyArray, ignore_index: int
) -> tuple[AnyArray, AnyArray]:
    """Each vector's loss, and whether it counts as more than padding."""
    backend, xp = call.backend, call.backend.xp
    # A vector that is ignored becomes all masks, so that nothing in it reaches a gradient.
    target = target[..., None]
    v = call.v if call.is_complex(call.v) else backend.cast(call.v, call.dtype)
    v = xp.where(target == ignore_index, -math.inf, axes.merged(v))
    x = axes.merged(type(call)(axes.restored(v), *call.settings).apply(ENTMAX, None, alpha))
    (alpha,) = call.parts_of(alpha, "alpha")
    alpha = axes.for_vectors(alpha, FIELDS["parameter"], ENTMAX)[..., None]

    # Each gather from v costs the backward pass an array, so one takes both scores.
    best = xp.argmax(v, -1)[..., None]
    counts = backend.take(backend.constant(v), best) != -math.inf
    pair = backend.take(v, xp.concatenate([best, xp.where(counts, target, 0)], axis=-1))
    pair = xp.where(counts, pair, 0.0)
    largest, shift = pair[..., :1], backend.constant(pair[..., :1])
    # JAX gives NaN for an index that is too large, but would count a negative one from the end.
    gap = xp.where(counts & (target < 0), math.nan, largest - pair[..., 1:])
    gap = xp.where(target == best, 0.0, gap)  # A sure answer's gradient then cancels exactly.
    # As Σx = 1, the derivative of the largest score can be subtracted after the sum.
    (mean_score,) = backend.sums(x * xp.clip(v - shift, _OUT_OF_REACH, None))
    mean_score = mean_score - (largest - shift)
    threshold = -tsallis_log(xp, log_of_support(xp, backend.take(x, best)), alpha - 1)
    losses = ((alpha - 1) * mean_score + threshold) / alpha + gap
    losses = losses - backend.constant(xp.clip(losses, None, 0.0))  # Rounding may go below 0.
    return xp.where(counts, losses, 0.0)[..., 0], counts
