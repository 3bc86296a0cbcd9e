"""The equation behind every operator with one threshold, as in csrc/search/ramps.h.

At the threshold t, coordinate i moves by wᵢ·clip(topᵢ − t, 0, heightᵢ), and the weighted moves add
up to N(t), which is piecewise linear and falls with t. The threshold solves

    scale·N(t) = target + rate·t.

A radius or a total is a target, with scale 1 and rate 0. The squared norm has rate/scale = 1/ρ.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from disfom._solvers.array.backend import Backend


class Ramps(NamedTuple):
    tops: Any  # −inf for a coordinate that never moves
    heights: Any  # None if they are all infinite
    weights: Any  # None if they are all 1
    target: Any
    scale: Any = None  # None for 1, with a rate of 0
    rate: Any = None

    def weighted(self, values: Any) -> Any:
        """Times w², in an order that cannot underflow before the result does."""
        return values if self.weights is None else self.weights * (self.weights * values)

    def terms(self, xp: Any, t: Any) -> Any:
        """Those of N(t)."""
        moves = xp.clip(self.tops - t, 0.0, None)
        return self.weighted(moves if self.heights is None else xp.minimum(moves, self.heights))

    def excess(self, value: Any, t: Any) -> Any:
        """Positive if t is below the threshold, given that N(t) = value."""
        if self.scale is None:
            return value - self.target
        return self.scale * value - self.rate * t - self.target

    def breakpoints(self) -> list[Any]:
        return [self.tops] if self.heights is None else [self.tops, self.tops - self.heights]


# Finds the upper and lower end of a bracket around the threshold, with no breakpoint strictly
# inside. The last argument is a floor below which the threshold does not matter, or None.
Search = Callable[[Backend, Ramps, Any], tuple[Any, Any]]
