"""Sparse linear models for scikit-learn, fitted by `disfom.Adaptive`."""

import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit, log_softmax, softmax

from disfom._base import checks, tables
from disfom._base.arguments import amounts
from disfom._base.checks import Array
from disfom._base.errors import missing_package
from disfom._optimize.adaptive_state import State, checked_selectivity
from disfom._optimize.linear_fit import LinearFit, Slopes, column_scales, one_pass

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise missing_package("scikit-learn", "disfom.sklearn", "sklearn") from error

__all__ = ["DISFOMClassifier", "DISFOMRegressor"]

# A pickle of format 1 has the public attributes, and under "_run" the dict that `_learn` makes.
_FORMAT = 1
# With no max_iter, a fit takes this many batches or this many passes, whichever is more.
_LEAST_BATCHES, _LEAST_PASSES = 1000, 3
_MATRIX = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def _checked_weights(sample_weight: Any, rows: int) -> Array:
    if sample_weight is None:
        return np.ones(rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(rows, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows")
    return np.asarray(amounts(weights, "sample_weight"))


class _LinearEstimator(BaseEstimator):  # type: ignore[misc]
    coef_: Array
    intercept_: Any
    _run: dict[str, Any]

    def __init__(
        self,
        *,
        selectivity: float = 0.8,
        batch_size: int = 64,
        max_iter: int | None = None,
        fit_intercept: bool = True,
        random_state: Any = None,
    ) -> None:
        self.selectivity = selectivity
        self.batch_size = batch_size
        self.max_iter = max_iter
        self.fit_intercept = fit_intercept
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __getstate__(self) -> dict[str, Any]:
        return dict(super().__getstate__(), _format=_FORMAT)

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format", None)
        if version != _FORMAT:
            raise ValueError(f"the pickle has format {version}, but this release reads {_FORMAT}")
        super().__setstate__(state)

    @abstractmethod
    def _keep(self, slopes: Array, intercepts: Array) -> None:
        """Sets `coef_` and `intercept_`."""

    def _learn(
        self,
        X: Any,
        weights: Array,
        slopes_of: Slopes,
        scores: int,
        run: dict[str, Any],
        whole: bool,
    ) -> None:
        """Continues `run`: to its end if `whole`, and otherwise for one pass over these rows."""
        selectivity = checked_selectivity(self.selectivity)
        size = checks.count(self.batch_size, "batch_size")
        limit = None if self.max_iter is None else checks.count(self.max_iter, "max_iter")
        if not isinstance(self.fit_intercept, bool | np.bool_):
            raise TypeError(f"fit_intercept must be a bool, but is {self.fit_intercept!r}")
        if checks.is_sparse(X):
            X = tables.matrix(X, "X")
        if "x" in run:
            state = State.restored(run["state"], np.dtype(np.float64), copy=True)
        else:
            offset, unit = column_scales(X, weights / weights.sum(), self.fit_intercept)
            seed = int(check_random_state(self.random_state).randint(2**31))
            run = run | {"offset": offset, "unit": unit, "x": np.zeros((unit.size + 1, scores))}
            run, state = run | {"seed": seed, "batches": 0, "rows": 0, "weight": 0.0}, None
        run = run | {
            "rows": run["rows"] + np.count_nonzero(weights),
            "weight": run["weight"] + weights.sum(),
        }

        rng = np.random.default_rng([run["seed"], run["batches"]])
        fit = LinearFit(run["offset"], run["unit"], run["x"], state, self.fit_intercept)
        if whole:
            self.n_iter_ = limit or max(
                _LEAST_BATCHES, math.ceil(_LEAST_PASSES * run["rows"] / size)
            )
            fit.run_whole(X, slopes_of, weights, size, self.n_iter_, selectivity, rng)
        else:
            batches = one_pass(rng, weights, size, run["weight"] / run["rows"])
            fit.run(X, slopes_of, batches, selectivity)
            self.n_iter_ = len(batches)
        self._run = run | {
            "x": fit.x,
            "state": fit.state.stored(),
            "batches": run["batches"] + self.n_iter_,
        }
        self._keep(*fit.coefficients())

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_MATRIX)
        blocks = [block @ self.coef_.T for _, block in tables.row_blocks(X)]
        scores: Array = np.concatenate(blocks) + self.intercept_
        return scores


def _refuse_weightless(weights: Array, first: bool) -> None:
    if first and not weights.any():
        raise ValueError("sample_weight must not be all zero")


class DISFOMRegressor(RegressorMixin, _LinearEstimator):  # type: ignore[misc]
    """Least squares that keeps the features that stand out from the noise.

    It scales the features and the target itself. The intercept is never thresholded.

    Parameters
    ----------
    selectivity : float
        In [0, 1). Higher keeps fewer features, and 0 keeps all.
    batch_size : int
    max_iter : int, optional
        The batches of one `fit`. The default is 1,000, or three passes if that is more.
    fit_intercept : bool
    random_state : int or numpy.random.RandomState, optional

    Attributes
    ----------
    coef_, intercept_
        In the data's own units.
    n_iter_ : int
        The batches of the last call.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit from the start. `X` may be dense, sparse or a data frame."""
        return self._fit(X, y, sample_weight, {}, whole=True)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Go on, for one pass over these rows. The first call's rows set the scales."""
        return self._fit(X, y, sample_weight, getattr(self, "_run", {}), whole=False)

    def _fit(self, X: Any, y: Any, sample_weight: Any, run: dict[str, Any], whole: bool) -> Self:
        X, y = validate_data(self, X, y, reset=not run, y_numeric=True, **_MATRIX)
        weights = _checked_weights(sample_weight, len(y))
        _refuse_weightless(weights, not run)
        y = y.astype(np.float64)[:, None]
        if not run:
            offset, unit = column_scales(y, weights / weights.sum(), self.fit_intercept)
            run = {"target_offset": offset.item(), "target_unit": unit.item()}
        targets = (y - run["target_offset"]) / run["target_unit"]
        self._learn(X, weights, lambda scores, rows: scores - targets[rows], 1, run, whole)
        return self

    def _keep(self, slopes: Array, intercepts: Array) -> None:
        unit = self._run["target_unit"]
        self.coef_ = unit * slopes[:, 0]
        self.intercept_ = float(unit * intercepts[0] + self._run["target_offset"])

    def predict(self, X: Any) -> Array:
        return self._scores(X)


class DISFOMClassifier(ClassifierMixin, _LinearEstimator):  # type: ignore[misc]
    """Logistic regression that keeps the features that stand out from the noise.

    With more than two classes it is multinomial. The rest is as in `DISFOMRegressor`.

    Parameters
    ----------
    class_weight : dict or "balanced", optional
        Multiplies each row's weight. `partial_fit` takes only a dict.
    """

    def __init__(
        self,
        *,
        selectivity: float = 0.8,
        batch_size: int = 64,
        max_iter: int | None = None,
        fit_intercept: bool = True,
        random_state: Any = None,
        class_weight: Any = None,
    ) -> None:
        super().__init__(
            selectivity=selectivity,
            batch_size=batch_size,
            max_iter=max_iter,
            fit_intercept=fit_intercept,
            random_state=random_state,
        )
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit from the start. `X` may be dense, sparse or a data frame."""
        return self._fit(X, y, None, sample_weight, {}, whole=True)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Go on, for one pass over these rows. The first call must name all `classes`."""
        run = getattr(self, "_run", {})
        if self.class_weight == "balanced":
            raise ValueError(
                "class_weight='balanced' needs all the data; pass a dict to partial_fit"
            )
        if not run and classes is None:
            raise ValueError("classes must be passed on the first call to partial_fit")
        if run and classes is not None and not np.array_equal(np.unique(classes), self.classes_):
            raise ValueError(f"classes is {classes!r}, but was {self.classes_!r} before")
        return self._fit(
            X, y, self.classes_ if run else np.unique(classes), sample_weight, run, whole=False
        )

    def _fit(
        self, X: Any, y: Any, classes: Any, sample_weight: Any, run: dict[str, Any], whole: bool
    ) -> Self:
        X, y = validate_data(self, X, y, reset=not run, **_MATRIX)
        check_classification_targets(y)
        classes = np.unique(y) if classes is None else classes
        if classes.size < 2:
            raise ValueError(f"y must have at least two classes, but has {classes.size} class")
        if not np.isin(y, classes).all():
            raise ValueError(f"y holds {np.setdiff1d(y, classes)!r}, which classes does not")
        codes = np.searchsorted(classes, y)
        weights = _checked_weights(sample_weight, len(y))
        weights = weights * self._class_weights(classes, codes, weights)[codes]
        _refuse_weightless(weights, not run)

        def slopes_of(scores: Array, rows: Array) -> Any:
            if classes.size == 2:
                return expit(scores) - codes[rows, None]
            return softmax(scores, axis=1) - (codes[rows, None] == np.arange(classes.size))

        self._learn(X, weights, slopes_of, 1 if classes.size == 2 else classes.size, run, whole)
        self.classes_ = classes
        return self

    def _class_weights(self, classes: Array, codes: Array, weights: Array) -> Array:
        if self.class_weight == "balanced":
            totals = np.bincount(codes, weights, classes.size)
            return np.asarray(np.divide(1, totals, out=np.zeros(classes.size), where=totals > 0))
        found = compute_class_weight(self.class_weight, classes=classes, y=classes)
        return np.asarray(amounts(found, "class_weight"))

    def _keep(self, slopes: Array, intercepts: Array) -> None:
        self.coef_, self.intercept_ = np.ascontiguousarray(slopes.T), intercepts

    def decision_function(self, X: Any) -> Array:
        """The log-odds of the second class, or with more classes a score for each."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Any:
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(np.intp) if scores.ndim == 1 else scores.argmax(axis=1)
        ]

    def predict_log_proba(self, X: Any) -> Any:
        scores = self.decision_function(X)
        return (
            log_expit(scores[:, None] * [-1, 1])
            if scores.ndim == 1
            else log_softmax(scores, axis=1)
        )

    def predict_proba(self, X: Any) -> Any:
        return np.exp(self.predict_log_proba(X))
