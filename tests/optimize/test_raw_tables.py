"""Linear models on columns in very different units, or far from 0."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from conic import minimise

from disfom import (
    Accelerated,
    Box,
    ConvergenceWarning,
    L1Ball,
    L2Ball,
    Newton,
    Polyhedron,
    Simplex,
    Spider,
    minimize,
)
from disfom.problems import LinearModel

UNITS = np.array([1e-3, 1, 1e3, 30, 0])


def uneven_table():
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((60, 5))
    return Z * UNITS, Z @ [1, -1, 1, 0, 0] + 0.1 * rng.standard_normal(60)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-9), (np.float32, 1e-3)])
@pytest.mark.parametrize("step", [Newton(), Accelerated()], ids=repr)
def test_bounds_are_met_exactly_in_any_units(step, form, dtype, tol):
    X, y = uneven_table()
    problem = LinearModel(form(X), y, loss="squared")
    x0, box = np.zeros(5, dtype), Box(-0.3, 700.1)
    x = minimize(problem, x0, step=step, constraint=box, tol=tol, max_iter=200).x
    expected = scipy.optimize.lsq_linear(X[:, :4], y, (-0.3, 700.1), method="bvls").x
    assert (x.dtype, x[0], x[1], x[4]) == (dtype, dtype(700.1), dtype(-0.3), 0)
    np.testing.assert_allclose(x[:4] * UNITS[:4], expected * UNITS[:4], atol=tol)


@pytest.mark.parametrize("step", [Newton(), Accelerated()], ids=repr)
def test_each_row_of_a_softmax_model_has_its_columns_scale(step):
    X, _ = uneven_table()
    y = np.arange(60) % 3
    raw = LinearModel(X, y, loss="softmax", intercept=True)
    even = LinearModel(X[:, :4] / UNITS[:4], y, loss="softmax", intercept=True)
    found, expected = (
        minimize(p, p.x0, step=step, tol=1e-8, max_iter=200).fun for p in (raw, even)
    )
    assert found == pytest.approx(expected, abs=1e-9)


def lasso(X, y, alpha):
    """The conic solver gets standardised columns, and the intercept is the last entry."""
    means, spreads, z = X.mean(axis=0), X.std(axis=0), cp.Variable(X.shape[1])
    errors = (X - means) / spreads @ z - (y - y.mean())
    minimise(cp.sum_squares(errors) / (2 * len(y)) + alpha * cp.norm1(z / spreads), [])
    return np.append(z.value / spreads, y.mean() - means / spreads @ z.value)


def test_one_number_leaves_the_intercept_free(rng):
    X = rng.standard_normal((200, 20))
    y = X[:, 0] - X[:, 1] + rng.standard_normal(200)
    problem = LinearModel(X + 5, y + 100, loss="squared", intercept=True)
    for l1 in (0.2, [0.2], [0.2] * 20 + [0]):
        x = minimize(problem, problem.x0, l1=l1).x
        np.testing.assert_allclose(x, lasso(X + 5, y + 100, 0.2), atol=1e-6)
        assert np.flatnonzero(x).tolist() == [0, 1, 20]
    assert minimize(problem, problem.x0, l1=[0.2] * 21).x[-1] < x[-1] / 2


LOOSE = [None, Box(-1e7, 1e7), Polyhedron(np.ones(5), upper=1e7), L1Ball(1e7), L2Ball(1e7)]


@pytest.mark.parametrize("tol", [None, 1e-8])
@pytest.mark.parametrize(
    ("step", "region"),
    [(None, s) for s in LOOSE] + [(Accelerated(), s) for s in LOOSE[:3]],
    ids=repr,
)
@pytest.mark.parametrize(("first", "unit"), [(2003, 1), (1.7e9, 86400)], ids=["years", "seconds"])
def test_a_lasso_on_a_column_of_dates_is_solved_on_any_set(rng, first, unit, step, region, tol):
    Z, time = rng.standard_normal((200, 3)), rng.integers(7, size=200)
    X, y = np.c_[first + unit * time, Z], 5 - 0.3 * time + Z[:, 0] + 0.3 * rng.standard_normal(200)
    problem = LinearModel(X, y, loss="squared", intercept=True)
    result = minimize(problem, problem.x0, step=step, l1=0.1, constraint=region, tol=tol)
    np.testing.assert_allclose(result.x, lasso(X, y, 0.1), rtol=1e-5, atol=1e-9)


def houses(seed):
    """Square feet, rooms, a share and a year, with the price."""
    rng = np.random.default_rng(seed)
    feet, year = rng.normal(1800, 500, 5000), rng.integers(2003, 2010, 5000)
    X = np.c_[feet, np.round(feet / 500 + rng.normal(0, 0.8, 5000)), rng.beta(2, 5, 5000), year]
    return X, X @ [150, 1e4, -2e5, 5e3] - 1e7 + rng.normal(0, 2e4, 5000)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("region", "constraints"),
    [
        (None, lambda x: []),
        (Box(0), lambda x: [x >= 0]),
        (Box(-1e8, 1e8), lambda x: []),
        (L1Ball(1e5, weights=[1, 1, 1, 1, 0]), lambda x: [cp.norm1(x[:4]) <= 1]),
        (Simplex(1e5), lambda x: [x >= 0, cp.sum(x) == 1]),
    ],
    ids=["none", "orthant", "box", "ball", "simplex"],
)
def test_the_default_step_on_raw_columns_comes_within_a_tenth(region, constraints, seed):
    (X, y), x = houses(seed), cp.Variable(5)
    R = np.linalg.qr(np.c_[X, np.ones(5000), y / 1e5] / 5000**0.5, "r")
    least = 1e10 * minimise(cp.sum_squares(R[:, :5] @ x - R[:, 5]) / 2, constraints(x))
    form = scipy.sparse.csr_array if seed == 1 else np.asarray
    problem = LinearModel(form(X), y, loss="squared", intercept=True)
    estimator = Spider(32, 256, 8) if seed == 2 else None
    result = minimize(problem, problem.x0, constraint=region, estimator=estimator, rng=seed)
    assert least * (1 - 1e-6) < result.fun < 1.1 * least
    assert region is None or region.contains(result.x)


def test_a_run_on_samples_that_leaves_raw_columns_unfitted_is_no_success():
    problem = LinearModel(*houses(0), loss="squared", intercept=True)
    with pytest.warns(ConvergenceWarning, match="less loss.*Pass tol"):
        result = minimize(problem, problem.x0, constraint=L2Ball(1e5), rng=0)
    assert result.status == 1
    assert minimize(problem, problem.x0, constraint=L2Ball(1e5), tol=1e-8).fun < 0.8 * result.fun


def test_a_sigmoid_loss_has_the_same_least_value_in_any_units():
    X, y = houses(0)
    tables = X, (X - X.mean(axis=0)) / X.std(axis=0)
    raw, even = (LinearModel(A, y > 3e5, loss="sigmoid", intercept=True) for A in tables)
    found, expected = (minimize(p, p.x0, tol=1e-8).fun for p in (raw, even))
    assert found == pytest.approx(expected, abs=0.005)
