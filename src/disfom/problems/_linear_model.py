"""Defines regression and classification with a linear model, as a problem for `minimize`."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from disfom._checks import checks
from disfom._checks.errors import ConvergenceWarning
from disfom._checks.types import Array
from disfom._compat import linear_model as old_formats
from disfom._linear import data
from disfom._linear.data import Data
from disfom._linear.losses import LOSSES, Labels, Loss, predicted_labels
from disfom._linear.risk import Risk
from disfom._optimize import minimize
from disfom._sets import ConvexSet

# A fit has failed if an exact one, of this many steps, lowers the loss by this share of it, and by
# this many standard errors. A normal variable exceeds 4 of those 3 times in 100,000.
_CHECKING_STEPS, _MATERIAL, _STANDARD_ERRORS = 10, 0.1, 4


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
        Add a last row to x, which is added to every score. A constraint covers it too. `l1`
        leaves it free, unless that has an entry for it.

    Attributes
    ----------
    classes : ndarray or None
        The sorted labels. A positive score means the second; softmax has a column for each.

    Raises
    ------
    ValueError
        If `X` is not finite, a label is missing, or the rows of `X` and `y` do not line up.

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
        data.check_rows(X, y)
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
    def _risk(self) -> Risk:
        return Risk(self._X, self._targets, self._loss, self._shape)

    @property
    def _population(self) -> int:
        return int(self._X.shape[0])

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        """The row indices of a batch."""
        return rng.integers(self._X.shape[0], size=size)

    def gradient(self, x: ArrayLike, batch: Array) -> Array:
        """The mean gradient on a batch."""
        self._check_points({"x": x})
        return self._risk.of_rows(batch).full_gradient(x)

    def full_gradient(self, x: ArrayLike) -> Array:
        """The mean gradient over all rows."""
        self._check_points({"x": x})
        return self._risk.full_gradient(x)

    def value(self, x: ArrayLike) -> float:
        """The mean loss over all rows."""
        self._check_points({"x": x})
        return self._risk.value(x)

    def predict(self, x: ArrayLike, X: Data) -> Array:
        """The label of each row of `X`, as given in `y`; for "squared", its fitted value.

        If both `X` and the training data are tables, columns are matched by name.
        """
        self._check_points({"x": x})
        matrix = data.as_matrix(data.with_columns(X, self._columns, "X"), "X")
        if (columns := matrix.shape[1]) != self._X.shape[1]:
            raise ValueError(f"X has {columns} columns, but the model has {self._X.shape[1]}")
        weights = checks.finite(checks.real_array(x, "x"), "x")
        scores = replace(self._risk, X=matrix).scores(weights)
        return scores if self.classes is None else predicted_labels(scores, self.classes)

    def _check_points(self, points: dict[str, object], region: ConvexSet | None = None) -> None:
        """Refuses a set, or arrays like x, whose labels are not the columns and the classes."""
        data.check_coefficients(self._columns, self.classes, self._shape, points, region)

    def _why_unfitted(self, x: Array, region: ConvexSet | None) -> str | None:
        """Returns advice if an exact fit to some rows is clearly better than `x` on others."""
        rows = self._risk.some_rows()
        if rows.size < 2 * _STANDARD_ERRORS**2:
            return None
        fitted, held_out = (self._risk.of_rows(half) for half in np.array_split(rows, 2))
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            better = minimize(fitted, x, constraint=region, max_iter=_CHECKING_STEPS).x
        before, after = (
            self._loss.values(held_out.scores(z), held_out.targets) for z in (x, better)
        )
        gains = before - after
        noise = _STANDARD_ERRORS * gains.std() / math.sqrt(gains.size)
        if not gains.mean() > max(_MATERIAL * before.mean(), noise):
            return None
        return (
            f"an exact fit has {gains.mean() / before.mean():.0%} less loss on rows that it has "
            "not seen. Pass tol, which solves the problem whatever the units of its columns"
        )
