"""Keeps a run on exact gradients from climbing, though rounding blurs the value."""

import math

import numpy as np

from disfom._checks.types import Array
from disfom._optimize.objective import Objective

# A value may be off by this many roundings, which is the slack of a set too.
ROUNDINGS = 64
# The error at a few neighbours of x may fall this many times short of the worst.
_UNLUCKY = 16
# A step as long as x may end on a plateau that is lower than the start, but is no minimum.
_FIRST_SHARE = 0.1


def first_share(objective: Objective, x: Array) -> float:
    """Returns the share of the size of `x` by which a step with no known curvature may move it.

    Only the value shows that a long step has crossed a hill. With none, steps start short and grow.
    """
    return _FIRST_SHARE if objective.has("value") else math.sqrt(np.finfo(x.dtype).eps)


class Descent:
    """Holds the lowest value of a run. The problem must have `value`."""

    def __init__(self, objective: Objective, x0: Array) -> None:
        self._objective, self._eps = objective, float(np.finfo(x0.dtype).eps)
        self.lowest = objective.value(x0)
        self._error = 0.0  # This is the most that was measured since the value last clearly fell.

    def rounding(self, x: Array, gradient: Array) -> float:
        """Returns the error of a value near `x`, from its own last bits and from those of `x`."""
        with np.errstate(over="ignore"):
            size = abs(self.lowest) + float(np.vdot(np.abs(gradient), np.abs(x)))
        return ROUNDINGS * self._eps * size

    def admits(self, x: Array, gradient: Array, value: float) -> bool:
        """Whether the `value` after a step from `x` is finite, and no higher but for rounding.

        If the value's terms cancel, its error is far above its last bits. That error is measured,
        since a step that is short beside `x` may still cross a hill.
        """
        rise = value - self.lowest
        if not math.isfinite(value):
            return False
        if rise > max(self._error, self.rounding(x, gradient)):
            nearby = map(self._objective.value, self._objective.neighbours(x))
            spread = float(np.ptp([*filter(math.isfinite, nearby)] or [0]))
            self._error = max(self._error, _UNLUCKY * spread)
            if rise > self._error:
                return False
        self.lowest = min(self.lowest, value)
        if -rise > self._error:
            self._error = 0.0
        return True
