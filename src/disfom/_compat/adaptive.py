"""Reads the state of the earlier `Adaptive`: `state_dict` format 2 and estimator format 1.

It had flat vectors "anchor", "carry", "spread", "previous" and "pressure", and numbers beside them.
The new state has the same stepsize and the same thresholds, so the run goes on without a jolt.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr

from disfom._adaptive.array_form import STATE
from disfom._adaptive.probe import norm
from disfom._adaptive.rule import SHARE, TURNS, ScalarState
from disfom._checks.types import Array

OLD_VECTORS = ("anchor", "carry", "spread", "previous", "pressure")


def upgraded(
    old: Mapping[str, Array | float], selectivity: float
) -> tuple[dict[str, Array], ScalarState]:
    """Returns the new state: its vectors, flat and in their old dtype, and its scalars."""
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
        strictness=strictness,
        count=count,
        squares=squares * count,
        variance=count * math.pow(noise, 2),
    )
    return {name: array.astype(anchor.dtype) for name, array in vectors.items()}, numbers
