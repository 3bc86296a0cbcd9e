"""scikit-learn's interface to the exact fits on a set. Only `disfom.sklearn` imports this."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.special import expit, logit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.model_selection import check_cv
from sklearn.preprocessing import StandardScaler
from sklearn.utils import Tags, check_array
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from disfom import prox
from disfom._checks import checks
from disfom._checks.arguments import amounts
from disfom._checks.types import Array, Matrix
from disfom._linear.data import check_rows
from disfom._linear.losses import Logistic, Squared, predicted_labels
from disfom._linear.risk import UNEVEN_RATIO, Risk
from disfom._optimize.newton import BeyondLimits, NewtonRun
from disfom._optimize.objective import Objective
from disfom._optimize.steps import Stalled
from disfom._optimize.subproblem import Subproblem
from disfom._problem.axes import Axes
from disfom._sets import Constraint, as_set
from disfom._sets.base import check_alignment
from disfom._solvers.least_squares import checked_fields, solve

# A fit with a minimiser takes a few dozen of Newton's steps at most. On separable classes with no
# penalty, each step adds about 1 to the margins, until the loss underflows after some 700.
_MOST_STEPS = 500


def checked_weights(sample_weight: ArrayLike | None, rows: int) -> Array:
    if sample_weight is None:
        return np.ones(rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(rows, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows")
    return np.ascontiguousarray(amounts(weights, "sample_weight"))


class _ConstrainedModel(BaseEstimator):  # type: ignore[misc]
    """Checks the data, and cross-validates a path. A subclass fits a path, and has the loss."""

    # This is the attribute for the path's losses, and the mean target at which a score is 0.
    _LOSS_PATH: ClassVar[str]
    _NEUTRAL: ClassVar[float]
    coef_: Array
    intercept_: Array | float

    def __init__(
        self,
        alpha: float | None = None,
        *,
        l1_ratio: float = 1.0,
        constraint: Constraint = None,
        fit_intercept: bool = True,
        cv: Any = 5,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.constraint = constraint
        self.fit_intercept = fit_intercept
        self.cv = cv

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fits the model to a dense or sparse table. A row of weight 2 counts as two rows."""
        if checks.nonnegative(self.l1_ratio, "l1_ratio") > 1:
            raise ValueError(f"l1_ratio must be at most 1, but is {self.l1_ratio}")
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise TypeError(f"fit_intercept must be True or False, but is {self.fit_intercept!r}")
        check_rows(X, y, sample_weight)
        table, target = validate_data(self, X, y, accept_sparse="csr", dtype=float)
        data = table, self._encoded(target), checked_weights(sample_weight, len(target))
        if (region := as_set(self.constraint)) is not None:
            check_alignment({"X": X}, region, Axes(table.shape, -1))
            region.contains(np.zeros(table.shape[1]))  # This refuses a batch of sets.
            checked_fields(region, type(self).__name__)
        if self.alpha is None:
            self.alpha_ = self._cross_validate(*data)
        else:
            self.alpha_ = checks.nonnegative(self.alpha, "alpha")
        coefs, intercepts = self._path(*data, np.array([self.alpha_]))
        found = (coefs, intercepts) if is_classifier(self) else (coefs[0], float(intercepts[0]))
        self.coef_, self.intercept_ = found
        return self

    def _scores(self, X: ArrayLike) -> Array:
        check_is_fitted(self)
        check_rows(X)
        table = validate_data(self, X, accept_sparse="csr", reset=False)
        return np.asarray(table @ self.coef_.ravel() + self.intercept_)

    def _cross_validate(self, X: Matrix, y: Array, weights: Array) -> float:
        if self.l1_ratio == 0:
            raise ValueError("l1_ratio=0 has no path; set alpha, or choose it with GridSearchCV")
        shares = _shares_of(weights)
        level = shares @ y if self.fit_intercept else self._NEUTRAL
        top = np.abs((shares * (y - level)) @ X).max() / self.l1_ratio
        # A column enters at an alpha in proportion to its spread, so the path must reach the least.
        scaler = StandardScaler(with_mean=False).fit(X, y, weights)
        spreads = scaler.scale_[np.isclose(scaler.scale_**2, scaler.var_, atol=0)]
        least, most = (spreads.min(), spreads.max()) if spreads.size else (1, 1)
        end = 1e-3 / max(1, top * (1 - self.l1_ratio) / least**2, most / least / UNEVEN_RATIO)
        alphas, errors = top * np.geomspace(1, end, 100), []
        for train, test in check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y):
            coefs, intercepts = self._path(X[train], y[train], weights[train], alphas, True)
            reached = ~np.isnan(intercepts)
            losses = self._losses(X[test] @ coefs[reached].T + intercepts[reached], y[test, None])
            errors.append(_shares_of(weights[test]) @ losses)
            alphas = alphas[reached]
        self.alphas_, path = alphas, np.transpose([e[: len(alphas)] for e in errors])
        setattr(self, self._LOSS_PATH, path)
        means = path.mean(axis=1)
        if len(alphas) < 100 and not (means[:-1] < means[-1:]).any():
            raise ValueError(
                "the path needs too many nonzero coefficients before its error is least; set alpha"
            )
        return float(alphas[means.argmin()])

    @abstractmethod
    def _encoded(self, y: Array) -> Array:
        """Returns the targets as numbers."""

    @abstractmethod
    def _losses(self, scores: Array, y: Array) -> Array:
        """Returns each row's loss, which cross-validation minimises."""

    @abstractmethod
    def _path(
        self, X: Matrix, y: Array, weights: Array, alphas: Array, may_end: bool = False
    ) -> tuple[Array, Array]:
        """Returns the coefficients and the intercept for each alpha. With `may_end`, they are NaN
        from the first that needs too many free coordinates."""


