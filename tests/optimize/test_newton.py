"""`Newton` on certified regressions, on each loss and set, and at its limits."""

import cvxpy as cp
import nist
import numpy as np
import pytest
import scipy.sparse
from conic import minimise

from disfom import Box, L1Ball, L2Ball, Newton, Polyhedron, Simplex, minimize
from disfom.problems import LinearModel, Smooth

FORMS = [np.asarray, scipy.sparse.csr_array]


@pytest.mark.filterwarnings("ignore::disfom.ConvergenceWarning")
def test_nists_regressions_get_four_digits():
    runs = [np.allclose(minimize(f, x0).x, best, 1e-4, 0) for _, f, x0, best in nist.runs()]
    assert len(runs) == 54
    assert sum(runs) >= 46


def test_a_squared_loss_takes_one_step(rng):
    X = rng.standard_normal((40, 400))
    problem = LinearModel(X, X[:, 0], loss="squared", intercept=True)
    assert minimize(problem, problem.x0, l1=0.01).nit == 1


SETS = {
    "none": (None, lambda x: []),
    "box": (Box(-0.1, 0.3), lambda x: [x >= -0.1, x <= 0.3]),
    "simplex": (Simplex(2), lambda x: [x >= 0, cp.sum(x) == 2]),
    "l1 ball": (L1Ball(1, 0.002), lambda x: [cp.sum(cp.abs(x - 0.002)) <= 1]),
    "l2 ball": (
        L2Ball(0.4, 0.01) & Box(-0.05),
        lambda x: [cp.norm(cp.vec(x - 0.01, "C")) <= 0.4, x >= -0.05],
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(("loss", "d"), [("logistic", 150), ("softmax", 40)])
def test_a_classifier_takes_few_steps_to_a_conic_solvers_value(rng, loss, d, name, form):
    X = rng.standard_normal((60, d)) * (rng.random((60, d)) < 0.5)
    y = (X[:, : 2 + (loss == "softmax")] + rng.standard_normal((60, 1))).argmax(axis=1)
    problem, (region, constraints) = LinearModel(form(X), y, loss=loss, intercept=True), SETS[name]
    x = cp.Variable(problem.x0.shape)
    scores = np.c_[X, np.ones(60)] @ x
    if loss == "logistic":
        total = cp.sum(cp.logistic(cp.multiply(1 - 2 * y, scores)))
    else:
        total = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(np.eye(3)[y], scores))
    expected = minimise(total / 60 + 0.005 * cp.sum(cp.abs(x[:-1])), constraints(x))
    x0 = problem.x0 + {"simplex": 2 / x.size, "l2 ball": 0.01}.get(name, 0)
    result = minimize(problem, x0, step=Newton(), constraint=region, l1=0.005)
    assert result.fun == pytest.approx(expected, rel=1e-7)
    assert result.residual < 1e-11
    assert result.nit < 30


@pytest.mark.parametrize("region", [None, Box(0, 5)], ids=repr)
def test_sparse_columns_with_many_nonzeros_give_the_dense_answer(rng, region):
    X = scipy.sparse.csr_array(rng.random((400, 3000)) * (rng.random((400, 3000)) < 0.01))
    y = rng.random(400) < 0.5
    sparse, dense = (LinearModel(A, y, loss="logistic", intercept=True) for A in (X, X.toarray()))
    found, expected = (minimize(p, p.x0, l1=1e-4, constraint=region).x for p in (sparse, dense))
    assert np.count_nonzero(found) == np.count_nonzero(expected) > 100
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_a_start_far_on_the_wrong_side_is_left(rng, loss):
    X = rng.standard_normal((100, 2))
    problem = LinearModel(X, X[:, 0] + rng.standard_normal(100) > 0, loss=loss)
    x0 = problem.x0
    x0.flat[0] = -1e4 if loss == "logistic" else 1e4
    least = minimize(problem, problem.x0, tol=1e-10).fun
    assert minimize(problem, x0, tol=1e-10, max_iter=100).fun == pytest.approx(least)


def test_past_the_active_sets_limit_the_default_goes_on_and_newton_refuses(rng):
    y = rng.standard_normal(5000)
    problem = LinearModel(scipy.sparse.identity(5000, format="csr"), y, loss="squared")
    np.testing.assert_allclose(minimize(problem, problem.x0, tol=1e-12).x, y, atol=1e-8)
    with pytest.raises(ValueError, match=r"^Newton cannot.*4096.*use Accelerated"):
        minimize(problem, problem.x0, step=Newton())
    with pytest.raises(ValueError, match=r"^Newton cannot.*BFGS.*4096"):
        minimize(Smooth(problem.value, problem.full_gradient), problem.x0, step=Newton())


def test_a_set_takes_a_matrix_as_one_vector():
    target, upper = np.array([[3.0, 1, 0], [2, 0, -1]]), [[1], [5]]
    problem = Smooth(lambda x: np.sum((x - target) ** 2) / 2, lambda x: x - target)
    region = Polyhedron(np.ones(6), upper=2) & Box(0, upper)
    x = minimize(problem, np.zeros((2, 3)), step=Newton(), constraint=region).x
    np.testing.assert_allclose(x, [[1, 0, 0], [1, 0, 0]], atol=1e-12)
