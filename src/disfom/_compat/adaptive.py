"""Migrates the stored states of `Adaptive`. A run keeps its stepsize and its thresholds."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from disfom._adaptive import threshold
from disfom._adaptive.array_form import STATE
from disfom._adaptive.probe import norm
from disfom._adaptive.state import ScalarState
from disfom._adaptive.stepsize import SHARE, TURNS
from disfom._checks.types import AnyArray, Array

# Release 0.2 stored these flat vectors, and numbers beside them.
OLD_VECTORS = ("anchor", "carry", "spread", "previous", "pressure")
# Release 0.3 stored its numbers as a tuple, in this order.
_NUMBERS_OF_0_3 = (
    *("steps", "gradient_unit", "x_unit", "usual_length", "stepsize", "turns", "x_size"),
    *("largest_lr", "last_move", "distance", "gradient_norm", "passed", "strictness"),
    *("gain_square", "count", "squares", "variance", "moved", "squared_distance"),
)
_FLOAT32_MAX = float(np.finfo(np.float32).max)


def from_0_3(
    old: Sequence[float],
    states: Sequence[Mapping[str, AnyArray]],
    selectivity: float,
    separable: bool,
    add_up: Callable[[list[AnyArray]], float],
) -> ScalarState:
    """Migrates `state_dict` format 3 or estimator format 2, and returns its numbers.

    `states` hold the arrays of each block, and change in place. `add_up` takes an array for each
    block, and gives the sum of all their entries.
    """
    values: dict[str, Any] = dict(zip(_NUMBERS_OF_0_3, old, strict=True))
    strictness = values.pop("strictness")
    # The gain was another sum then, so its average starts anew.
    values["gain_square"] = 0.0
    n = ScalarState(**values)
    n.threshold = strictness * threshold.level(n, selectivity)
    if n.variance == 0:
        return n

    # A squared deviation was scale²·(variance + pooled), and now is variance + scale²·pooled, with
    # `pooled` a share of the new variances' total. This solves for those that keep each deviation.
    slope, floor, pooled = threshold.pooling(n, separable, _FLOAT32_MAX)
    weights = [(s["previous"] != 0) / (slope * s["squares"] + floor) for s in states]
    deviations = [w * (s["variance"] + pooled) for w, s in zip(weights, states, strict=True)]
    share = pooled / n.variance
    new_pooled = share * add_up(deviations) / (1 + share * add_up(weights))
    for state, deviation, weight in zip(states, deviations, weights, strict=True):
        state["variance"][...] = (deviation - new_pooled * weight).clip(0)
    n.variance = add_up([state["variance"] for state in states])
    return n


def from_0_2(
    old: Mapping[str, Array | float], selectivity: float
) -> tuple[dict[str, Array], ScalarState]:
    """Returns the state of `state_dict` format 2 or of estimator format 1 in today's form.

    Its vectors are flat, and in their old dtype.
    """
    anchor, carry, spread, previous, pressure = (np.asarray(old[name]) for name in OLD_VECTORS)
    vectors = {"push": -pressure} if pressure.size else {}
    previous = previous + pressure if pressure.size else previous
    active = (previous != 0) | (carry != 0)
    steps = int(old["steps"])
    if not (steps and previous.any()):
        return vectors | {name: np.zeros_like(anchor) for name in STATE}, ScalarState()

    reach, level, strictness = (float(old[name]) for name in ("reach", "level", "strictness"))
    count, length = float(np.count_nonzero(active)), norm(previous)
    noise = float(old["noise"]) / reach
    stepsize = float(old["stepsize"]) * length / reach
    cut = level * strictness * noise * spread
    squares = steps / count  # equal for all, as the earlier step scaled none
    vectors |= {
        "start": anchor,
        "held": np.clip(carry / reach, -cut, cut),
        "squares": active * squares,
        "variance": active * np.maximum(spread**2 - old["pool"], 0) * noise**2,
        "previous": np.where(active & (previous == 0), np.finfo(anchor.dtype).tiny, previous),
    }
    numbers = ScalarState(
        steps=steps,
        gradient_unit=1 / length,
        x_unit=1 / reach,
        usual_length=1.0,
        stepsize=stepsize,
        turns=TURNS,
        x_size=(1 + norm(anchor)) / reach,
        largest_lr=float(old["most_pace"]),
        distance=1.0,
        gradient_norm=SHARE / stepsize,
        passed=min(2 * float(ndtr(-level)) / (1 - selectivity), 1) * count,
        threshold=level * strictness,
        count=count,
        squares=squares * count,
        variance=float(vectors["variance"].sum()),
    )
    return {name: array.astype(anchor.dtype) for name, array in vectors.items()}, numbers
