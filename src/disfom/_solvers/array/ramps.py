"""The equation behind every operator with one threshold, as in csrc/search/ramps.h.

At the threshold t, coordinate i moves by wᵢ·clip(topᵢ − t, 0, heightᵢ), and the weighted moves add
up to N(t), which is piecewise linear and falls with t. The threshold solves

    scale·N(t) = target + rate·t.

A radius or a total is a target, with scale 1 and rate 0. The squared norm has rate/scale = 1/ρ.
"""

from collections.abc import Callable
from typing import NamedTuple

from disfom._checks.types import AnyArray, Namespace
from disfom._solvers.array.backend import Backend


class Ramps(NamedTuple):
    tops: AnyArray  # −inf for a coordinate that never moves
    heights: AnyArray  # None if they are all infinite
    weights: AnyArray  # None if they are all 1
    target: AnyArray
    scale: AnyArray = None  # None for 1, with a rate of 0
    rate: AnyArray = None

    def weighted(self, values: AnyArray) -> AnyArray:
        """Times w², in an order that cannot underflow before the result does."""
        return values if self.weights is None else self.weights * (self.weights * values)

    def terms(self, xp: Namespace, t: AnyArray) -> AnyArray:
        """Those of N(t)."""
        moves = xp.clip(self.tops - t, 0.0, None)
        return self.weighted(moves if self.heights is None else xp.minimum(moves, self.heights))

    def excess(self, value: AnyArray, t: AnyArray) -> AnyArray:
        """Positive if t is below the threshold, given that N(t) = value."""
        if self.scale is None:
            return value - self.target
        return self.scale * value - self.rate * t - self.target

    def breakpoints(self) -> list[AnyArray]:
        return [self.tops] if self.heights is None else [self.tops, self.tops - self.heights]


# Finds the upper and lower end of a bracket around the threshold, with no breakpoint strictly
# inside. The last argument is a floor below which the threshold does not matter, or None.
Search = Callable[[Backend, Ramps, AnyArray], tuple[AnyArray, AnyArray]]
