"""The equation behind every operator with one threshold, as in csrc/search/ramps.h.

At the threshold t, coordinate i moves by speedᵢ·clip(topᵢ − t, 0, heightᵢ). Its speed is its weight
over its metric. The weighted moves add up to N(t), which is piecewise linear and falls with t. The
threshold solves

    scale·N(t) = target + rate·t.

A radius or a total is a target, with scale 1 and rate 0. The squared norm has rate/scale = 1/ρ.
"""

from collections.abc import Callable
from typing import NamedTuple

from disfom._array.backend import Backend
from disfom._checks.types import AnyArray, Namespace


class Ramps(NamedTuple):
    tops: AnyArray  # −inf for a coordinate that never moves
    heights: AnyArray  # None if they are all infinite
    speeds: AnyArray  # None if they and the weights are all 1
    weights: AnyArray  # None if they are all 1
    target: AnyArray
    scale: AnyArray = None  # None for 1, with a rate of 0
    rate: AnyArray = None
    # If known, the threshold lies between this and 0, and no top lies strictly between them.
    lo: AnyArray = None

    def moves(self, rises: AnyArray) -> AnyArray:
        return rises if self.speeds is None else self.speeds * rises

    def weighted(self, moves: AnyArray) -> AnyArray:
        return moves if self.weights is None else self.weights * moves

    def terms(self, xp: Namespace, t: AnyArray = None) -> AnyArray:
        """The terms of the sum N(t), or of N(0) if t is None."""
        rises = xp.clip(self.tops if t is None else self.tops - t, 0.0, None)
        rises = rises if self.heights is None else xp.minimum(rises, self.heights)
        return self.weighted(self.moves(rises))

    def excess(self, value: AnyArray, t: AnyArray) -> AnyArray:
        """Positive if t is below the threshold, given that N(t) = value."""
        if self.scale is None:
            return value - self.target
        return self.scale * value - self.rate * t - self.target

    def is_above_threshold(self, value: AnyArray, t: AnyArray) -> AnyArray:
        """True if t is at or above the threshold, given that N(t) = value."""
        return value <= self.target if self.scale is None else self.excess(value, t) <= 0

    def remainder(self, value: AnyArray) -> AnyArray:
        """What is left of the target at t = 0, given that N(0) = value."""
        return self.target - (value if self.scale is None else self.scale * value)

    def breakpoints(self) -> list[AnyArray]:
        return [self.tops] if self.heights is None else [self.tops, self.tops - self.heights]


class Bracket(NamedTuple):
    """An interval around the threshold, with no breakpoint strictly inside."""

    hi: AnyArray
    lo: AnyArray


# The last argument is a floor below which the threshold does not matter, or None.
Search = Callable[[Backend, Ramps, AnyArray], Bracket]
