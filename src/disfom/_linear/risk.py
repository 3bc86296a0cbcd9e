"""Evaluates a linear model's mean loss on a table, and its gradient."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from disfom._checks import checks
from disfom._checks.types import Array, Matrix, Shape
from disfom._linear.data import row_blocks
from disfom._linear.hessian import ExactHessian
from disfom._linear.losses import Loss
from disfom._linear.table import DenseTable, SparseTable
from disfom._linear.unexplained import TESTED_ROWS
from disfom._optimize.subproblem import Subproblem

# Columns whose sizes differ by this factor slow a first-order method a hundredfold.
UNEVEN_RATIO = 10


@dataclass(frozen=True)
class Risk:
    """The mean loss of X·x, plus ½·l2·‖slopes‖². It is a problem for `minimize`.

    x has `shape`, and an intercept is a last row beyond X's columns. `shares` add up to 1.
    """

    X: Matrix
    targets: Array
    loss: Loss
    shape: Shape
    shares: Array | None = None
    l2: float = 0.0

    @property
    def _risk(self) -> Risk:
        return self

    @property
    def has_intercept(self) -> bool:
        return bool(self.shape[0] > self.X.shape[1])

    def of_rows(self, rows: Array) -> Risk:
        return Risk(self.X[rows], self.targets[rows], self.loss, self.shape)

    def some_rows(self) -> Array:
        """Returns a sample of the rows in random order, which is the same at every call."""
        count = self.targets.size
        return np.random.default_rng(0).choice(count, min(count, TESTED_ROWS), replace=False)

    def weighted(self, terms: Array) -> Array:
        """Multiplies each row's terms by its share of the mean."""
        return terms / self.targets.size if self.shares is None else (terms.T * self.shares).T

    def scores(self, x: ArrayLike) -> Array:
        weights = checks.real_array(x, "x")
        if weights.shape != self.shape:
            raise ValueError(f"x has shape {weights.shape}, but the model needs {self.shape}")
        slopes = weights[: self.X.shape[1]]
        with np.errstate(over="ignore", invalid="ignore"):  # `minimize` reports a diverging run.
            scores: Array = np.concatenate([block @ slopes for _, block in row_blocks(self.X)])
            return scores + weights[-1] if self.has_intercept else scores

    def value(self, x: ArrayLike, scores: Array | None = None) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.loss.values(self.scores(x) if scores is None else scores, self.targets)
            ridge = self.l2 and self.l2 / 2 * np.square(x)[: self.X.shape[1]].sum()
            return float(np.average(values, weights=self.shares) + ridge)

    def full_gradient(self, x: ArrayLike, scores: Array | None = None) -> Array:
        gradient, n = np.zeros(self.shape), self.X.shape[1]
        with np.errstate(over="ignore", invalid="ignore"):
            scores = self.scores(x) if scores is None else scores
            errors = self.weighted(self.loss.derivatives(scores, self.targets))
            for rows, block in row_blocks(self.X):
                gradient[:n] += block.T @ errors[rows]
            gradient[n:] = errors.sum(axis=0)
            if self.l2:
                gradient[:n] += self.l2 * np.asarray(x)[:n]
        return gradient

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """Returns both, from one product for the scores."""
        scores = self.scores(x)
        return self.value(x, scores), self.full_gradient(x, scores)

    def model(self, subproblem: Subproblem) -> ExactHessian:
        return ExactHessian(self, subproblem)

    def uneven_moments(self) -> tuple[Array, Array] | None:
        """Returns the means and spreads of some rows' columns, if they are far from standardised.

        An intercept has a last entry, with the mean 0 and the spread 1.
        """
        X = self.X[self.some_rows()].astype(np.float64)
        columns = np.arange(X.shape[1])
        table = DenseTable(X) if isinstance(X, np.ndarray) else SparseTable(X, columns, columns)
        with np.errstate(all="ignore"):
            means, factors = table.moments(np.ones(X.shape[0])).scales(X.shape[0], centered=True)
            spreads = np.where(factors > 0, 1 / factors, 0)
        if self.has_intercept:
            means, spreads = np.append(means, 0), np.append(spreads, 1)
        largest = np.hypot(means, spreads).max(initial=0)
        is_uneven = UNEVEN_RATIO * spreads[spreads > 0].min(initial=np.inf) < largest < np.inf
        return (means, spreads) if is_uneven else None
