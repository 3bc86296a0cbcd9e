"""`ConstrainedLasso` against scikit-learn's own estimators and the optimality conditions."""

import pickle

import numpy as np
import pytest
import scipy.sparse

pytest.importorskip("sklearn")

from sklearn.linear_model import ElasticNet, ElasticNetCV
from sklearn.utils.estimator_checks import check_estimator

from disfom import Box, L1Ball, Polyhedron, Simplex
from disfom.sklearn import ConstrainedLasso

FORMS = [np.asarray, scipy.sparse.csr_array]


@pytest.fixture
def data(rng):
    """The first column is a year, and the second a price."""
    X = rng.normal(size=(80, 12)) * (rng.random((80, 12)) < 0.5)
    X[:, 0], X[:, 1] = rng.integers(2003, 2010, 80), rng.lognormal(3, 1, 80)
    y = X[:, :4] @ [0.5, 0.02, 2, -1] + rng.normal(size=80)
    return X, y, rng.integers(0, 4, 80)


@pytest.mark.parametrize("alpha", [None, 0.01])
def test_it_passes_scikit_learns_checks(alpha):
    check_estimator(ConstrainedLasso(alpha), on_skip=None)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_with_no_constraint_it_is_the_elastic_net_in_its_zeros_too(
    data, l1_ratio, fit_intercept, form
):
    X, y, weights = data
    settings = {"l1_ratio": l1_ratio, "fit_intercept": fit_intercept}
    expected = ElasticNet(0.15, tol=1e-15, max_iter=10**5, **settings).fit(X, y, weights)
    model = ConstrainedLasso(0.15, **settings).fit(form(X), y, weights)
    np.testing.assert_allclose(model.coef_, expected.coef_, rtol=1e-7)
    np.testing.assert_allclose(model.predict(form(X)), expected.predict(X), rtol=1e-9)
    assert 0 < np.count_nonzero(model.coef_) < 12


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_cross_validation_has_scikit_learns_path_errors_and_choice(data, l1_ratio, form):
    X, y, weights = data
    expected = ElasticNetCV(l1_ratio=l1_ratio, tol=1e-13, max_iter=10**5).fit(X, y, weights)
    model = ConstrainedLasso(l1_ratio=l1_ratio).fit(form(X), y, weights)
    for name in ("alphas_", "mse_path_", "alpha_", "coef_"):
        np.testing.assert_allclose(getattr(model, name), getattr(expected, name), rtol=1e-6)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "region", [Simplex(), Box(0, 0.3), L1Ball(1), Polyhedron(np.ones(12), 0, 0)], ids=repr
)
def test_the_intercept_is_free_and_outside_the_set(data, region, form):
    X, y, _ = data
    low, high = (ConstrainedLasso(0.05, constraint=region).fit(form(X + k), y) for k in (0, 100))
    assert region.contains(low.coef_)
    assert not region.contains(ConstrainedLasso(0.05).fit(X, y).coef_)
    np.testing.assert_allclose(high.coef_, low.coef_, atol=1e-9)
    assert low.predict(X).mean() == pytest.approx(y.mean(), rel=1e-12)
    assert (pickle.loads(pickle.dumps(low)).predict(X) == low.predict(X)).all()


def test_a_constant_column_adds_nothing_to_the_intercept(data):
    X, y, weights = data
    expected = ConstrainedLasso(0).fit(X, y, weights)
    model = ConstrainedLasso(0).fit(np.c_[X, np.full(80, 0.1)], y, weights)
    np.testing.assert_allclose(model.coef_, np.r_[expected.coef_, 0], rtol=1e-8)


def test_a_frames_columns_must_be_in_the_order_of_the_sets_labels(data):
    pd = pytest.importorskip("pandas")
    X, y = pd.DataFrame(data[0]).add_prefix("x"), data[1]
    caps = pd.Series(np.arange(12.0), X.columns)
    model = ConstrainedLasso(0.1, constraint=Box(upper=caps)).fit(X, y)
    assert (list(model.feature_names_in_), model.coef_[0]) == (list(X.columns), 0)
    with pytest.raises(ValueError, match="another order"):
        ConstrainedLasso(0.1, constraint=Box(upper=caps[::-1])).fit(X, y)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"alpha": -1}, "alpha"),
        ({"l1_ratio": 1.5}, "l1_ratio"),
        ({"fit_intercept": "no"}, "fit_intercept"),
        ({"constraint": L1Ball(np.ones(100))}, "radius has shape"),
    ],
)
def test_a_bad_setting_is_named(data, settings, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ConstrainedLasso(**settings).fit(*data)
