"""Draws the random iterate of the paper's Algorithm 1, Step 3, as the run goes."""

import copy
from typing import Self

import numpy as np

from disfom._checks.types import Array


class RandomOutput:
    """Keeps one iterate in `x`, by weighted reservoir sampling (Chao, 1982).

    Each iterate so far is that one with a probability in proportion to its weight.

    The draws come from a stream of their own, seeded by the state of the run's generator. So
    whatever repeats the batches repeats these too.
    """

    def __init__(self, x: Array, generator: np.random.Generator) -> None:
        self.x = x
        self._total = 0.0
        self._source = generator
        # Spawn one child, or else draw once. Neither is used, but the batches that a seed gives
        # would change without it.
        try:
            generator.spawn(1)
        except TypeError:  # seeded the legacy way
            generator.integers(2**63)
        self._seed = self._peek()
        self._generator = np.random.default_rng(self._seed)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # If the problem drew nothing, the next run on this generator would pick the same iterate.
        if self._peek() == self._seed:
            self._source.random()

    def _peek(self) -> list[int]:
        return list(copy.deepcopy(self._source.bit_generator).random_raw(4).tolist())

    def offer(self, x: Array, weight: float) -> None:
        self._total += weight
        if self._generator.random() * self._total < weight:
            self.x = x
