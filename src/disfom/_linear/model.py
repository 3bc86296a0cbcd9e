"""Holds a linear model in the middle of its run, in coordinates that it scales itself."""

import itertools
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from disfom._adaptive.array_form import STATE, Block
from disfom._adaptive.driver import AdaptiveStep
from disfom._adaptive.host import HostVector
from disfom._adaptive.state import ScalarState, Settings
from disfom._checks.types import Array, Matrix
from disfom._linear.drift import measure_drift
from disfom._linear.scales import Moments
from disfom._linear.table import DenseTable, RowOperator, SparseTable, Table, occurring_columns

# From some rows' scores and their indices, this gives each loss's derivative in its scores.
LossDerivative: TypeAlias = Callable[[Array, Array], Array]


class WeightedBatch(NamedTuple):
    """The rows of one step, with their weights and the step's settings."""

    rows: Array
    shares: Array | float  # each row's weight in the gradient, as a column
    settings: Settings


def _with_zeros(arrays: Array, places: Array) -> Array:
    """Inserts zeros along the second axis. For a few places, slices beat `np.insert`."""
    if places.size > arrays.shape[1] // 256:
        return np.insert(arrays, places, 0, axis=1)
    result = np.zeros((len(arrays), arrays.shape[1] + places.size, *arrays.shape[2:]))
    for i, (first, end) in enumerate(itertools.pairwise([0, *places, arrays.shape[1]])):
        result[:, first + i : end + i] = arrays[:, first:end]
    return result


