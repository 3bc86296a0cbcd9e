"""The scikit-learn estimators."""

import pickle
import tracemalloc
import unittest
import warnings

import numpy as np
import pandas as pd
import pytest
import released
import scipy.sparse
from processes import ROOT, script

pytest.importorskip("sklearn")
from sklearn import datasets
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from disfom._adaptive import stepsize, threshold
from disfom.sklearn import DISFOMClassifier, DISFOMRegressor

COEFFICIENTS, UNITS = np.array([2.0, -1, 0, 0, 0.5, 0]), np.array([1e4, 1, 1, 1e-3, 1e-3, 50])


def table(rng, rows=3000):
    """Features in very different units, and the score of a linear model with an intercept."""
    X = rng.standard_normal((rows, 6)) * (rng.random((rows, 6)) < 0.6) + [3, 0, 0, 0, 0, 100]
    return X * UNITS, X @ COEFFICIENTS - 5


@parametrize_with_checks([DISFOMClassifier(max_iter=100), DISFOMRegressor(max_iter=100)])
def test_scikit_learns_checks(estimator, check):
    if "sample_weight_equivalence" in check.func.__name__:
        # Repeated rows make other batches than weights do.
        with pytest.raises(AssertionError, match="not equivalent"):
            check(estimator)
    else:
        try:
            check(estimator)
        except unittest.SkipTest as reason:
            if "SCIPY_ARRAY_API" not in str(reason):  # that mode is for other kinds of array
                raise


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "diabetes"])
def test_the_defaults_keep_up_with_cross_validated_models_on_raw_tables(name):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    regression = name == "diabetes"
    ours = (DISFOMRegressor if regression else DISFOMClassifier)(random_state=0)
    theirs = make_pipeline(StandardScaler(), LassoCV() if regression else LogisticRegressionCV())
    scores = [cross_val_score(model, X, y, cv=3).mean() for model in (ours, theirs)]
    assert scores[0] > scores[1] - 0.03


@pytest.mark.parametrize(
    "form", [np.asarray, np.float32, pd.DataFrame, scipy.sparse.csr_array, scipy.sparse.csc_matrix]
)
def test_the_coefficients_are_in_the_users_units_however_the_data_are_stored(rng, form):
    X, scores = table(rng)
    y = 1e6 * (scores + 0.1 * rng.standard_normal(len(X)))
    model = DISFOMRegressor(random_state=0).fit(form(X), y)
    np.testing.assert_allclose(model.coef_ * UNITS / 1e6, COEFFICIENTS, atol=0.02)
    np.testing.assert_allclose(model.predict(form(X)) / 1e6, scores, atol=0.06)
    np.testing.assert_allclose(model.predict(form(X)), X @ model.coef_ + model.intercept_, atol=2)


def test_the_probabilities_are_those_that_made_the_labels(rng):
    X, scores = table(rng, 20_000)
    chances = 1 / (1 + np.exp(-scores))
    y = np.where(rng.random(len(X)) < chances, "yes", "no")
    model = DISFOMClassifier(random_state=0).fit(X, y)
    assert model.classes_.tolist() == ["no", "yes"]
    assert np.abs(model.predict_proba(X)[:, 1] - chances).mean() < 0.015


def test_the_intercept_is_free_and_noise_is_left_out(rng):
    X, y = rng.standard_normal((4000, 300)), rng.random(4000) < 0.1
    model = DISFOMClassifier(random_state=0).fit(X, y)
    assert model.predict_proba(X)[:, 1].mean() == pytest.approx(y.mean(), abs=0.01)
    assert np.count_nonzero(model.coef_) < 30
    assert DISFOMClassifier(fit_intercept=False, max_iter=9).fit(X, y).intercept_ == 0


@pytest.mark.parametrize(
    ("class_weight", "sample_weight", "expected"),
    [
        (None, (1, 1), 0.2),
        ("balanced", (1, 1), 0.5),
        ({1: 2}, (1, 1), 1 / 3),
        ({1: 2}, (1, 6), 0.75),
    ],
)
def test_weights_shift_the_base_rate(class_weight, sample_weight, expected):
    X, y = np.ones((1000, 1)), (np.arange(1000) < 200).astype(int)
    model = DISFOMClassifier(class_weight=class_weight, random_state=0)
    model.fit(X, y, sample_weight=np.take(sample_weight, y))
    assert model.predict_proba(X[:1])[0, 1] == pytest.approx(expected, abs=0.02)


def test_a_sparse_matrix_stays_sparse(rng):
    rows, columns = 2000, 50_000
    places = np.repeat(np.arange(rows), 10), rng.integers(columns, size=10 * rows)
    X = scipy.sparse.csr_array((np.ones(10 * rows), places), (rows, columns))
    tracemalloc.start()
    DISFOMClassifier(max_iter=20).fit(X, np.arange(rows) % 2).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 64 * columns * 8 / 2  # half of one dense batch


