"""A linear model in the middle of its run, in coordinates that it scales itself."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from disfom._adaptive import probe, rule
from disfom._adaptive.array_form import STATE, Block
from disfom._adaptive.passes import Vector
from disfom._checks import checks
from disfom._checks.types import Array
from disfom._linear.scales import Moments
from disfom._linear.table import DenseTable, Rows, SparseTable, Table, occurring

# The derivative of each row's loss with respect to its scores, from the scores and the rows.
Slopes = Callable[[Array, Array], Array]
_LARGEST = float(np.finfo(float).max)


class Batch(NamedTuple):
    rows: Array
    shares: Array | float  # each row's weight in the gradient, as a column
    settings: rule.Settings


def _with_zeros(arrays: Array, places: Array) -> Array:
    """`np.insert` along the second axis. For a few places, to copy the runs is far quicker."""
    if places.size > arrays.shape[1] // 256:
        return np.insert(arrays, places, 0, axis=1)
    result = np.zeros((len(arrays), arrays.shape[1] + places.size, *arrays.shape[2:]))
    for i, (first, end) in enumerate(itertools.pairwise([0, *places, arrays.shape[1]])):
        result[:, first + i : end + i] = arrays[:, first:end]
    return result


@dataclass
class Model:
    """The names of the fields are a stored format. Only the columns that have occurred are kept."""

    columns: Array
    moments: Moments
    weight: float  # of all rows so far
    offset: Array
    factor: Array
    # x and then the step's state, by column and by score; and the same for the intercepts.
    slopes: Array
    intercepts: Array
    numbers: rule.Numbers

    @classmethod
    def empty(cls, scores: int) -> "Model":
        none, depth = np.zeros(0), 1 + len(STATE)
        arrays = np.zeros((depth, 0, scores)), np.zeros((depth, scores))
        return cls(
            np.zeros(0, np.intp),
            Moments(none, none, none),
            0.0,
            none,
            none,
            *arrays,
            rule.Numbers(),
        )

    def restarted(self) -> "Model":
        """With the same scales, and nothing learnt."""
        slopes, intercepts = np.zeros_like(self.slopes), np.zeros_like(self.intercepts)
        return replace(self, slopes=slopes, intercepts=intercepts, numbers=rule.Numbers())

    def coefficients(self) -> tuple[Array, Array]:
        """The slopes of `columns` and the intercepts, in the data's own units."""
        return self.slopes[0] * self.factor[:, None], self.intercepts[0] - (
            self.offset * self.factor
        ) @ self.slopes[0]

    def meet(self, X: Any, weights: Array, centered: bool) -> tuple["Model", Table]:
        """A copy that predicts the same, with scales that take these rows in too."""
        own = occurring(X)
        new = own[np.searchsorted(self.columns, own) == np.searchsorted(self.columns, own, "right")]
        places = np.searchsorted(self.columns, new)
        columns = np.insert(self.columns, places, new)
        table = SparseTable(X, columns, own) if checks.is_sparse(X) else DenseTable(X)
        slopes = _with_zeros(self.slopes, places)
        *known, offset, factor = _with_zeros(
            np.array([*self.moments, self.offset, self.factor]), places
        )
        with np.errstate(over="ignore", invalid="ignore"):
            moments = Moments(*known).merged(table.moments(weights))
            model = Model(
                columns,
                moments,
                self.weight + weights.sum(),
                *(offset, factor),
                slopes,
                self.intercepts.copy(),
                replace(self.numbers),
            )
            model.offset, model.factor = moments.scales(model.weight, centered)
        if not np.isfinite(moments.squares + moments.mean**2).all():
            raise ValueError("X has entries whose squares overflow; scale it down")
        table.scale(model.offset, model.factor)

        x, before = slopes[0], self._squared_length()
        model.intercepts[0] += ((model.offset - offset) * factor) @ x
        x *= np.divide(factor, model.factor, out=np.zeros_like(factor), where=model.factor > 0)[
            :, None
        ]
        # x is longer or shorter in the new units, but has not travelled, so the stepsize must not
        # grow. It falls, since rows that stretch the scales have more curvature than the rest.
        n, after = model.numbers, model._squared_length()
        n.squared_distance = after * n.x_unit * n.x_unit
        growth = math.sqrt(after / before) if after > before > 0 else 1.0
        n.distance, n.gradient_norm = growth * n.distance, growth**1.5 * n.gradient_norm
        return model, table

    def _squared_length(self) -> float:
        return float(sum(np.vdot(x, x) for x in (self.slopes[0], self.intercepts[0])))

    def scores(self, block: Rows) -> Any:
        return (
            block.times(self.slopes[0] if block.slots is None else self.slopes[0][block.slots])
            + self.intercepts[0]
        )

    def learn(
        self, table: Table, slopes_of: Slopes, batches: Iterable[Batch], intercept: bool
    ) -> None:
        for batch in batches:
            self._step(table.read(batch.rows), slopes_of, batch, intercept)

    def _step(self, block: Rows, slopes_of: Slopes, batch: Batch, intercept: bool) -> None:
        slopes = self.slopes if block.slots is None else self.slopes.take(block.slots, axis=1)

        def gradients(x: Array, intercepts: Array) -> tuple[Array, Array]:
            errors = slopes_of(block.times(x) + intercepts, batch.rows) * batch.shares
            return block.transposed_times(errors), errors.sum(axis=0) * intercept

        def again(point: Array) -> Array:
            return np.vstack(gradients(point[:-1], point[-1]))

        def x_norm() -> float:
            return math.hypot(probe.norm(slopes[0]), probe.norm(self.intercepts[0]))

        def first_stepsize() -> float | None:
            point = np.vstack([slopes[0], self.intercepts[0]])
            return probe.inverse_curvature(point, again(point), None, again)

        of_slopes, of_intercepts = gradients(slopes[0], self.intercepts[0])
        blocks = [
            Block(slopes[0], np.ascontiguousarray(of_slopes), *slopes[1:]),
            Block(self.intercepts[0], of_intercepts, *self.intercepts[1:])._replace(
                thresholded=False
            ),
        ]
        step = rule.Step(
            self.numbers, Vector(blocks, _LARGEST), batch.settings, x_norm, first_stepsize
        )
        self.numbers = step.take()
        if block.slots is not None:
            for whole, part in zip(self.slopes, slopes, strict=True):
                whole[block.slots] = part
