"""`minimize` with `l1`, against scikit-learn's lasso."""

import numpy as np
import pytest

pytest.importorskip("sklearn")
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

from disfom import minimize
from disfom.problems import LinearModel


@pytest.mark.parametrize("alpha", [1, 0.1, 0.01])
def test_a_lasso_on_a_real_table_has_scikit_learns_coefficients_and_zeros(alpha):
    X, y = load_diabetes(return_X_y=True)
    expected = Lasso(alpha, tol=1e-15, max_iter=100_000).fit(X, y)
    problem = LinearModel(X, y, loss="squared", intercept=True)
    x = minimize(problem, problem.x0, l1=[alpha] * 10 + [0], tol=1e-11).x
    np.testing.assert_allclose(x, [*expected.coef_, expected.intercept_], rtol=0, atol=1e-6)
    assert np.array_equal(x[:-1] == 0, expected.coef_ == 0)


def test_a_lasso_on_a_raw_table_has_scikit_learns_coefficients():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    problem = LinearModel(X, y, loss="squared", intercept=True)
    x = minimize(problem, problem.x0, l1=[1] * 10 + [0], tol=1e-7).x
    lasso = Lasso(1, tol=1e-13, max_iter=10**5).fit(X, y)
    np.testing.assert_allclose(x, [*lasso.coef_, lasso.intercept_], rtol=1e-4)