@pytest.mark.parametrize("kind", [DISFOMClassifier, DISFOMRegressor])
def test_partial_fit_learns_a_stream_and_resumes_exactly_from_a_pickle(rng, kind):
    X, scores = table(rng, 20_000)
    y, first = (
        (scores > 1, {"classes": [False, True]}) if kind is DISFOMClassifier else (scores, {})
    )
    model = kind(random_state=0).partial_fit(X[:500], y[:500], **first)
    models = [model, pickle.loads(pickle.dumps(model))]
    for start in range(500, len(X), 500):
        for each in models:
            each.partial_fit(X[start : start + 500], y[start : start + 500])
    np.testing.assert_array_equal(models[0].coef_, models[1].coef_)
    assert model.score(X, y) > 0.97


def test_pickles_of_format_1_predict_and_go_on_learning():
    X = np.arange(40.0).reshape(20, 2) % 7
    stored = (ROOT / "tests" / "stored" / "estimators-1.pickle").read_bytes()
    with warnings.catch_warnings(action="ignore"):  # scikit-learn warns of its own version
        regressor, classifier = pickle.loads(stored)
    for model, y in ((regressor, 2 * X[:, 0] + 1), (classifier, X[:, 0] > 3)):
        assert model.score(X, y) > 0.99
        assert model.partial_fit(X, y).score(X, y) > 0.9


def test_streams_stored_in_format_2_predict_the_same_and_go_on_without_a_jolt():
    with warnings.catch_warnings(action="ignore"):  # scikit-learn warns of its own version
        old = pickle.loads((ROOT / "tests/stored/estimators-2-streaming.pickle").read_bytes())
    (X, y), new = released.stream(), released.streaming_estimators()
    np.testing.assert_allclose(old["regressor"].predict(X[-50:]), old["predictions"], rtol=1e-12)
    probabilities = old["classifier"].predict_proba(X[-50:])
    np.testing.assert_allclose(probabilities, old["probabilities"], rtol=1e-12)
    for name, labels in (("regressor", y), ("classifier", np.digitize(y, [1.5, 2.5]))):
        assert old[name].get_params() == new[name].get_params()
        assert old[name]._run.keys() == new[name]._run.keys()
        assert old[name]._run["model"].keys() == new[name]._run["model"].keys()
        model, before = old[name]._run["model"], old[name].score(X, labels)
        total = model["slopes"][4].sum() + model["intercepts"][4].sum()
        assert model["numbers"]["variance"] == pytest.approx(total)
        scores = [
            old[name].partial_fit(X[rows], labels[rows]).score(X, labels)
            for rows in np.split(np.arange(2000, 3000), 20)
        ]
        assert min(scores[0], np.mean(scores)) > before - 0.02


def test_streams_stored_in_format_3_go_on_as_if_never_stored(monkeypatch):
    with warnings.catch_warnings(action="ignore"):  # scikit-learn warns of its own version
        old = pickle.loads((ROOT / "tests/stored/estimators-3-streaming.pickle").read_bytes())
    with monkeypatch.context() as patch:  # The stored rows were learnt with these settings.
        patch.setattr(threshold, "student_level", lambda n, level, variance: level)
        patch.setattr(threshold, "OPENING", 2)
        patch.setattr(stepsize, "OPENING", 2)
        (X, y), new = released.stream(), released.streaming_estimators()
    for name, labels in (("regressor", y), ("classifier", np.digitize(y, [1.5, 2.5]))):
        for rows in np.split(np.arange(2000, 3000), 5):  # each is shuffled into several batches
            for model in (old[name], new[name]):
                model.partial_fit(X[rows], labels[rows])
        np.testing.assert_allclose(old[name].coef_, new[name].coef_, rtol=0, atol=1e-9)
        np.testing.assert_allclose(old[name].intercept_, new[name].intercept_, rtol=0, atol=1e-9)


def test_a_stream_of_format_2_goes_on_in_a_fresh_process():
    script(
        """
        import pickle
        old = pickle.load(open("tests/stored/estimators-2-streaming.pickle", "rb"))
        import sys; sys.path.append("tests/support")
        import released
        X, y = released.stream()
        assert old["regressor"].partial_fit(X[2000:2050], y[2000:2050]).score(X, y) > 0.8
        """
    )


def test_a_pickle_of_a_later_format_is_refused():
    with pytest.raises(ValueError, match="format 4, but this release reads up to 3"):
        DISFOMRegressor().__setstate__(DISFOMRegressor().__getstate__() | {"_format": 4})


@pytest.mark.parametrize(
    "bad", [{"selectivity": 1}, {"batch_size": 0}, {"max_iter": 0}, {"fit_intercept": "no"}]
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(bad))} must"):
        DISFOMRegressor(**bad).fit(np.eye(3), np.arange(3))


def test_the_classes_of_release_0_4_open_as_todays():
    names = pickle.loads((ROOT / "tests/stored/names-sklearn-0.4.pickle").read_bytes())
    assert names == {"DISFOMClassifier": DISFOMClassifier, "DISFOMRegressor": DISFOMRegressor}
