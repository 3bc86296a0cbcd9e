"""Defines regression and classification with a linear model, as a problem for `minimize`."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from disfom._checks import checks
from disfom._checks.types import Array, Matrix
from disfom._compat import linear_model as old_formats
from disfom._linear import data
from disfom._linear.data import Data
from disfom._linear.losses import LOSSES, Labels, Loss, predicted_labels
from disfom._linear.unexplained import TESTED_ROWS, unexplained_share

# Columns whose sizes differ by this factor slow a first-order method a hundredfold.
_UNEVEN_RATIO = 10


class LinearModel:
    """The mean loss of the scores X·x, with rows drawn uniformly and with replacement.

    Parameters
    ----------
    X : array_like, SciPy sparse matrix, or a pandas, Polars or Arrow table
        One row for each sample. It keeps its dtype and its sparsity, and is not copied if it is
        already C-ordered or CSR.
    y : array_like
        Numbers for "squared", and otherwise labels of any type.
    loss : {"squared", "logistic", "softmax", "sigmoid"}
        "squared" is ½(score − y)², as in scikit-learn's `Lasso`. "logistic" and the nonconvex
        "sigmoid" take two classes.
    intercept : bool
        Add a last row to x, which is added to every score. An `l1` or a constraint covers it too,
        unless its weight there is zero.

    Attributes
    ----------
    classes : ndarray or None
        The sorted labels. A positive score means the second; softmax has a column for each.

    Raises
    ------
    ValueError
        If `X` is not finite, a label is missing, or the lengths differ.

    Examples
    --------
    >>> import disfom
    >>> problem = LinearModel([[1, 0], [-1, 0]], ["up", "down"], loss="logistic")
    >>> x = disfom.minimize(problem, problem.x0, max_iter=50, rng=0).x
    >>> problem.predict(x, [[2, 5]]).tolist()
    ['up']
    """

    __module__ = "disfom.problems"

    def __init__(self, X: Data, y: Labels, *, loss: str, intercept: bool = False) -> None:
        if not isinstance(loss, str) or loss not in LOSSES:
            raise ValueError(f"loss must be one of {', '.join(LOSSES)}, but is {loss!r}")
        self._X = data.as_matrix(X, "X")
        self._columns = data.column_names(X)
        rows, features = self._X.shape
        if rows == 0:
            raise ValueError("X has no rows")
        self._targets, self.classes, score_shape = LOSSES[loss].encode(y)
        if self._targets.size != rows:
            raise ValueError(f"y has {self._targets.size} entries, but X has {rows} rows")
        self.loss, self.intercept = loss, bool(intercept)
        self._shape = (features + self.intercept, *score_shape)

    def __setstate__(self, state: dict[str, object]) -> None:
        # A pickle holds the attributes, so their names are a stored format.
        vars(self).update(old_formats.upgraded(state))

    def __repr__(self) -> str:
        settings = f"loss={self.loss!r}, intercept={self.intercept}"
        return f"LinearModel(<X of shape {self._X.shape}>, {settings})"

    @property
    def x0(self) -> Array:
        """Zeros: a row for each feature and any intercept; for softmax, a column for each class."""
        return np.zeros(self._shape)

    @property
    def _loss(self) -> Loss:
        return LOSSES[self.loss]

    @property
    def _population(self) -> int:
        return int(self._X.shape[0])

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """The row indices of a batch."""
        return rng.integers(self._X.shape[0], size=size)

    def gradient(self, x: ArrayLike, batch: Array) -> Array:
        """The mean gradient on a batch."""
        return self._gradient(x, self._X[batch], self._targets[batch])

    def full_gradient(self, x: ArrayLike) -> Array:
        """The mean gradient over all rows."""
        return self._gradient(x, self._X, self._targets)

    def value(self, x: ArrayLike) -> float:
        """The mean loss over all rows."""
        with np.errstate(over="ignore", invalid="ignore"):
            return float(self._loss.values(self._scores(x, self._X), self._targets).mean())

    def predict(self, x: ArrayLike, X: Data) -> Array:
        """The label of each row of `X`, as given in `y`; for "squared", its fitted value.

        If both `X` and the training data are tables, columns are matched by name.
        """
        matrix = data.as_matrix(data.with_columns(X, self._columns, "X"), "X")
        if (columns := matrix.shape[1]) != self._X.shape[1]:
            raise ValueError(f"X has {columns} columns, but the model has {self._X.shape[1]}")
        weights = checks.finite(checks.real_array(x, "x"), "x")
        scores = self._scores(weights, matrix)
        return scores if self.classes is None else predicted_labels(scores, self.classes)

    def _value_and_gradient(self, x: Array) -> tuple[float, Array]:
        """Returns `value` and `full_gradient`, from one product for the scores."""
        with np.errstate(over="ignore", invalid="ignore"):
            scores = self._scores(x, self._X)
            value = float(self._loss.values(scores, self._targets).mean())
        return value, self._gradient(x, self._X, self._targets, scores)

    def _uneven_sizes(self) -> Array | None:
        """Returns the norm of each coordinate's column, in x's shape, if these differ widely."""
        squares = np.zeros(self._X.shape[1])
        with np.errstate(over="ignore"):
            for _, block in data.row_blocks(self._X, always=True):
                if isinstance(block, np.ndarray):
                    squares += np.einsum("ij,ij->j", block, block)
                else:
                    squares += np.bincount(block.indices, block.data**2, squares.size)
        sizes = np.sqrt(np.append(squares, self._population) if self.intercept else squares)
        filled = sizes[sizes > 0]
        if not filled.size or not _UNEVEN_RATIO * filled.min() < filled.max() < np.inf:
            return None
        return np.broadcast_to(np.where(sizes > 0, sizes, filled.max()), self._shape[::-1]).T

    def _why_unfitted(self, x: Array) -> str | None:
        """Returns advice if columns in very different units kept a run from fitting the data."""
        rows = np.random.default_rng(0).permutation(self._population)[:TESTED_ROWS]
        X = self._X[rows].astype(np.float64)
        if isinstance(X, np.ndarray):
            squares, filled = np.square(X).sum(axis=0), np.count_nonzero(X, axis=0)
            offset = X.mean(axis=0) * self.intercept
        else:
            X.sum_duplicates()  # These rows are a copy.
            squares, filled = (np.bincount(X.indices, w, X.shape[1]) for w in (X.data**2, None))
            offset = np.zeros(X.shape[1])
        sizes = np.sqrt(squares / np.maximum(filled, 1))
        spreads = np.sqrt(np.maximum(sizes**2 - offset**2, 0))
        varies = spreads > 1e-6 * sizes  # beyond the rounding of that difference
        if not varies.any() or max(sizes.max(), self.intercept) < _UNEVEN_RATIO * min(
            spreads[varies].min(), 1 if self.intercept else np.inf
        ):
            return None
        factor = np.divide(1, spreads, out=np.zeros_like(spreads), where=varies)[:, None]
        residuals = self._loss.derivatives(self._scores(x, X), self._targets[rows])
        share = unexplained_share(
            lambda w: X @ (factor * w) - offset @ (factor * w),
            lambda r: factor * (X.T @ r - offset[:, None] * r.sum(axis=0)),
            residuals.reshape(rows.size, -1),
        )
        if not share:
            return None
        return (
            f"the columns of X are in very different units, and the run has not fitted them: on "
            f"scaled columns a further fit removes {share:.0%} of the squared residuals. "
            "Standardise X, or use the estimators of disfom.sklearn, which do that themselves"
        )

    def _scores(self, x: ArrayLike, X: Matrix) -> Array:
        weights = checks.real_array(x, "x")
        if weights.shape != self._shape:
            raise ValueError(f"x has shape {weights.shape}, but the model needs {self._shape}")
        slopes = weights[: X.shape[1]]
        scores: Array = np.concatenate([block @ slopes for _, block in data.row_blocks(X)])
        return scores + weights[-1] if self.intercept else scores

    def _gradient(
        self, x: ArrayLike, X: Matrix, targets: Array, scores: Array | None = None
    ) -> Array:
        gradient = np.zeros(self._shape)
        with np.errstate(over="ignore", invalid="ignore"):  # `minimize` reports a diverging run
            for rows, block in data.row_blocks(X):
                own = self._scores(x, block) if scores is None else scores[rows]
                errors = self._loss.derivatives(own, targets[rows]) / targets.size
                gradient[: X.shape[1]] += block.T @ errors
                if self.intercept:
                    gradient[-1] += errors.sum(axis=0)
        return gradient
