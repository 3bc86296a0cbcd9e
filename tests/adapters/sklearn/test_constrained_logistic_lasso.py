"""`ConstrainedLogisticLasso` against a conic solver and scikit-learn's own tools."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from conic import minimise

pytest.importorskip("sklearn")

import sklearn
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator

from disfom import Box, L1Ball, L2Ball, Polyhedron, Simplex
from disfom.sklearn import ConstrainedLogisticLasso


@pytest.fixture
def data(rng):
    X = rng.standard_normal((120, 10))
    return X, X[:, 0] - X[:, 1] + 1 + rng.standard_normal(120) > 0, rng.integers(4, size=120)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(
    ("region", "constraints"),
    [
        (None, lambda w: []),
        (Simplex(), lambda w: [w >= 0, cp.sum(w) == 1]),
        (L1Ball(1) & Box(-0.2), lambda w: [cp.norm1(w) <= 1, w >= -0.2]),
        (Polyhedron(np.ones(10), 0, 0), lambda w: [cp.sum(w) == 0]),
    ],
)
def test_the_fit_is_a_conic_solvers(data, region, constraints, fit_intercept, form):
    (X, y, weights), w, b = data, cp.Variable(10), cp.Variable()
    losses = cp.logistic(cp.multiply(1 - 2 * y, X @ w + b))
    penalty = 0.02 * (0.7 * cp.norm1(w) + 0.15 * cp.sum_squares(w))
    fixed = [] if fit_intercept else [b == 0]
    minimise(weights @ losses / weights.sum() + penalty, constraints(w) + fixed)
    settings = {"l1_ratio": 0.7, "constraint": region, "fit_intercept": fit_intercept}
    model = ConstrainedLogisticLasso(0.02, **settings).fit(form(X), y, weights)
    np.testing.assert_allclose(model.coef_, [w.value], atol=1e-5)
    np.testing.assert_allclose(model.intercept_, [b.value], atol=1e-5)


def test_raw_columns_give_scikit_learns_ridge():
    X, y = load_breast_cancer(return_X_y=True)
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-13).fit(X, y)
    model = ConstrainedLogisticLasso(1 / len(y), l1_ratio=0).fit(X, y)
    np.testing.assert_allclose(model.coef_, expected.coef_, rtol=1e-7)
    np.testing.assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-9)


def test_the_path_starts_at_zero_and_has_each_points_log_loss(data):
    X, y, _ = data
    model = ConstrainedLogisticLasso().fit(X, y)
    top, below = (ConstrainedLogisticLasso(s * model.alphas_[0]).fit(X, y) for s in (1.001, 0.999))
    assert (np.count_nonzero(top.coef_), np.count_nonzero(below.coef_)) == (0, 1)
    best = model.loss_path_.mean(axis=1).argmin()
    scores = cross_val_score(ConstrainedLogisticLasso(model.alpha_), X, y, scoring="neg_log_loss")
    np.testing.assert_allclose(model.loss_path_[best], -scores, rtol=1e-9)


@pytest.mark.parametrize(
    ("settings", "y", "match"),
    [
        ({}, [0, 1, 2, 2], "OneVsRest"),
        ({}, [1, 1, 1, 1], "one class"),
        ({"alpha": 0}, [0, 0, 1, 1], "separates the classes"),
        ({"constraint": L2Ball(1)}, [0, 1, 0, 1], "ConstrainedLogisticLasso cannot take.*L2Ball"),
    ],
)
def test_what_has_no_fit_is_refused(settings, y, match):
    with pytest.raises(ValueError, match=match):
        ConstrainedLogisticLasso(**{"alpha": 0.1} | settings).fit(np.arange(4)[:, None], y)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks_pass():
    names = [f"check_sample_weight_equivalence_on_{form}_data" for form in ("dense", "sparse")]
    why = "this release makes y binary by its first entry, which differs between the two fits"
    known = dict.fromkeys(names, why) if sklearn.__version__.startswith("1.6.") else None
    check_estimator(ConstrainedLogisticLasso(0.01), expected_failed_checks=known)


def test_a_column_in_large_units_does_not_keep_the_others_off_the_path(rng):
    X = np.c_[rng.lognormal(10.8, 0.6, 3000), rng.poisson(0.5, 3000), rng.random(3000)]
    truth = [-1e-5, 0.9, 2]
    model = ConstrainedLogisticLasso().fit(X, X @ truth - 1.5 > rng.logistic(size=3000))
    np.testing.assert_allclose(model.coef_, [truth], rtol=0.3)
