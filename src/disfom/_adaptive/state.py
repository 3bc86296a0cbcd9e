"""The settings of one step of `Adaptive`, and the numbers that it hands to the next."""

from dataclasses import dataclass
from typing import NamedTuple

from disfom._checks import checks

# Each of the rule's moving averages keeps this share of its last value.
MEMORY = 0.9
# This step is the first to know how many coordinates stand out from their noise. Up to it the
# threshold jumps up to its level, and DoWG waits, since what has moved may be put back.
OPENING = 3


@dataclass
class ScalarState:
    """The state that belongs to no coordinate. The names of the fields are a stored format.

    All but the units themselves are in those units.
    """

    steps: int = 0
    gradient_unit: float = 1.0
    x_unit: float = 1.0
    usual_length: float = 0.0  # of a gradient
    stepsize: float = 0.0  # before lr
    # The search.
    turns: int = 0
    x_size: float = 0.0  # 1 + ‖x‖ at the start
    largest_lr: float = 0.0
    last_move: float = 0.0
    # DoWG.
    distance: float = 0.0  # the farthest that x has been from its start
    gradient_norm: float = 0.0  # the root of Σ (distance then/distance now)²·size
    # The threshold.
    passed: float = 0.0
    threshold: float = 0.0  # in standard deviations
    gain_square: float = 0.0
    # Running totals over the coordinates that were ever active.
    count: float = 0.0
    squares: float = 0.0
    variance: float = 0.0
    moved: float = 0.0
    squared_distance: float = 0.0


class Settings(NamedTuple):
    lr: float
    selectivity: float
    # The share of the batch that was never seen before; None if the gradient's error is not new.
    fresh: float | None = 1.0
    # With finite data the noise comes back in every pass, which adds this many times its variance.
    reuse_variance: float = 0.0
    decoupled_decay: float = 0.0


def checked_selectivity(value: object) -> float:
    selectivity = checks.number(value, "selectivity")
    if not 0 <= selectivity < 1:
        raise ValueError(f"selectivity must be at least 0 and below 1, but is {selectivity}")
    return selectivity
