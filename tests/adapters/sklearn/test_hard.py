"""Tables and streams on which a first-order fit could end up useless in silence."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse
from processes import ROOT
from scipy.special import expit

pytest.importorskip("sklearn")
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import log_loss

from disfom._linear import stored
from disfom.sklearn import DISFOMClassifier, DISFOMRegressor

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@pytest.fixture(params=range(3))
def seed(request):
    return request.param


def linear(seed, rows):
    """The best R² is 0.93."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, 10))
    return rng, X, X[:, :3] @ [2, -2, 2.3] + rng.standard_normal(rows)


def stream(model, X, y, size):
    for i in range(0, len(y), size):
        model.partial_fit(X[i : i + size], y[i : i + size])
    return model


def test_rows_folded_into_counts_give_the_slopes_of_the_unfolded(seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(2, size=(200_000, 6))
    y = rng.random(len(X)) < expit(X @ [0.5, -0.5, 0.3, 0, 0, 0.8] - 3)
    counts = np.bincount(np.c_[X, y] @ 2 ** np.arange(7))
    folded = np.arange(128)[:, None] >> np.arange(7) & 1
    data = folded[:, :6], folded[:, 6], counts
    # The draws give a slope a standard deviation of 0.025, and the mean of four fits has half that.
    fits = [DISFOMClassifier(batch_size=256, random_state=4 * seed + k) for k in range(4)]
    ours = np.mean([model.fit(*data).coef_ for model in fits], axis=0)
    np.testing.assert_allclose(ours, LogisticRegression(C=1e9).fit(*data).coef_, atol=0.05)
    assert fits[0].n_iter_ * 256 >= 3 * len(X)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_huge_column_that_comes_late_does_no_harm(seed, form):
    rng, X, y = linear(seed, 10_000)
    X[:, 9] = (rng.random(len(X)) < 0.01) * rng.normal(5000, 100, len(X))
    X[:200, 9] = 0
    model = stream(DISFOMRegressor(random_state=seed), form(X[:8000]), y[:8000], 200)
    assert model.score(X[8000:], y[8000:]) > 0.91


def test_a_stream_of_single_rows_far_from_zero(seed):
    _, X, y = linear(seed, 4000)
    model = stream(DISFOMRegressor(random_state=seed), X[:2000] + 100, y[:2000], 1)
    assert model.score(X[2000:] + 100, y[2000:]) > 0.9


def test_a_change_of_scale_leaves_the_predictions(seed):
    _, X, y = linear(seed, 2000)
    model = stream(DISFOMRegressor(random_state=seed), X, y, 200)
    before, far = model.predict(X), 30 * X + 7
    scaled = stored.decode(model._run["model"])
    rescaled, _ = scaled.with_updated_scaling(far, np.ones(len(far)), True)
    slopes, intercepts = rescaled.coefficients()
    assert rescaled.factor.max() < 0.1
    after = X @ slopes[:, 0] + intercepts + model._run["target_offset"]
    np.testing.assert_allclose(after, before, rtol=0, atol=1e-12)
    # Nor does the run then take steps that are too long for the new scales.
    y = far[:, :3] @ [2, -2, 2.3]
    assert model.partial_fit(far, y).score(far, y) > 0.99


def test_wide_correlated_columns_do_as_well_as_a_tuned_lasso(seed):
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((2450, 2000)) + rng.standard_normal((2450, 1))) / 2**0.5
    y = rng.random(2450) < expit(X[:, :10] @ np.resize([1, -1], 10))
    model = DISFOMClassifier(random_state=seed).fit(X[:450], y[:450])
    # On these three seeds, ℓ1 LogisticRegressionCV gets from 0.53 to 0.54.
    assert log_loss(y[450:], model.predict_proba(X[450:])) < 0.58


def test_heavy_tails_are_fitted_as_by_least_squares(seed):
    rng = np.random.default_rng(seed)
    X = rng.lognormal(0, 3, (20_000, 10))
    y = (X / X.std(axis=0))[:, :3] @ [2, -2, 2.3] + rng.standard_normal(len(X))
    ours = DISFOMRegressor(random_state=seed).fit(X, y).score(X, y)
    assert ours > LinearRegression().fit(X, y).score(X, y) - 0.01


def test_nearly_collinear_columns_get_a_warning_and_noise_gets_none(seed):
    rng, X, y = linear(seed, 5000)
    DISFOMRegressor(random_state=seed).fit(X, y).fit(X, rng.permutation(y))
    X[:, 1] = 0.9996 * X[:, 0] + np.sqrt(1 - 0.9996**2) * X[:, 1]
    y = X[:, 0] - X[:, 1]
    with pytest.warns(ConvergenceWarning, match="collinear"):
        DISFOMRegressor(random_state=seed).fit(X, y + 0.3 * y.std() * rng.standard_normal(len(y)))


def test_empty_columns_change_nothing_and_the_data_are_not_copied(rng):
    X = scipy.sparse.random(40_000, 300, 0.2, "csr", random_state=rng)
    y = X[:, :5].sum(axis=1).A1 > 0.5
    wide = scipy.sparse.csr_array((X.data, X.indices * 100, X.indptr), (len(y), 30_000))
    tracemalloc.start()
    found = DISFOMClassifier(random_state=0).fit(wide, y).coef_
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found[:, ::100], DISFOMClassifier(random_state=0).fit(X, y).coef_)
    assert peak < X.data.nbytes / 2


def test_a_malformed_sparse_matrix_is_refused():
    X = scipy.sparse.csr_array(np.eye(3))
    X.indices[2] = 7
    with pytest.raises(ValueError, match=r"^X is malformed"):
        DISFOMRegressor().fit(X, np.arange(3))


def test_streams_stored_in_format_1_predict_the_same_and_go_on_without_a_jolt():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 20)) * np.arange(1, 21) + 5
    s = X[:, 0] - X[:, 1] / 2 + 0.3 * rng.standard_normal(3000)
    with warnings.catch_warnings(action="ignore"):  # scikit-learn warns of its own version
        old = pickle.loads(
            (ROOT / "tests" / "stored" / "estimators-1-streaming.pickle").read_bytes()
        )
    np.testing.assert_allclose(old["regressor"].predict(X[-50:]), old["predictions"], rtol=1e-12)
    np.testing.assert_allclose(
        old["classifier"].predict_proba(X[-50:]), old["probabilities"], rtol=1e-12
    )
    for model, y in ((old["regressor"], s), (old["classifier"], np.digitize(s, [2, 3]))):
        before = model.score(X, y)
        scores = [
            model.partial_fit(X[i : i + 50], y[i : i + 50]).score(X, y)
            for i in range(2000, 3000, 50)
        ]
        assert min(scores[0], np.mean(scores)) > before - 0.02
