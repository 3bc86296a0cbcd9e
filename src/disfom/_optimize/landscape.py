"""Shows `Accelerated` the objective, in better variables if the problem knows of any."""

import numpy as np

from disfom._adaptive.vector import is_separable
from disfom._checks.types import Array
from disfom._optimize.steps import Run

# No variable is scaled down by more than this power of two, so the metric fits in a float32.
_MOST_HALVINGS = 40


class Landscape:
    """Evaluates the objective in the variables z in which a step is taken. Here z is x."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.has_value = run.objective.has("value")

    def to_z(self, x: Array) -> Array:
        return x

    def to_x(self, z: Array) -> Array:
        return z

    def gradient_in_z(self, gradient: Array) -> Array:
        return gradient

    def prox(self, v: Array, stepsize: float) -> Array:
        return self._run.objective.prox(v, stepsize)

    def value(self, z: Array) -> float:
        return self._run.objective.value(self.to_x(z))

    def gradient(self, z: Array) -> Array:
        return self.gradient_in_z(self._run.estimates.again(self.to_x(z)))


class ScaledLandscape(Landscape):
    """Takes z = scales·x, which is Jacobi's preconditioner.

    The scales are powers of two, so zeros and bounds carry over exactly.
    """

    def __init__(self, run: Run, sizes: Array) -> None:
        super().__init__(run)
        powers = np.maximum(np.round(np.log2(sizes) - np.log2(sizes.max())), -_MOST_HALVINGS)
        self._scales: Array = np.exp2(powers).astype(run.x0.dtype)
        self._metric = self._scales**2

    def to_z(self, x: Array) -> Array:
        return x * self._scales

    def to_x(self, z: Array) -> Array:
        with np.errstate(over="raise"):
            return z / self._scales

    def gradient_in_z(self, gradient: Array) -> Array:
        with np.errstate(over="ignore"):
            return gradient / self._scales

    def prox(self, v: Array, stepsize: float) -> Array:
        return self.to_z(self._run.objective.prox(self.to_x(v), stepsize, metric=self._metric))


def landscape_of(run: Run) -> Landscape:
    """Scales the variables if the problem says that they are uneven, and the set is separable."""
    if is_separable(run.constraint) and (sizes := run.objective.uneven_sizes()) is not None:
        return ScaledLandscape(run, sizes)
    return Landscape(run)
