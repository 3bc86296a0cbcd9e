"""Sparse linear models for scikit-learn: two exact lassos, and two fitted by `disfom.Adaptive`."""

from __future__ import annotations

import contextlib
import math
import warnings
from abc import abstractmethod
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_expit, log_softmax

from disfom._adaptive.state import checked_selectivity
from disfom._checks import checks
from disfom._checks.arguments import amounts
from disfom._checks.errors import missing_package
from disfom._checks.types import Array, Matrix
from disfom._compat import estimators as old_formats
from disfom._linear import fitting, stored
from disfom._linear.data import Data, check_rows, row_blocks
from disfom._linear.losses import Labels, Logistic, Loss, Softmax, Squared, predicted_labels
from disfom._linear.model import ScaledModel
from disfom._linear.stored import StoredRun
from disfom._linear.unexplained import unfitted_share

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import Tags, check_random_state
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets, unique_labels
    from sklearn.utils.validation import check_is_fitted, validate_data

    from disfom._linear.lasso import ConstrainedLasso, ConstrainedLogisticLasso, checked_weights
except ImportError as error:
    raise missing_package("scikit-learn", "disfom.sklearn", "sklearn") from error

__all__ = ["ConstrainedLasso", "ConstrainedLogisticLasso", "DISFOMClassifier", "DISFOMRegressor"]

