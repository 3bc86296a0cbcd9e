"""A `Vector` of NumPy arrays, whose owner can evaluate the same batch at another point."""

from collections.abc import Callable, Sequence

import numpy as np

from disfom import prox
from disfom._adaptive import probe
from disfom._adaptive.array_form import Block
from disfom._adaptive.vector import Vector
from disfom._checks.types import Array
from disfom._sets import ConvexSet


class HostVector(Vector):
    """A point is the blocks' entries in one flat array, and `gradient_at` takes and gives such.

    A set is for one block alone, whose x has the shape that the set expects.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        gradient_at: Callable[[Array], Array],
        region: ConvexSet | None = None,
    ) -> None:
        super().__init__(blocks, region, float(np.finfo(blocks[0].x.dtype).max))
        self._gradient_at = gradient_at

    def norm(self) -> float:
        return probe.norm(np.concatenate([b.x for b in self.blocks], axis=None))

    def project(self) -> None:
        x = self.blocks[0].x
        prox.project(x, self.region, out=x)

    def inverse_curvature(self) -> float | None:
        x = np.concatenate([b.x for b in self.blocks], axis=None)
        gradient = np.concatenate([b.gradient for b in self.blocks], axis=None)
        return probe.inverse_curvature(x, gradient, self._projected, self._gradient_at)

    def _projected(self, point: Array) -> Array:
        if self.region is None:
            return point
        return np.ravel(prox.project(point.reshape(self.blocks[0].x.shape), self.region))
