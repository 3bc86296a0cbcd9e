"""Reductions over segments in JAX."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from disfom._array import search
from disfom._array.ramps import Search
from disfom._array.segments import Segments
from disfom._checks.types import AnyArray

# In any order, a sum of this many terms errs by at most 32 eps.
_BLOCK = 64
# This is 2³² over the golden ratio. Its multiples wrap around evenly, whatever their stride.
_GOLDEN = np.uint32(2654435769)


def _entries(array: AnyArray, start: float, index: AnyArray, count: int) -> AnyArray:
    return jnp.full((*array.shape[:-1], count), start, array.dtype).at[..., index]


def _tree(labels: AnyArray, count: int) -> list[tuple[AnyArray, int]]:
    """The levels of a tree whose roots are the segments: each node's parent, and their count.

    A scatter adds its terms one by one, so one scatter would lose the digits of a long segment.
    Each position takes a place in the range that its segment would have if they were sorted. A node
    is then one segment's part of a block of places, and its number is the label plus the block's.
    """
    length = labels.shape[0]
    sizes = jnp.zeros(count, labels.dtype).at[labels].add(1)
    shares = (jnp.arange(length, dtype=np.uint32) * _GOLDEN).astype(np.float32) * 2.0**-32
    within = jnp.minimum((shares * sizes[labels]).astype(labels.dtype), sizes[labels] - 1)
    places, levels, block = (jnp.cumsum(sizes) - sizes)[labels] + within, [], _BLOCK
    while block < (length if isinstance(length, int) else 2**30):
        places = places // _BLOCK
        parents, n_parents = labels + places, count + length // block
        levels.append((parents, n_parents))
        both = jnp.stack([labels, places])
        labels, places = _entries(both, 0, parents, n_parents).max(both)
        block *= _BLOCK
    return [*levels, (labels, count)]


class JaxSegments(Segments):
    """The labels are the same for all of the batch, since `vmap` hides its own axis."""

    xp = jnp

    def __init__(self, labels: AnyArray, count: int) -> None:
        super().__init__(labels, count)
        self._index = jnp.reshape(labels, -1).astype(np.int32)
        # The barrier keeps XLA from building the tree as it compiles, which takes seconds.
        self._levels = _tree(jax.lax.optimization_barrier(self._index), count)

    def sums(self, array: AnyArray) -> AnyArray:
        if not jnp.issubdtype(array.dtype, jnp.floating):
            array = array.astype(jnp.int32)
            return _entries(array, 0, self._index, self.count).add(array)
        for parents, count in self._levels:
            array = _entries(array, 0, parents, count).add(array)
        return array

    def maxima(self, array: AnyArray) -> AnyArray:
        is_float = jnp.issubdtype(array.dtype, jnp.floating)
        return _entries(array, -math.inf if is_float else -1, self._index, self.count).max(array)

    def spread(self, numbers: AnyArray) -> AnyArray:
        """It goes down the tree, so that its transpose is the same accurate sum."""
        for parents, _ in reversed(self._levels):
            numbers = numbers[..., parents]
        return numbers

    def search(self) -> Search:
        return search.by_newton
