"""What the array forms need of a framework beyond NumPy's names for elementwise operations."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from disfom._checks.types import AnyArray, Namespace

State = TypeVar("State")


class Backend:
    """Array operations for NumPy. torch and JAX subclass this.

    All work along the last axis. Reductions keep it, and take several arrays, so that a vector
    that is spread over processes needs one exchange for them all.
    """

    xp: Namespace = np
    # False if nothing will differentiate the answer, which saves the work that only serves that.
    has_gradients = False
    # True if `repeat` is a compiled loop, so that the host reads no value to end it.
    has_loops = False

    def sums(self, *arrays: AnyArray) -> list[AnyArray]:
        return [self.xp.sum(array, axis=-1, keepdims=True) for array in arrays]

    def maxima(self, *arrays: AnyArray) -> list[AnyArray]:
        return [self.xp.amax(array, axis=-1, keepdims=True) for array in arrays]

    def sort(self, array: AnyArray, *, has_runs: bool = False) -> tuple[AnyArray, AnyArray]:
        """The entries from the largest down, and their indices. `has_runs` is a hint that long
        stretches are in order already."""
        order = self.xp.argsort(-array, axis=-1)
        return self.take(array, order), order

    def take(self, array: AnyArray, index: AnyArray) -> AnyArray:
        return self.xp.take_along_axis(array, index, axis=-1)

    def running_sums(self, array: AnyArray) -> AnyArray:
        return self.xp.cumsum(array, -1)

    def ranks(self, array: AnyArray) -> AnyArray:
        """The numbers from 1 to the length, in the array's dtype."""
        return self.xp.arange(1, array.shape[-1] + 1, dtype=array.dtype)

    def following(self, array: AnyArray) -> AnyArray:
        """Each entry's successor, and −inf for the last."""
        end = self.xp.full_like(array[..., :1], -math.inf)
        return self.xp.concatenate([array[..., 1:], end], axis=-1)

    def index_bits(self, length: int) -> int:
        """How many bits hold any index into this many entries."""
        return (length - 1).bit_length()

    def cast(self, array: AnyArray, dtype: object) -> AnyArray:
        return array.astype(dtype)

    def constant(self, array: AnyArray) -> AnyArray:
        """The same values, with no gradient."""
        return array

    def with_value(self, array: AnyArray, value: AnyArray) -> AnyArray:
        """`value`, with the derivatives of `array`, which is finite and has the same shape."""
        return value

    def first_largest(self, array: AnyArray) -> AnyArray:
        """True at one largest entry of each vector. Only gradients need it."""
        return self.xp.arange(array.shape[-1]) == self.xp.argmax(array, axis=-1, keepdims=True)

    def repeat(
        self, step: Callable[[State], State], state: State, is_done: Callable[[State], AnyArray]
    ) -> State:
        """Steps until `is_done` holds for every vector."""
        while not is_done(state).all():
            state = step(state)
        return state
