"""What the array forms need of a framework beyond NumPy's names for elementwise operations."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

State = TypeVar("State")


class Backend:
    """NumPy's. A framework overrides what it does differently.

    Reductions run over the last axis, and keep it. Each takes several arrays, so that a vector
    that is spread over processes needs one exchange for them all.
    """

    xp: Any = np

    def sums(self, *arrays: Any) -> list[Any]:
        return [self.xp.sum(array, axis=-1, keepdims=True) for array in arrays]

    def maxima(self, *arrays: Any) -> list[Any]:
        return [self.xp.amax(array, axis=-1, keepdims=True) for array in arrays]

    def cast(self, array: Any, dtype: Any) -> Any:
        return array.astype(dtype)

    def constant(self, array: Any) -> Any:
        """The same values, with no gradient."""
        return array

    def repeat(
        self, step: Callable[[State], State], state: State, is_done: Callable[[State], Any]
    ) -> State:
        """Steps until `is_done` holds for every vector."""
        while not is_done(state).all():
            state = step(state)
        return state
