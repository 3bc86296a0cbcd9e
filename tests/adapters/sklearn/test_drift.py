"""Streams whose columns drift from call to call."""

import long_runs
import numpy as np
import pytest
import scipy.signal
import scipy.sparse

pytest.importorskip("sklearn")
from disfom._linear.drift import Drift
from disfom._linear.model import ScaledModel
from disfom.sklearn import DISFOMRegressor


@pytest.mark.parametrize("table", long_runs.TABLES)
@pytest.mark.parametrize("classes", [None, 2])
def test_a_sorted_stream_scores_within_a_twentieth_of_the_shuffled_one(table, classes):
    ordered, shuffled = np.mean([long_runs.sorted_stream(s, table, classes) for s in range(2)], 0)
    assert ordered > 0.95 * shuffled


@pytest.mark.parametrize("table", ["A timestamp", "A sparse column, 30% filled"])
def test_with_three_classes_it_scores_within_a_tenth(table):
    ordered, shuffled = long_runs.sorted_stream(0, table, 3)
    assert ordered > 0.9 * shuffled


def streamed(X, y, seed):
    model = DISFOMRegressor(random_state=seed)
    for rows in np.split(np.arange(len(y)), len(y) // 200):
        model.partial_fit(X[rows], y[rows])
    return model


@pytest.mark.parametrize("seed", range(4))
def test_columns_that_all_wander_get_their_true_slopes(seed):
    rng, truth = np.random.default_rng(seed), np.append([3, -2, 1], np.zeros(17))
    # Each column has variance 1, and forgets its past over about 200 rows.
    X = scipy.signal.lfilter([0.1], [1, -0.995], rng.standard_normal((6000, 20)), axis=0)
    model = streamed(X, X @ truth + 5 + rng.standard_normal(6000), seed)
    assert np.square(model.coef_ - truth).sum() + (model.intercept_ - 5) ** 2 < 0.5


def drift_of_last(X, rows, weights=None):
    model, _ = ScaledModel.empty(1).with_updated_scaling(
        X[:-rows], np.ones(X.shape[0] - rows), True
    )
    weights = np.ones(rows) if weights is None else weights
    return model.with_updated_scaling(X[-rows:], weights, True)[1].drift


@pytest.mark.parametrize("rows", [1, 2, 30, 200])
def test_a_shuffled_stream_has_no_drift_however_rare_its_columns_are(rng, rows):
    shares = np.geomspace(1e-4, 1, 1000)
    X = scipy.sparse.csr_array(1.0 * (rng.random((2000, 1000)) < shares))
    assert drift_of_last(X, rows) == Drift()


def test_a_drift_is_a_shift_that_is_both_clear_and_large(rng):
    def drift(shift, weights=None):
        X = rng.standard_normal((100_000, 1))
        X[-10_000:] += shift
        return drift_of_last(X, 10_000, weights)

    assert drift(1) == Drift(slopes=1, intercepts=0)
    assert drift(0.15) == Drift()  # 15 standard errors
    assert drift(1, weights=1.0 * (np.arange(10_000) < 4)) == Drift()  # 2 standard errors


@pytest.mark.parametrize("seed", range(3))
def test_many_columns_that_rise_together_do_not_make_the_run_diverge(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((6000, 20))
    X[:, :10] = np.sort(rng.standard_normal(6000))[:, None] + 0.1 * X[:, :10]
    y = 3 * X[:, 0] - 2 * X[:, 10] + rng.standard_normal(6000)
    # The noise leaves an R² of 13/14.
    assert streamed(X, y, seed).score(X, y) > 0.95 * 13 / 14


def test_several_drifting_columns_leave_the_intercept_a_share(rng):
    X = rng.standard_normal((2000, 10))
    X[-500:, :4] += 1000
    # A quarter of the rows stand √3 standard deviations from the mean, in each of four columns.
    assert drift_of_last(X, 500) == pytest.approx((3 / (4 * 3), (1 - 1 / 4) / 4), rel=1e-3)
