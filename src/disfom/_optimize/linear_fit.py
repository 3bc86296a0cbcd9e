"""Fits a linear model by the untuned step, in coordinates that it scales itself."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from disfom._base import checks, tables
from disfom._base.checks import Array
from disfom._optimize.adaptive_rule import Reuse, take_step
from disfom._optimize.adaptive_state import State

# The derivative of each row's loss with respect to its scores, from the scores and the rows.
Slopes = Callable[[Array, Array], Array]
# A column whose spread is this share of its mean is constant, but for rounding.
_CONSTANT = 1e-12
# A run of more passes than this could learn the data by heart. It picks its caution from these, by
# short runs on this many folds. A shorter run takes the middle one.
_MANY_PASSES, _CAUTIONS, _FOLDS, _TRIAL_BATCHES = 5, (1.0, 0.25, 0.02), 3, 250


def column_scales(X: Any, weights: Array, centered: bool) -> tuple[Array, Array]:
    """Each column's offset and unit, however the matrix is stored. The weights add up to 1.

    The unit is the standard deviation over the root of the share that is nonzero. So a rare
    indicator keeps a size near 1, and is not blown up into the loudest noise of all.
    """
    mean, square, filled = np.zeros((3, X.shape[1]))
    for rows, block in tables.row_blocks(X, always=True):
        mean += weights[rows] @ block
    offset = mean if centered else np.zeros(mean.size)
    for rows, block in tables.row_blocks(X, always=True):
        if checks.is_sparse(block):
            each = np.repeat(weights[rows], np.diff(block.indptr)) * (block.data != 0)
            filled += np.bincount(block.indices, each, mean.size)
            square += np.bincount(
                block.indices, each * (block.data - offset[block.indices]) ** 2, mean.size
            )
        else:
            filled += weights[rows] @ (block != 0)
            square += weights[rows] @ ((block - offset) ** 2 * (block != 0))
    square += np.where(filled < 1 - _CONSTANT, 1 - filled, 0) * offset**2
    varies = square > (_CONSTANT * offset) ** 2
    unit = np.sqrt(np.divide(square, filled, out=np.zeros(mean.size), where=varies))
    if centered:  # exactly, or the rounding would be a feature with next to no curvature
        row = X[[weights.argmax()]]
        offset = np.where(varies, offset, (row.toarray() if checks.is_sparse(row) else row)[0])
    # A column that shows no spread here may have one in later data.
    fallback = np.maximum(np.abs(offset), np.median(unit[varies]) if varies.any() else 1)
    return offset, np.where(varies, unit, fallback)


class LinearFit:
    """A run that can be continued. x has a row for each feature and then one of intercepts."""

    def __init__(
        self, offset: Array, unit: Array, x: Array, state: State | None, intercept: bool
    ) -> None:
        self.offset, self.unit, self.x, self.intercept = offset, unit, x, intercept
        self.state = State.fresh(x, None) if state is None else state
        self._factor = (1 / unit)[:, None]

    def coefficients(self, x: Array) -> tuple[Array, Array]:
        """The slopes and the intercepts in the data's own units."""
        slopes = x[:-1] * self._factor
        return slopes, x[-1] - self.offset @ slopes

    def _gradient(self, x: Array, block: Any, rows: Array, slopes_of: Slopes) -> Array:
        gradient = np.empty(x.shape)
        if checks.is_sparse(block):
            slopes, intercepts = self.coefficients(x)
            errors = slopes_of(block @ slopes + intercepts, rows) / rows.size
            total = errors.sum(axis=0)
            np.multiply(
                block.T @ errors - self.offset[:, None] * total, self._factor, out=gradient[:-1]
            )
        else:
            errors = slopes_of(block @ x[:-1] + x[-1], rows) / rows.size
            total = errors.sum(axis=0)
            gradient[:-1] = block.T @ errors
        gradient[-1] = total * self.intercept
        return gradient

    def run(
        self,
        X: Any,
        slopes_of: Slopes,
        batches: Iterable[tuple[Array, float, Reuse]],
        selectivity: float,
    ) -> None:
        """Each batch is its rows, the schedule's factor, and how far the data are used up."""
        for rows, pace, reuse in batches:
            block = X[rows] if checks.is_sparse(X) else (X[rows] - self.offset) / self.unit

            def gradient(x: Array, block: Any = block, rows: Array = rows) -> Array:
                return self._gradient(x, block, rows, slopes_of)

            self.x, self.state = take_step(
                self.state,
                self.x,
                gradient(self.x),
                pace=pace,
                selectivity=selectivity,
                constraint=None,
                again=gradient,
                exempt=self.x.shape[1],
                reuse=reuse,
            )

    def error(self, X: Any, slopes_of: Slopes, rows: Array, weights: Array) -> float:
        """The weighted squared error of the predictions on these rows."""
        slopes, intercepts = self.coefficients(self.x)
        scores = np.concatenate([block @ slopes for _, block in tables.row_blocks(X[rows])])
        return float(weights[rows] @ np.square(slopes_of(scores + intercepts, rows)).sum(axis=1))

    def run_whole(
        self,
        X: Any,
        slopes_of: Slopes,
        weights: Array,
        size: int,
        count: int,
        selectivity: float,
        rng: np.random.Generator,
    ) -> None:
        """A run from the start, of `count` batches."""
        used, caution = rng.permutation(np.flatnonzero(weights)), _CAUTIONS[1]
        if selectivity and count * size > _MANY_PASSES * used.size and used.size >= 4 * _FOLDS:
            errors = np.zeros(len(_CAUTIONS))
            for held_out in np.array_split(used, _FOLDS):
                rest, seed = weights.copy(), rng.integers(2**63)
                rest[held_out] = 0
                for i, tried in enumerate(_CAUTIONS):
                    trial = LinearFit(self.offset, self.unit, self.x, None, self.intercept)
                    batches = _drawn(
                        np.random.default_rng(seed), rest, size, min(count, _TRIAL_BATCHES), tried
                    )
                    trial.run(X, slopes_of, batches, selectivity)
                    errors[i] += trial.error(X, slopes_of, held_out, weights)
            caution = _CAUTIONS[errors.argmin()]
        self.run(X, slopes_of, _drawn(rng, weights, size, count, caution), selectivity)


def _drawn(
    rng: np.random.Generator, weights: Array, size: int, count: int, caution: float
) -> Iterator[tuple[Array, float, Reuse]]:
    """Rows are drawn with replacement and in proportion to their weights."""
    shares = weights / weights.sum()
    ends, effective_rows = np.cumsum(shares), 1 / (shares @ shares)
    for k in range(count):
        rows = np.searchsorted(ends, ends[-1] * rng.random(size), side="right")
        yield rows, 1 - k / count, Reuse(k * size / effective_rows, caution)


def one_pass(
    rng: np.random.Generator, weights: Array, size: int, usual: float
) -> list[tuple[Array, float, Reuse]]:
    """A row of the usual weight comes once, and the others in proportion."""
    ends = np.floor(np.cumsum(weights / usual) + rng.random()).astype(np.intp)
    rows = rng.permutation(np.repeat(np.arange(weights.size), np.diff(ends, prepend=0)))
    batches = np.array_split(rows, math.ceil(rows.size / size)) if rows.size else []
    return [(batch, 1.0, Reuse()) for batch in batches]
