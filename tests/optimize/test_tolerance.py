"""`tol`, `l1`, `Newton` and `Accelerated`, against other solvers and answers in closed form."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
from conic import minimise

import disfom
from disfom import (
    Accelerated,
    Box,
    ConvergenceWarning,
    Euclidean,
    FullBatch,
    History,
    L1Ball,
    L2Ball,
    Minibatch,
    Newton,
    Polyhedron,
    Simplex,
    minimize,
    prox,
    residual,
)
from disfom.problems import FiniteSum, LinearModel, Smooth

D = 30
_rng = np.random.default_rng(3)
A, B, ROWS = (_rng.standard_normal(shape) for shape in ((45, D), 45, (6, D)))
WEIGHTS = np.where(np.arange(D) < 3, 0, _rng.uniform(0, 4, D))
# Each set at the size s, and the same at size 1 for the conic solver.
SETS = {
    "none": (lambda s: None, lambda x: []),
    "box": (lambda s: Box(0, 0.1 * s), lambda x: [x >= 0, x <= 0.1]),
    "capped simplex": (
        lambda s: Simplex(s) & Box(0, 0.2 * s),
        lambda x: [x >= 0, x <= 0.2, cp.sum(x) == 1],
    ),
    "l1 ball": (lambda s: L1Ball(s), lambda x: [cp.norm1(x) <= 1]),
    "l2 ball": (lambda s: L2Ball(0.3 * s), lambda x: [cp.sum_squares(x) <= 0.09]),
    "polyhedron": (
        lambda s: Polyhedron(ROWS, -0.2 * s, 0.1 * s) & Box(-0.2 * s, 0.2 * s),
        lambda x: [ROWS @ x >= -0.2, ROWS @ x <= 0.1, cp.abs(x) <= 0.2],
    ),
}


@pytest.fixture(params=[Newton(), Accelerated()], ids=repr)
def step(request):
    return request.param


def least_squares(size=1.0, factor=1.0):
    """Its minimiser is `size` times the usual one, and its gradient `factor` times."""
    return Smooth(
        lambda x: factor * size * np.sum((A @ x / size - B) ** 2) / 2,
        lambda x: factor * A.T @ (A @ x / size - B),
    )


def conic(name, l1=0):
    x = cp.Variable(D)
    objective = cp.sum_squares(A @ x - B) / 2 + cp.sum(cp.multiply(l1, cp.abs(x)))
    return minimise(objective, SETS[name][1](x)), x.value


def solve(problem, region, dtype=float, **keywords):
    x0 = prox.project(np.zeros(D, dtype), region)
    return minimize(problem, x0, constraint=region, **keywords)


class Counted:
    """Records the points at which the full gradient is taken."""

    def __init__(self, problem):
        self.problem, self.points = problem, []

    def full_gradient(self, x):
        self.points.append(x.copy())
        return self.problem.full_gradient(x)

    def __getattr__(self, name):
        return getattr(self.problem, name)


@pytest.mark.parametrize("name", SETS)
def test_least_squares_reaches_a_conic_solvers_answer_at_any_scale(name, step):
    expected = conic(name)[1]
    for size in (1e-6, 1, 1e6):
        for factor in (1e-6, 1, 1e6):
            settings = {"step": step, "tol": 1e-9 * factor}
            result = solve(least_squares(size, factor), SETS[name][0](size), **settings)
            assert (result.success, result.status) == (True, 0)
            assert result.residual <= 1e-9 * factor
            assert result.nit < 300
            np.testing.assert_allclose(result.x / size, expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("l1", [2.0, WEIGHTS], ids=["number", "array"])
@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("step", [Newton(), Accelerated(), Euclidean(0.007)], ids=repr)
def test_l1_works_on_any_set_and_is_counted(name, l1, step):
    problem, (value, expected) = least_squares(), conic(name, l1)
    history = History(problem, every=7)
    settings = {"step": step, "estimator": FullBatch(), "l1": l1, "max_iter": 5000}
    result = solve(problem, SETS[name][0](1), tol=1e-8, **settings)
    assert result.success
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e-6)
    assert result.fun == pytest.approx(value, rel=1e-9)
    assert np.array_equal(result.x == 0, np.abs(expected) < 1e-7)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        short = solve(problem, SETS[name][0](1), callback=history, **settings | {"max_iter": 7})
    assert (history.value, history.residual) == ([short.fun], [short.residual])


@pytest.mark.parametrize("how", ["subclass", "attributes"])
def test_a_linear_model_whose_methods_are_replaced_is_minimised_as_replaced(how):
    class Ridge(LinearModel):
        def value(self, x):
            return super().value(x) + x @ x / 2

        def full_gradient(self, x):
            return super().full_gradient(x) + x

    problem = ridge = Ridge(A, B, loss="squared")
    if how == "attributes":
        problem = LinearModel(A, B, loss="squared")
        problem.value, problem.full_gradient = ridge.value, ridge.full_gradient
    expected = np.linalg.solve(A.T @ A + len(B) * np.eye(D), A.T @ B)
    np.testing.assert_allclose(solve(problem, None, tol=1e-10).x, expected, atol=1e-9)


@pytest.mark.parametrize("loss", ["squared", "logistic", "softmax", "sigmoid"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_linear_models_result_has_its_own_value_and_gradient(loss, dtype):
    problem = LinearModel(A.astype(dtype), B > 0, loss=loss, intercept=True)
    result = minimize(problem, problem.x0, l1=0.02, tol=1e-8)
    x, l1 = result.x, np.full(problem.x0.shape, 0.02)
    l1[-1] = 0
    assert result.fun == pytest.approx(problem.value(x) + 0.02 * np.abs(x[:-1]).sum())
    assert residual(x, problem.full_gradient(x), l1=l1) <= 1e-8


def test_the_residual_adds_the_penaltys_subgradients():
    x, gradient = [0, 0, 2, -2], np.array([1.5, -0.5, -0.75, 3])
    each = [residual(x[i], gradient[i], l1=1) for i in range(4)]
    assert each == [0.5, 0, 0.25, 2]
    assert residual(x, gradient, l1=[0, 0, 0.75, 3]) == 1.5
    assert residual([0, 0], [5, -3], Box(0, 1), l1=1) == 2
    # On the ball's edge the first entry is −4 + 1 + μ, and the second ±(3.5 − 1 − μ) or 0.
    assert residual([1, 0], [-4, 4.5], L1Ball(1), l1=1) == pytest.approx(0.25)


@pytest.mark.parametrize("x0", [[-1.2, 1], [2, -2], np.zeros(6), np.zeros(30)], ids=len)
@pytest.mark.parametrize("has_value", [True, False])
def test_rosenbrocks_function_reaches_its_minimum(x0, has_value, step):
    problem = Smooth(scipy.optimize.rosen, scipy.optimize.rosen_der)
    if not has_value:
        problem = FiniteSum(lambda x, rows: scipy.optimize.rosen_der(x), 1)
    result = minimize(problem, x0, step=step, tol=1e-8)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.nit < 1000


@pytest.mark.parametrize("seed", range(10))
def test_the_value_never_rises_on_a_function_with_many_hills(seed, step):
    problem = Smooth(
        lambda x: np.sum(x**2 / 20 + np.sin(3 * x)), lambda x: x / 10 + 3 * np.cos(3 * x)
    )
    x0, history = np.random.default_rng(seed).uniform(-9, 9, 2), History(problem)
    assert minimize(problem, x0, step=step, tol=1e-9, callback=history).success
    assert np.diff([problem.value(x0), *history.value]).max() < 1e-5


@pytest.mark.parametrize("offset", [0, 1e12])
def test_a_value_lost_to_rounding_does_not_stop_the_run(offset, step):
    Q, best = A.T @ A, 1e3 * np.ones(D)
    b, c = Q @ best, best @ Q @ best / 2 + offset
    problem = Smooth(lambda x: x @ Q @ x / 2 - b @ x + c, lambda x: Q @ x - b)
    for away in np.geomspace(1e-6, 1e-2, 20):
        x = minimize(problem, best + away, step=step, tol=1e-9).x
        np.testing.assert_allclose(x, best, rtol=0, atol=1e-8)


def test_a_function_is_only_evaluated_on_the_set_and_may_be_infinite_on_its_edge(step):
    def gradient(x):
        with np.errstate(divide="ignore"):
            return np.log(x) + B[:D]

    problem = Counted(Smooth(lambda x: np.sum(scipy.special.xlogy(x, x) + B[:D] * x), gradient))
    x = solve(problem, Simplex(), step=step, tol=1e-9).x
    np.testing.assert_allclose(x, scipy.special.softmax(-B[:D]), rtol=1e-8)
    assert Simplex().contains(problem.points, axis=1).all()


@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-7])
def test_a_short_step_does_not_cross_a_pole(gap, step):
    def value(x):
        return -x[0] - gap * np.log(1 - x[0]) if x[0] < 1 else np.inf

    result = minimize(Smooth(value, lambda x: gap / (1 - x) - 1), [0.3], step=step, tol=1e-6)
    assert 1 - result.x[0] == pytest.approx(gap, rel=1e-5)


def test_a_stepsize_from_a_steep_start_does_not_stall_the_run(step):
    def gradient(x):
        with np.errstate(over="ignore"):
            return np.exp(x) - [2, 3]

    x = minimize(FiniteSum(lambda x, rows: gradient(x), 1), [300.0, 5], step=step, tol=1e-10).x
    np.testing.assert_allclose(x, np.log([2, 3]), rtol=1e-9)


@pytest.mark.parametrize("name", ["none", "box"])
@pytest.mark.parametrize("l1", [None, 2.0])
def test_the_run_stops_at_the_first_iterate_that_meets_tol(name, l1, step):
    history = History(least_squares())
    result = solve(least_squares(), SETS[name][0](1), step=step, l1=l1, tol=1e-6, callback=history)
    assert history.residual[-1] == result.residual <= 1e-6 < min(history.residual[:-1])
    again = minimize(least_squares(), result.x, constraint=SETS[name][0](1), l1=l1, tol=1e-6)
    assert (again.nit, again.success) == (0, True)


def test_the_checks_take_no_gradient_of_their_own_and_one_residual(monkeypatch):
    from disfom._optimize import objective

    calls, region, exact = [], SETS["polyhedron"][0](1), objective.residual_beyond
    monkeypatch.setattr(objective, "residual_beyond", lambda *a: calls.append(1) or exact(*a))
    problem = Counted(least_squares())
    nit = solve(problem, region, step=Accelerated(), tol=1e-8).nit
    assert len(calls) == 1
    assert len(np.unique(problem.points, axis=0)) == len(problem.points) < 1.5 * nit + 10


def test_with_samples_the_full_gradient_is_taken_once_for_each_pass_at_most(rng):
    X = rng.standard_normal((3000, 5))
    problem = Counted(LinearModel(X, X @ np.arange(5), loss="squared"))
    settings = {"step": Euclidean(0.02), "estimator": Minibatch(10), "max_iter": 10_000}
    result = minimize(problem, np.zeros(5), tol=1e-6, rng=0, **settings)
    assert result.success
    assert result.nit < 1500
    assert len(problem.points) <= 1 + result.n_samples / 3000


@pytest.mark.parametrize(
    ("keywords", "status", "advice"),
    [
        ({"tol": 1e-9, "max_iter": 5}, 1, "Raise max_iter"),
        ({"tol": 1e-9, "max_iter": 0}, 1, "Raise max_iter"),
        ({"tol": 1e-9, "step": Euclidean(1e-4)}, 1, "Raise max_iter"),
        ({"tol": 1e-20}, 2, "Raise tol"),
        ({"tol": 1e-9, "dtype": np.float32}, 2, "Pass x0 in float64"),
        ({"tol": 1e-20, "step": Accelerated()}, 2, "Raise tol"),
        ({"tol": 1e-9, "dtype": np.float32, "step": Accelerated()}, 2, "Pass x0 in float64"),
    ],
)
@pytest.mark.parametrize("name", ["none", "capped simplex"])
def test_a_tolerance_that_is_not_met_is_no_success(name, keywords, status, advice):
    with pytest.warns(ConvergenceWarning, match=advice):
        result = solve(least_squares(), SETS[name][0](1), **keywords)
    assert (result.success, result.status) == (False, status)
    assert keywords["tol"] < result.residual
    if status == 2:
        assert result.nit < 500
        assert result.residual < 1e3 * np.finfo(result.x.dtype).eps


def test_a_run_that_is_down_to_the_last_bits_of_x_ends(step):
    problem = Counted(FiniteSum(lambda x, rows: np.tanh(x - 1e6), 1))
    x = minimize(problem, np.zeros(2), step=step).x
    np.testing.assert_allclose(x, 1e6, rtol=1e-15)
    assert len(problem.points) < 300


def test_a_callback_that_stops_short_of_tol_fails_without_a_warning():
    def stop(state):
        raise StopIteration

    result = solve(least_squares(), None, tol=1e-9, callback=stop)
    assert (result.success, result.status, result.nit) == (False, 99, 1)


def test_a_linear_function_ends_on_its_vertex_with_no_tolerance(step):
    cost, region = B[:D], SETS["polyhedron"][0](1)
    rows = {"A_ub": np.vstack([ROWS, -ROWS]), "b_ub": [0.1] * 6 + [0.2] * 6}
    expected = scipy.optimize.linprog(cost, bounds=(-0.2, 0.2), **rows).x
    result = solve(Smooth(lambda x: cost @ x, lambda x: cost), region, step=step)
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e-11)


@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_x0_keeps_its_shape_and_dtype_with_a_gradient_in_a_buffer(shape, dtype, step):
    class OnlyFullGradient:
        buffer = np.empty(shape)

        def full_gradient(self, x):
            return np.subtract(3 * x, 7, out=self.buffer)

    result = minimize(
        OnlyFullGradient(), np.ones(shape, dtype), step=step, l1=np.ones(shape[-1:]), tol=1e-5
    )
    assert (type(result.x), result.x.shape, result.x.dtype) == (np.ndarray, shape, dtype)
    np.testing.assert_allclose(result.x, 2, atol=1e-5)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({}, {"step": disfom.Adaptive(), "estimator": Minibatch(64)}),
        ({"tol": 1e-3}, {"step": Newton(), "estimator": FullBatch()}),
        ({"l1": 0.1}, {"step": Newton(), "estimator": FullBatch()}),
        ({"l1": 0.1, "estimator": FullBatch()}, {"step": Newton()}),
        ({"step": Accelerated()}, {"estimator": FullBatch()}),
        ({"estimator": FullBatch()}, {"step": Newton()}),
        ({"l1": 0.1, "step": Euclidean(0.1)}, {"estimator": Minibatch(64)}),
        ({"tol": 0.2, "estimator": Minibatch(64)}, {"step": disfom.Adaptive()}),
    ],
)
def test_what_is_left_out_follows_from_what_is_given(given, meant):
    problem = LinearModel(A, B, loss="squared")
    found, expected = (solve(problem, None, rng=0, **k) for k in (given, given | meant))
    assert (found.x.tolist(), found.n_samples) == (expected.x.tolist(), expected.n_samples)


@pytest.mark.parametrize("estimator", [None, FullBatch()])
def test_the_default_step_solves_a_smooth_problem(estimator):
    result = solve(least_squares(), None, estimator=estimator)
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, B, rcond=None)[0], atol=1e-12)


class Stream:
    def sample(self, rng, size):
        return rng.standard_normal(D) / size

    def gradient(self, x, batch):
        return x - WEIGHTS + batch


def test_the_euclidean_step_takes_l1_on_a_stream():
    x = solve(Stream(), None, step=Euclidean(lambda k: 1 / k), l1=1, rng=0).x
    np.testing.assert_allclose(x, np.maximum(WEIGHTS - 1, 0), atol=0.01)


@pytest.mark.parametrize(
    "step",
    [
        disfom.Adaptive(),
        disfom.L1Squared(1),
        disfom.L1TrustRegion(1, 1),
        disfom.Mirror(1),
        disfom.DualAveraging(1, 1),
    ],
    ids=repr,
)
def test_any_other_step_refuses_l1_by_name(step):
    with pytest.raises(ValueError, match=f"{type(step).__name__} takes no l1"):
        solve(least_squares(), None, step=step, l1=1)


@pytest.mark.parametrize(
    ("keywords", "error", "match"),
    [
        ({"tol": -1}, ValueError, "^tol must"),
        ({"tol": np.nan}, ValueError, "^tol must"),
        ({"l1": -WEIGHTS}, ValueError, "^l1 must be at least 0"),
        ({"l1": np.inf}, ValueError, "^l1 must be finite"),
        ({"l1": [1, 2]}, ValueError, "^l1 has shape"),
        ({"l1": "a"}, TypeError, "^l1 must hold real"),
        ({"step": Accelerated(), "estimator": Minibatch(2)}, ValueError, "^Accelerated.*Minibatch"),
        ({"step": Newton(), "estimator": Minibatch(2)}, ValueError, "^Newton.*Minibatch"),
        ({"tol": 1}, TypeError, "^tol needs the problem's full_gradient"),
        ({"l1": 1}, TypeError, "^FullBatch.*needs the problem's full_gradient"),
    ],
)
def test_bad_input_is_named(keywords, error, match):
    with pytest.raises(error, match=match):
        solve(Stream(), None, **keywords)


def test_l1_with_its_labels_in_another_order_is_refused():
    x0, l1 = pd.Series([0.0, 0], ["a", "b"]), pd.Series([1.0, 0], ["b", "a"])
    with pytest.raises(ValueError, match="l1"):
        minimize(Smooth(np.sum, np.ones_like), x0, l1=l1)


def test_smooth_needs_two_functions():
    with pytest.raises(TypeError, match=r"^gradient must be a function"):
        Smooth(np.sum, None)
