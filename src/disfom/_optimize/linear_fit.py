"""Fits a linear model by the untuned step, in coordinates that it scales itself."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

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
_READ_TOGETHER = 16


class Batch(NamedTuple):
    rows: Array
    pace: float  # the schedule's factor
    reuse: Reuse


def column_scales(X: Any, weights: Array, centered: bool) -> tuple[Array, Array]:
    """Each column's offset and unit, however the matrix is stored. The weights add up to 1.

    The unit is the standard deviation over the root of the share that is nonzero. So a rare
    indicator keeps a size near 1, and is not blown up into the loudest noise of all. A sparse
    entry that is stored in several parts blurs only these scales, which spares a sort.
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
        self._factor = 1 / unit
        # A sparse batch is scaled but not centred. This row is what each of its rows lacks.
        self._lacking = np.append(-offset / unit, 1)

    def coefficients(self) -> tuple[Array, Array]:
        """The slopes and the intercepts in the data's own units."""
        slopes = self.x[:-1] / self.unit[:, None]
        return slopes, self.x[-1] - self.offset @ slopes

    def _dense_blocks(self, X: Array, batches: list[Array]) -> Iterator[Array]:
        return ((X[rows] - self.offset) / self.unit for rows in batches)

    def _sparse_blocks(self, X: Any, batches: list[Array]) -> Iterator[Any]:
        """They are read together, because SciPy takes longer to check an index than to use it."""
        together, first = X[np.concatenate(batches)], 0
        values = together.data * self._factor[together.indices]
        for rows in batches:
            ends = together.indptr[first : first + rows.size + 1]
            own, first = slice(ends[0], ends[-1]), first + rows.size
            arrays = values[own], together.indices[own], ends - ends[0]
            yield scipy.sparse.csr_array(arrays, (rows.size, self._lacking.size))

    def _gradient(self, block: Any, rows: Array, slopes_of: Slopes, x: Array) -> Any:
        if isinstance(block, np.ndarray):
            errors = slopes_of(block @ x[:-1] + x[-1], rows) / rows.size
            gradient = np.vstack([block.T @ errors, errors.sum(axis=0)])
        else:
            errors = slopes_of(block @ x + self._lacking @ x, rows) / rows.size
            gradient = block.T @ errors
            gradient += self._lacking[:, None] * errors.sum(axis=0)
        gradient[-1] *= self.intercept
        return gradient

    def run(self, X: Any, slopes_of: Slopes, batches: Iterable[Batch], selectivity: float) -> None:
        read = self._sparse_blocks if checks.is_sparse(X) else self._dense_blocks
        supply = iter(batches)
        while group := list(itertools.islice(supply, _READ_TOGETHER)):
            for batch, block in zip(group, read(X, [b.rows for b in group]), strict=True):
                gradient = functools.partial(self._gradient, block, batch.rows, slopes_of)
                self.x, self.state = take_step(
                    self.state,
                    self.x,
                    gradient(self.x),
                    pace=batch.pace,
                    selectivity=selectivity,
                    constraint=None,
                    again=gradient,
                    exempt=self.x.shape[1],
                    reuse=batch.reuse,
                )

    def error(self, X: Any, slopes_of: Slopes, rows: Array, weights: Array) -> float:
        """The weighted squared error of the predictions on these rows."""
        slopes, intercepts = self.coefficients()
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
) -> Iterator[Batch]:
    """Rows are drawn with replacement and in proportion to their weights."""
    shares = weights / weights.sum()
    ends, effective_rows = np.cumsum(shares), 1 / (shares @ shares)
    for k in range(count):
        rows = np.searchsorted(ends, ends[-1] * rng.random(size), side="right")
        yield Batch(rows, 1 - k / count, Reuse(k * size / effective_rows, caution))


def one_pass(rng: np.random.Generator, weights: Array, size: int, usual: float) -> list[Batch]:
    """A row of the usual weight comes once, and the others in proportion."""
    ends = np.floor(np.cumsum(weights / usual) + rng.random()).astype(np.intp)
    rows = rng.permutation(np.repeat(np.arange(weights.size), np.diff(ends, prepend=0)))
    batches = np.array_split(rows, math.ceil(rows.size / size)) if rows.size else []
    return [Batch(batch, 1.0, Reuse()) for batch in batches]