# A pickle has the public attributes, and under "_run" a `StoredRun`.
_FORMAT = 3
# With no max_iter, a fit takes this many batches or this many passes, whichever is more.
# Sample weights count as rows there, up to a size at which the draws' own noise is small.
# These sizes, and the next, are heuristics.
_LEAST_BATCHES, _LEAST_PASSES, _MOST_COUNTED = 1000, 3, 250_000
# Scales from fewer rows are too rough to learn by, so until then each `partial_fit` starts anew.
_LEAST_ROWS = 16
# scikit-learn checks X with these keywords.
_X_CHECKS = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class _LinearEstimator(BaseEstimator):  # type: ignore[misc]
    coef_: Array
    intercept_: Array | float
    _run: StoredRun

    def __init__(
        self,
        *,
        selectivity: float = 0.8,
        batch_size: int = 64,
        max_iter: int | None = None,
        fit_intercept: bool = True,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.selectivity = selectivity
        self.batch_size = batch_size
        self.max_iter = max_iter
        self.fit_intercept = fit_intercept
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __getstate__(self) -> dict[str, object]:
        return dict(super().__getstate__(), _format=_FORMAT)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format", None)
        if version not in range(1, _FORMAT + 1):
            raise ValueError(
                f"the pickle has format {version}, but this release reads up to {_FORMAT}"
            )
        super().__setstate__(old_formats.upgraded(state, version))

    @contextlib.contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Restores the attributes after an error, since `validate_data` sets some at once."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    @abstractmethod
    def _keep(self, slopes: Array, intercepts: Array) -> None:
        """Sets `coef_` and `intercept_`."""

    def _unfinished_run(self) -> StoredRun:
        """Returns the run that `partial_fit` goes on with, unless its model was changed."""
        run = getattr(self, "_run", StoredRun())
        if hasattr(self, "coef_") and not (
            run
            and np.array_equal(self.intercept_, run["intercept"])
            and stored.decode(run["model"]).has_slopes(np.atleast_2d(self.coef_))
        ):
            raise ValueError(
                "coef_ or intercept_ was set by hand, but partial_fit goes on from a state of its "
                "own and cannot start from them; to predict with other values, set them on a "
                "copy.deepcopy of the estimator, and go on training the original"
            )
        if run and not self.fit_intercept and run["intercept"].any():
            raise ValueError(
                "fit_intercept is False, but this run has already fitted an intercept; "
                "start anew with fit, or with sklearn.base.clone"
            )
        return run

    def _learn(
        self,
        X: Matrix,
        weights: Array,
        samples: float | None,
        loss: Loss,
        targets: Array,
        scores: int,
        run: StoredRun,
    ) -> None:
        """Fits rows that stand for `samples` independent ones. With None, takes one more pass."""

        def derivative(at: Array, rows: Array) -> Array:
            return loss.derivatives(at, targets[rows])

        selectivity = checked_selectivity(self.selectivity)
        size = checks.count(self.batch_size, "batch_size")
        limit = None if self.max_iter is None else checks.count(self.max_iter, "max_iter")
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise TypeError(f"fit_intercept must be a bool, but is {self.fit_intercept!r}")
        if "model" in run:
            model = stored.decode(run["model"])
        else:
            seed = int(check_random_state(self.random_state).randint(2**31))
            run = run | {"seed": seed, "batches": 0, "rows": 0, "streamed": samples is None}
            model = ScaledModel.empty(scores)
        if run.get("streamed") and run["rows"] < _LEAST_ROWS and weights.any():
            model = model.restarted()
        model, table = model.with_updated_scaling(X, weights, self.fit_intercept)
        rows = run["rows"] + int(np.count_nonzero(weights))
        rng = np.random.default_rng([run["seed"], run["batches"]])
        one_pass = max(rows, min(samples or 0, _MOST_COUNTED))
        count = limit or max(_LEAST_BATCHES, math.ceil(_LEAST_PASSES * one_pass / size))
        settings = fitting.FitSettings(size, count, selectivity, self.fit_intercept)
        if samples is None:
            batches = fitting.one_pass(rng, weights, model.weight / rows, settings)
            model.learn(table, derivative, batches, self.fit_intercept)
            count = len(batches)
        else:
            fitting.fit(model, table, derivative, weights, samples, settings, rng)
        self._run = run | {
            "model": stored.encode(model),
            "rows": rows,
            "batches": run["batches"] + count,
        }
        self.n_iter_, (kept, intercepts) = count, model.coefficients()
        used, slopes = np.flatnonzero(kept.any(axis=1)), np.zeros((scores, X.shape[1]))
        slopes[:, model.columns[used]] = kept[used].T
        self._keep(slopes, intercepts)
        self._run["intercept"] = np.array(self.intercept_)
        if samples is not None and limit is None:
            _warn_if_unfitted(unfitted_share(model, table, derivative, weights, rng))

    def _scores(self, X: Data) -> Array:
        check_is_fitted(self)
        check_rows(X)
        matrix = validate_data(self, X, reset=False, **_X_CHECKS)
        blocks = [block @ self.coef_.T for _, block in row_blocks(matrix)]
        scores: Array = np.concatenate(blocks) + self.intercept_
        return scores


def _warn_if_unfitted(share: float) -> None:
    if share:
        warnings.warn(
            f"the fit has not converged: a further one cuts {share:.0%} of its squared residuals. "
            "Nearly collinear columns are the usual cause. Decorrelate them, as PCA(whiten=True) "
            "does, or use a direct solver such as LassoLarsCV or LogisticRegressionCV",
            ConvergenceWarning,
            stacklevel=5,
        )


def _distinct_labels(classes: ArrayLike | Iterable[Hashable]) -> Array:
    """Returns them sorted. NumPy alone would read a set or a generator as one object."""
    is_listed = hasattr(classes, "__array__") or not isinstance(classes, Iterable)
    labels = np.unique(np.asarray(classes if is_listed else list(classes)))  # type: ignore[arg-type]
    unique_labels(labels)  # It refuses what are no labels, such as fractions.
    return labels


def _refuse_weightless(weights: Array, first: bool) -> None:
    if first and not weights.any():
        raise ValueError("sample_weight must not be all zero")


class DISFOMRegressor(RegressorMixin, _LinearEstimator):  # type: ignore[misc]
    """Sparse least squares, with no penalty to choose.

    It minimises the mean of ½(x·coef + intercept − y)². It is for data that are wide, sparse or
    streamed. It scales the features itself, finds its own stepsize, and keeps a feature only if its
    gradients stand out from their noise. A batch costs what its nonzeros cost.

    Parameters
    ----------
    selectivity : float
        In [0, 1). Higher keeps fewer features, and 0 keeps all.
    batch_size : int
        The rows in a batch.
    max_iter : int, optional
        The batches of one `fit`. The default is 1,000, or three passes if that is more.
    fit_intercept : bool
        Whether to fit an intercept, which is never thresholded.
    random_state : int or numpy.random.RandomState, optional
        Seeds the batches.

    Attributes
    ----------
    coef_, intercept_
        In the data's own units.
    n_iter_ : int
        The batches of the last call.

    Raises
    ------
    ValueError
        From `fit` and `partial_fit`, if the data are not finite or a setting is out of range.
        From `partial_fit`, if `coef_` or `intercept_` was set by hand.

    Warns
    -----
    sklearn.exceptions.ConvergenceWarning
        If a `fit` of the default length has clearly not converged, as on nearly collinear columns.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).standard_normal((2000, 20))
    >>> model = DISFOMRegressor(random_state=0).fit(X, 3 * X[:, 0] + 1)
    >>> round(float(model.coef_[0]), 1), round(model.intercept_, 1)
    (3.0, 1.0)
    """

    intercept_: float

    def fit(self, X: Data, y: Labels, sample_weight: ArrayLike | None = None) -> Self:
        """Fit from the start. `X` may be dense, sparse or a data frame."""
        with self._all_or_nothing():
            return self._fit(X, y, sample_weight, {}, whole=True)

    def partial_fit(self, X: Data, y: Labels, sample_weight: ArrayLike | None = None) -> Self:
        """Go on, for one pass over these rows."""
        with self._all_or_nothing():
            return self._fit(X, y, sample_weight, self._unfinished_run(), whole=False)

    def _fit(
        self, X: Data, y: Labels, sample_weight: ArrayLike | None, run: StoredRun, whole: bool
    ) -> Self:
        check_rows(X, y, sample_weight)
        matrix, values = validate_data(self, X, y, reset=not run, y_numeric=True, **_X_CHECKS)
        weights = checked_weights(sample_weight, len(values))
        _refuse_weightless(weights, not run)
        values = values.astype(np.float64)
        run = run or {
            "target_offset": np.average(values, weights=weights) * bool(self.fit_intercept)
        }
        targets = values[:, None] - run["target_offset"]
        samples = fitting.effective_samples(weights, weights) if whole else None
        self._learn(matrix, weights, samples, Squared(), targets, 1, run)
        return self

    def _keep(self, slopes: Array, intercepts: Array) -> None:
        self.coef_, self.intercept_ = slopes[0], float(intercepts[0] + self._run["target_offset"])

    def predict(self, X: Data) -> Array:
        return self._scores(X)


class DISFOMClassifier(ClassifierMixin, _LinearEstimator):  # type: ignore[misc]
    """Sparse logistic regression, with no penalty to choose.

    It minimises the mean log loss, which is multinomial for more than two classes. It suits the
    same data as `DISFOMRegressor`, fits them in the same way, and has the same attributes, errors
    and warnings.

    Parameters
    ----------
    selectivity, batch_size, max_iter, fit_intercept, random_state
        As in `DISFOMRegressor`.
    class_weight : dict or "balanced", optional
        Multiplies each row's weight. `partial_fit` takes only a dict.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).standard_normal((2000, 20))
    >>> model = DISFOMClassifier(random_state=0).fit(X, X[:, 0] > X[:, 1])
    >>> model.score(X, X[:, 0] > X[:, 1]) > 0.98
    True
    """

    classes_: Array
    intercept_: Array

    def __init__(
        self,
        *,
        selectivity: float = 0.8,
        batch_size: int = 64,
        max_iter: int | None = None,
        fit_intercept: bool = True,
        random_state: int | np.random.RandomState | None = None,
        class_weight: Mapping[Any, float] | str | None = None,
    ) -> None:
        super().__init__(
            selectivity=selectivity,
            batch_size=batch_size,
            max_iter=max_iter,
            fit_intercept=fit_intercept,
            random_state=random_state,
        )
        self.class_weight = class_weight

    def fit(self, X: Data, y: Labels, sample_weight: ArrayLike | None = None) -> Self:
        """Fit from the start. `X` may be dense, sparse or a data frame."""
        with self._all_or_nothing():
            return self._fit(X, y, None, sample_weight, {}, whole=True)

    def partial_fit(
        self,
        X: Data,
        y: Labels,
        classes: ArrayLike | Iterable[Hashable] | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Go on, for one pass over these rows. The first call must name all `classes`."""
        run = self._unfinished_run()
        if self.class_weight == "balanced":
            raise ValueError(
                "class_weight='balanced' needs all the data; pass a dict to partial_fit"
            )
        if not run and classes is None:
            raise ValueError("classes must be passed on the first call to partial_fit")
        known = self.classes_ if classes is None else _distinct_labels(classes)
        if run and not np.array_equal(known, self.classes_):
            raise ValueError(f"classes is {classes!r}, but was {self.classes_!r} before")
        with self._all_or_nothing():
            return self._fit(X, y, known, sample_weight, run, whole=False)

    def _fit(
        self,
        X: Data,
        y: Labels,
        classes: Array | None,
        sample_weight: ArrayLike | None,
        run: StoredRun,
        whole: bool,
    ) -> Self:
        check_rows(X, y, sample_weight)
        matrix, labels = validate_data(self, X, y, reset=not run, **_X_CHECKS)
        if classes is None:
            check_classification_targets(labels)
            classes = np.unique(labels)
        if classes.size < 2:
            raise ValueError(f"y must have at least two classes, but has {classes.size} class")
        if not np.isin(labels, classes).all():
            raise ValueError(f"y holds {np.setdiff1d(labels, classes)!r}, which classes does not")
        codes = np.searchsorted(classes, labels)
        counts = checked_weights(sample_weight, len(labels))
        weights = counts * self._class_weights(classes, codes, counts)[codes]
        _refuse_weightless(weights, not run)

        loss, scores = (Logistic(), 1) if classes.size == 2 else (Softmax(), classes.size)
        targets = 2.0 * codes[:, None] - 1 if scores == 1 else codes
        samples = fitting.effective_samples(weights, counts) if whole else None
        self._learn(matrix, weights, samples, loss, targets, scores, run)
        self.classes_ = classes
        return self

    def _class_weights(self, classes: Array, codes: Array, weights: Array) -> Array:
        if self.class_weight == "balanced":
            totals = np.bincount(codes, weights, classes.size)
            return np.asarray(np.divide(1, totals, out=np.zeros(classes.size), where=totals > 0))
        found = compute_class_weight(self.class_weight, classes=classes, y=classes)
        return np.asarray(amounts(found, "class_weight"))

    def _keep(self, slopes: Array, intercepts: Array) -> None:
        self.coef_, self.intercept_ = slopes, intercepts

    def decision_function(self, X: Data) -> Array:
        """The log-odds of the second class, or with more classes a score for each."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Data) -> Array:
        return predicted_labels(self.decision_function(X), self.classes_)

    def predict_log_proba(self, X: Data) -> Array:
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return np.asarray(log_expit(scores[:, None] * [-1, 1]))
        return np.asarray(log_softmax(scores, axis=1))

    def predict_proba(self, X: Data) -> Array:
        return np.asarray(np.exp(self.predict_log_proba(X)))