class ConstrainedLasso(RegressorMixin, _ConstrainedModel):  # type: ignore[misc]
    """A lasso or an elastic net whose coefficients lie in a set, solved exactly.

    It minimises the objective of scikit-learn's `ElasticNet`, which is half the mean squared error
    plus alpha·l1_ratio·‖w‖₁ + ½·alpha·(1 − l1_ratio)·‖w‖², by `disfom.prox.least_squares`.

    Parameters
    ----------
    alpha : float, optional
        At least 0. By default, cross-validation chooses the best of a path of 100. That falls from
        the alpha at which a plain lasso is 0 to a thousandth of it. It goes further if the columns'
        spreads are over ten times apart, and until the ridge penalty is at most a thousandth of
        each column's variance.
    l1_ratio : float
        From 0, which is a ridge and needs an `alpha`, to 1, which is a lasso.
    constraint : optional
        A set for the coefficients, of any kind that `least_squares` takes.
    fit_intercept : bool
        The intercept has no penalty, and is outside the set.
    cv : int, splitter or iterable
        The folds for ``alpha=None``, as in `LassoCV`.

    Attributes
    ----------
    coef_ : ndarray of float64, of shape (n_features,)
    intercept_ : float
    alpha_ : float
        The penalty of the fit.
    alphas_, mse_path_ : ndarray
        With ``alpha=None``, the path, and each point's mean squared error on each fold.

    Examples
    --------
    >>> from disfom import Simplex
    >>> X, y = [[1, 0, 2], [0, 1, 0], [2, 0, 1], [0, 2, 2]], [10.75, 10.25, 11.5, 10.5]
    >>> model = ConstrainedLasso(0, constraint=Simplex()).fit(X, y)
    >>> model.coef_.round(9).tolist(), round(model.intercept_, 9)
    ([0.75, 0.25, 0.0], 10.0)
    """

    __module__ = "disfom.sklearn"
    _LOSS_PATH, _NEUTRAL = "mse_path_", 0.0

    def predict(self, X: ArrayLike) -> Array:
        """The prediction for each row."""
        return self._scores(X)

    def _encoded(self, y: Array) -> Array:
        return Squared().encode(y.astype(float)).targets

    def _losses(self, scores: Array, y: Array) -> Array:
        return np.asarray((scores - y) ** 2)

    def _path(
        self, X: Matrix, y: Array, weights: Array, alphas: Array, may_end: bool = False
    ) -> tuple[Array, Array]:
        """Centring takes the intercept out of a dense table. A sparse one gets a column for it."""
        shares, n = _shares_of(weights), X.shape[1]
        roots, level = np.sqrt(shares)[:, None], self.fit_intercept * (shares @ y)
        if checks.is_sparse(X):
            ones = [scipy.sparse.csr_array(roots)] * int(self.fit_intercept)
            A, means = scipy.sparse.hstack([X.multiply(roots), *ones]), np.zeros(n)
        else:
            # One row is subtracted first, so that a constant column becomes exactly 0.
            first = self.fit_intercept * X[shares.argmax()]
            A = np.subtract(X, first, order="F")
            means = self.fit_intercept * (shares @ A)
            A, means = (A - means) * roots, first + means
        own = {"l1": alphas[:, None] * self.l1_ratio, "l2": alphas[:, None] * (1 - self.l1_ratio)}
        data = {"A": A, "b": (y - level) * roots[:, 0]}
        x = solve(data, own, as_set(self.constraint), 1, False, A.shape[1] - n, may_end)
        return x[:, :n], level + x[:, n:].sum(axis=1) - x[:, :n] @ means