@dataclass
class ScaledModel:
    """A linear model on the columns that have occurred, with their scales and `Adaptive`'s state.

    The model sees a column as (column − offset)·factor. The names of the fields are a stored
    format.
    """

    columns: Array
    moments: Moments
    weight: float  # of all rows so far
    offset: Array
    factor: Array
    # Along their first axis these hold the coefficients, and then each array of the step's state.
    # The other axes are the column, which the intercepts lack, and the score.
    slopes: Array
    intercepts: Array
    numbers: ScalarState

    @classmethod
    def empty(cls, scores: int) -> "ScaledModel":
        none, depth = np.zeros(0), 1 + len(STATE)
        return cls(
            columns=np.zeros(0, np.intp),
            moments=Moments(none, none, none),
            weight=0.0,
            offset=none,
            factor=none,
            slopes=np.zeros((depth, 0, scores)),
            intercepts=np.zeros((depth, scores)),
            numbers=ScalarState(),
        )

    def restarted(self) -> "ScaledModel":
        """Returns a model with the same scales, which has learnt nothing."""
        slopes, intercepts = np.zeros_like(self.slopes), np.zeros_like(self.intercepts)
        return replace(self, slopes=slopes, intercepts=intercepts, numbers=ScalarState())

    def coefficients(self) -> tuple[Array, Array]:
        """Returns the slopes of `columns` and the intercepts, in the data's own units."""
        shift = (self.offset * self.factor) @ self.slopes[0]
        return self.slopes[0] * self.factor[:, None], self.intercepts[0] - shift

    def has_slopes(self, coef: Array) -> bool:
        """True if `coef`, with a row for each score, is what `coefficients` gives, and else 0."""
        own = (self.slopes[0] * self.factor[:, None]).T
        if len(coef) != len(own) or coef.shape[1] <= self.columns.max(initial=-1):
            return False
        # A migration may have rounded them.
        agree = np.abs(coef[:, self.columns] - own) <= 1e-12 * np.abs(own)
        return bool(agree.all() and np.count_nonzero(coef != 0) == np.count_nonzero(own))

    def with_updated_scaling(
        self, X: Matrix, weights: Array, centered: bool
    ) -> tuple["ScaledModel", Table]:
        """Returns a copy whose scales take in the rows of X too, and X as that copy sees it.

        The copy predicts the same. The table knows how far X has drifted from the rows so far.
        """
        own = occurring_columns(X)
        new = own[np.searchsorted(self.columns, own) == np.searchsorted(self.columns, own, "right")]
        places = np.searchsorted(self.columns, new)
        columns = np.insert(self.columns, places, new)
        table = DenseTable(X) if isinstance(X, np.ndarray) else SparseTable(X, columns, own)
        slopes = _with_zeros(self.slopes, places)
        *known, offset, factor = _with_zeros(
            np.array([*self.moments, self.offset, self.factor]), places
        )
        with np.errstate(over="ignore", invalid="ignore"):
            latest = table.moments(weights)
            moments = Moments(*known).merged(latest)
            model = ScaledModel(
                columns=columns,
                moments=moments,
                weight=self.weight + weights.sum(),
                offset=offset,
                factor=factor,
                slopes=slopes,
                intercepts=self.intercepts.copy(),
                numbers=replace(self.numbers),
            )
            model.offset, model.factor = moments.scales(model.weight, centered)
        if not np.isfinite(moments.squares + moments.mean**2).all():
            raise ValueError("X has entries whose squares overflow; scale it down")
        table.scale(model.offset, model.factor)
        if centered and weights.any():
            means = (latest.filled / weights.sum() * latest.mean - model.offset) * model.factor
            variances, is_centered = moments.filled / model.weight, model.offset != 0
            table.drift = measure_drift(means, variances, is_centered, weights, model.weight)

        x, before = slopes[0], self._squared_length()
        model.intercepts[0] += ((model.offset - offset) * factor) @ x
        ratio = np.divide(factor, model.factor, out=np.zeros_like(factor), where=model.factor > 0)
        x *= ratio[:, None]
        # x is longer or shorter in the new units, but has not travelled, so the stepsize must not
        # grow. It falls, since rows that stretch the scales have more curvature than the rest.
        n, after = model.numbers, model._squared_length()
        n.squared_distance = after * n.x_unit * n.x_unit
        growth = math.sqrt(after / before) if after > before > 0 else 1.0
        n.distance, n.gradient_norm = growth * n.distance, growth**1.5 * n.gradient_norm
        return model, table

    def _squared_length(self) -> float:
        return float(sum(np.vdot(x, x) for x in (self.slopes[0], self.intercepts[0])))

    def scores(self, block: RowOperator) -> Array:
        slopes = self.slopes[0] if block.slots is None else self.slopes[0][block.slots]
        return np.asarray(block.times(slopes) + self.intercepts[0])

    def learn(
        self,
        table: Table,
        derivative: LossDerivative,
        batches: Iterable[WeightedBatch],
        intercept: bool,
    ) -> None:
        """Takes one step of `Adaptive` on each batch, in place."""
        for batch in batches:
            self._step(table, derivative, batch, intercept)

    def _step(
        self, table: Table, derivative: LossDerivative, batch: WeightedBatch, intercept: bool
    ) -> None:
        block, drift = table.read(batch.rows), table.drift
        slopes = self.slopes if block.slots is None else self.slopes.take(block.slots, axis=1)

        def gradients(x: Array, intercepts: Array) -> tuple[Array, Array]:
            errors = derivative(block.times(x) + intercepts, batch.rows) * batch.shares
            total = errors.sum(axis=0)
            errors -= (1 - drift.slopes) / len(errors) * total
            return block.transposed_times(errors), drift.intercepts * intercept * total

        def gradient_at(point: Array) -> Array:
            stacked = point.reshape(-1, self.intercepts.shape[1])
            return np.concatenate(gradients(stacked[:-1], stacked[-1]), axis=None)

        of_slopes, of_intercepts = gradients(slopes[0], self.intercepts[0])
        intercepts = Block(self.intercepts[0], of_intercepts, *self.intercepts[1:])
        blocks = [
            Block(slopes[0], np.ascontiguousarray(of_slopes), *slopes[1:]),
            intercepts._replace(thresholded=False),
        ]
        vector = HostVector(blocks, gradient_at)
        self.numbers = AdaptiveStep(self.numbers, vector, batch.settings).take()
        if block.slots is not None:
            for whole, part in zip(self.slopes, slopes, strict=True):
                whole[block.slots] = part
