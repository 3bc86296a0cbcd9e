"""`ConstrainedLasso` against scikit-learn's own estimators and the optimality conditions."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse

pytest.importorskip("sklearn")

from sklearn.base import clone
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet, ElasticNetCV, RidgeCV
from sklearn.utils.estimator_checks import check_estimator

from disfom import Box, L1Ball, Polyhedron, Simplex
from disfom._linear import lasso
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
    settings = {"l1_ratio": l1_ratio, "tol": 1e-13, "max_iter": 10**5}
    ridge = ElasticNetCV(**settings).fit(X, y, weights).alphas_[0] * (1 - l1_ratio)
    spreads = np.cov(X.T, aweights=weights, bias=True).diagonal() ** 0.5
    further = max(ridge / spreads.min() ** 2, spreads.max() / spreads.min() / 10)
    expected = ElasticNetCV(eps=1e-3 / further, **settings).fit(X, y, weights)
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


@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize("l1_ratio", [1e-6, 0.01, 0.5])
def test_a_path_reaches_a_weak_ridge_in_any_unit_of_y(l1_ratio, unit):
    X, y = load_diabetes(return_X_y=True)
    score = ConstrainedLasso(l1_ratio=l1_ratio).fit(X, unit * y).score(X, unit * y)
    assert score == pytest.approx(RidgeCV().fit(X, y).score(X, y), abs=0.01)


def test_a_path_ends_at_the_limit_of_free_coordinates_or_asks_for_an_alpha(data, monkeypatch):
    whole, solve = ConstrainedLasso().fit(*data), lasso.solve
    best = whole.mse_path_.mean(axis=1).argmin()
    assert 0 < best < 98

    def limited(arrays, own, *others):
        """A ridge on 5,000 columns of zeros passes the limit at once, from point `end` on."""
        A = np.pad(arrays["A"], ((0, 0), (0, 5000)))
        l1 = np.pad(np.tile(own["l1"], 12), ((0, 0), (0, 5000)))
        l2 = (np.arange(len(l1)) >= end)[:, None]
        return solve(arrays | {"A": A}, {"l1": l1, "l2": 1.0 * l2}, *others[:3], 0, *others[4:])[
            :, :12
        ]

    monkeypatch.setattr(lasso, "solve", limited)
    end = best + 2
    model = ConstrainedLasso().fit(*data)
    assert (model.alpha_, len(model.alphas_)) == (whole.alpha_, end)
    np.testing.assert_allclose(model.mse_path_, whole.mse_path_[:end])
    for end in (best + 1, 0):  # noqa: B007
        with pytest.raises(ValueError, match="set alpha"):
            ConstrainedLasso().fit(*data)


@pytest.mark.parametrize(("rows", "levels"), [(300, 4), (600, 200), (100, 300)])
def test_a_full_set_of_dummies_has_the_same_model_when_it_is_sparse(rng, rows, levels):
    X = np.c_[rng.normal(size=rows), np.eye(levels)[np.arange(rows) % levels]]
    y = 5 + rng.normal(size=rows)
    dense, sparse = (ConstrainedLasso(0).fit(form(X), y) for form in FORMS)
    np.testing.assert_allclose(sparse.coef_, dense.coef_, atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_a_constant_column_adds_nothing_to_the_intercept(data, form):
    X, y, weights = data
    expected = ConstrainedLasso(0).fit(X, y, weights)
    model = ConstrainedLasso(0).fit(form(np.c_[X, np.full(80, 0.1)]), y, weights)
    np.testing.assert_allclose(model.coef_, np.r_[expected.coef_, 0], rtol=1e-8)


def test_a_frames_columns_must_be_in_the_order_of_the_sets_labels(data):
    pd = pytest.importorskip("pandas")
    X, y = pd.DataFrame(data[0]).add_prefix("x"), data[1]
    caps = pd.Series(np.arange(12.0), X.columns)
    model = ConstrainedLasso(0.1, constraint=Box(upper=caps)).fit(X, y)
    assert (list(model.feature_names_in_), model.coef_[0]) == (list(X.columns), 0)
    box = Box(upper=caps[::-1])
    for region in (box, copy.copy(box), box & Box(0), box & Simplex()):
        for wrong in (model.set_params(constraint=region), clone(model)):
            with pytest.raises(ValueError, match="another order"):
                wrong.fit(X, y)


def test_the_target_and_the_weights_must_be_in_the_order_of_a_frames_rows(data):
    pd = pytest.importorskip("pandas")
    X, y, weights = pd.DataFrame(data[0]), pd.Series(data[1]), pd.Series(data[2])
    model = ConstrainedLasso(0.1).fit(X, y, weights)
    for wrong in ((y[::-1],), (data[1], weights[::-1])):
        with pytest.raises(ValueError, match="another order"):
            model.fit(X, *wrong)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"alpha": -1}, "alpha"),
        ({"l1_ratio": 1.5}, "l1_ratio"),
        ({"l1_ratio": 0}, "l1_ratio=0 .* set alpha"),
        ({"fit_intercept": "no"}, "fit_intercept"),
        ({"constraint": L1Ball(np.ones(100))}, "radius has shape"),
    ],
)
def test_a_bad_setting_is_named(data, settings, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ConstrainedLasso(**settings).fit(*data)