class ConstrainedLogisticLasso(ClassifierMixin, _ConstrainedModel):  # type: ignore[misc]
    """A logistic regression on two classes, with the penalty and the set of `ConstrainedLasso`.

    It minimises the mean log loss plus that penalty, to rounding, by the steps of `disfom.Newton`.
    On n rows, `alpha` is 1/(nC) for scikit-learn's `LogisticRegression`.

    Parameters
    ----------
    alpha, l1_ratio, constraint, fit_intercept, cv
        As in `ConstrainedLasso`. An integer `cv` makes stratified folds.

    Attributes
    ----------
    classes_ : ndarray
        The two labels, sorted. A positive score means the second.
    coef_ : ndarray of float64, of shape (1, n_features)
    intercept_ : ndarray of shape (1,)
    alpha_ : float
    alphas_, loss_path_ : ndarray
        With ``alpha=None``, the path, and each point's mean log loss on each fold.

    Examples
    --------
    >>> from disfom import Box
    >>> X, y = [[0, 1], [1, 1], [2, 0], [3, 0]], ["low", "low", "top", "top"]
    >>> model = ConstrainedLogisticLasso(0.1, constraint=Box(0)).fit(X, y)
    >>> model.coef_.round(2).tolist(), model.predict([[4, 5]]).tolist()
    ([[2.04, 0.0]], ['top'])
    """

    __module__ = "disfom.sklearn"
    _LOSS_PATH, _NEUTRAL = "loss_path_", 0.5

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def decision_function(self, X: ArrayLike) -> Array:
        """The log odds of the second class, for each row."""
        return self._scores(X)

    def predict(self, X: ArrayLike) -> Array:
        """The likelier class of each row."""
        return predicted_labels(self._scores(X), self.classes_)

    def predict_proba(self, X: ArrayLike) -> Array:
        """Each row's probability of each class."""
        return np.asarray(expit(np.outer(self._scores(X), [-1, 1])))

    def _encoded(self, y: Array) -> Array:
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        if self.classes_.size > 2:
            raise ValueError(
                f"Only binary classification is supported, but y has {self.classes_.size} classes; "
                "wrap the estimator in OneVsRestClassifier"
            )
        return codes.astype(float)

    def _losses(self, scores: Array, y: Array) -> Array:
        return Logistic().values(scores, 2 * y - 1)

    def _path(
        self, X: Matrix, y: Array, weights: Array, alphas: Array, may_end: bool = False
    ) -> tuple[Array, Array]:
        """Each point starts from the last. The subproblems leave the intercept out of the set."""
        shares, n, region = _shares_of(weights), X.shape[1], as_set(self.constraint)
        if np.ptp(y[weights > 0]) == 0:
            raise ValueError("y has only one class of positive weight, in the data or in a fold")
        start = prox.project(np.zeros(n), region)
        x = np.append(start, [logit(shares @ y) - shares @ (X @ start)] * int(self.fit_intercept))
        path, is_slope = np.full((len(alphas), x.size), np.nan), np.arange(x.size) < n
        for k, alpha in enumerate(alphas):
            l1, l2 = np.asarray(alpha * self.l1_ratio), alpha * (1 - self.l1_ratio)
            risk = Risk(X, 2 * y - 1, Logistic(), x.shape, shares, l2)
            model = risk.model(Subproblem(Objective(None, region, l1), start))
            try:
                path[k] = x = _stationary(
                    NewtonRun(Objective(risk, None, l1 * is_slope), x, model), x
                )
            except BeyondLimits:
                if not may_end:
                    raise
                break
        return path[:, :n], path[:, n] if self.fit_intercept else 0 * path[:, 0]


def _stationary(run: NewtonRun, x: Array) -> Array:
    for _ in range(_MOST_STEPS):
        try:
            x = run.next(x)[0]
        except Stalled:
            return x
    raise ValueError(
        "a plane separates the classes, so the coefficients grow for ever; raise alpha"
    )


def _shares_of(weights: Array) -> Array:
    if not weights.any():
        raise ValueError("sample_weight must not be all zero, in the data or in a fold")
    return np.asarray(weights / weights.sum())
