"""Reductions over segments in JAX."""

import math

import jax.numpy as jnp

from disfom._array import search
from disfom._array.ramps import Search
from disfom._array.segments import Segments
from disfom._checks.types import AnyArray


class JaxSegments(Segments):
    """The labels are the same for all of the batch, since `vmap` hides its own axis."""

    xp = jnp

    def _entries(self, array: AnyArray, start: float) -> AnyArray:
        totals = jnp.full((*array.shape[:-1], self.count), start, array.dtype)
        return totals.at[..., self.labels.reshape(-1)]

    def sums(self, array: AnyArray) -> AnyArray:
        array = array.astype(jnp.int32) if array.dtype == bool else array
        return self._entries(array, 0).add(array)

    def maxima(self, array: AnyArray) -> AnyArray:
        is_float = jnp.issubdtype(array.dtype, jnp.floating)
        return self._entries(array, -math.inf if is_float else -1).max(array)

    def spread(self, numbers: AnyArray) -> AnyArray:
        return numbers[..., self.labels.reshape(-1)]

    def search(self) -> Search:
        return search.by_newton
