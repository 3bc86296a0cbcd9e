"""Success means solved, at any scale of f, and a failure's advice is true."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special

from disfom import Accelerated, Box, ConvergenceWarning, Newton, Simplex, interop, minimize, prox
from disfom.problems import FiniteSum, LinearModel, Smooth

_rng = np.random.default_rng(0)
X, WEIGHTS = _rng.standard_normal((200, 20)), _rng.dirichlet(np.ones(20))
Y = X @ WEIGHTS + 0.1 * _rng.standard_normal(200)
BEST = np.linalg.lstsq(X, Y, rcond=None)[0]


@pytest.fixture(params=[Newton(), Accelerated()], ids=repr)
def step(request):
    return request.param


@pytest.fixture(params=["table", "function"])
def squares(request):
    def problem(X, y):
        table = LinearModel(X, y, loss="squared")
        return table if request.param == "table" else Smooth(table.value, table.full_gradient)

    return problem


@pytest.mark.parametrize(("center", "has_value"), [(1e5, True), (1e9, True), (1e5, False)])
def test_a_narrow_well_far_from_the_origin_is_not_left(center, has_value, step):
    def gradient(x, _=None):
        return 2 * (x - center) * np.exp(-((x - center) ** 2))

    well = Smooth(lambda x: -np.exp(-((x[0] - center) ** 2)), gradient)
    result = minimize(
        well if has_value else FiniteSum(gradient, 1), [center + 0.5], step=step, tol=center / 1e13
    )
    assert result.x[0] == pytest.approx(center, rel=1e-13)


def test_a_problem_with_no_noise_is_solved_without_tol():
    class OnlyFullGradient:
        full_gradient = staticmethod(scipy.optimize.rosen_der)

    for problem in (Smooth(scipy.optimize.rosen, scipy.optimize.rosen_der), OnlyFullGradient()):
        np.testing.assert_allclose(minimize(problem, [-1.2, 1]).x, 1, rtol=1e-10)


def test_small_targets_give_a_small_answer(squares, step):
    x = minimize(squares(X, 1e-7 * Y), np.zeros(20), step=step, tol=1e-6).x
    np.testing.assert_allclose(1e7 * x, BEST, atol=1e-5)


@pytest.mark.parametrize("factor", [1e-6, 1, 1e3, 1e6, 1e12])
def test_the_scale_of_f_changes_neither_the_answer_nor_the_verdict(factor, squares, step):
    # A heavy row holds the sum at 1.
    expected = scipy.optimize.nnls(np.vstack([X, np.full(20, 1e6)]), np.append(Y, 1e6))[0]
    problem, x = squares(factor * X, factor * Y), np.zeros(20)
    for _ in ("cold", "warm"):
        x = minimize(problem, x, step=step, constraint=Simplex(), tol=1e-8).x
        np.testing.assert_allclose(x, expected, atol=1e-7)


def test_a_start_whose_gradient_is_only_rounding_is_a_success(squares, step):
    result = minimize(squares(X, Y - X @ BEST), np.zeros(20), step=step, tol=1e-8, max_iter=300)
    assert np.abs(result.x).max() < 1e-14


@pytest.mark.parametrize("max_iter", [None, 5])
def test_a_run_with_no_tol_that_is_far_from_done_is_no_success(max_iter):
    curvatures = np.logspace(-12, 0, 10)
    valley = Smooth(lambda x: curvatures @ x**2 / 2 - x.sum(), lambda x: curvatures * x - 1)
    with pytest.warns(ConvergenceWarning, match="Raise max_iter.*one scale.*step=Newton"):
        assert minimize(valley, np.zeros(10), step=Accelerated(), max_iter=max_iter).status == 1
    np.testing.assert_allclose(minimize(valley, np.zeros(10)).x * curvatures, 1, rtol=1e-9)


def test_variables_in_different_units_are_not_told_to_raise_tol():
    best, curvatures = np.array([1e12, 1]), np.array([1e8, 1e-3])
    problem = Smooth(lambda x: curvatures @ (x - best) ** 2 / 2, lambda x: curvatures * (x - best))
    with pytest.warns(ConvergenceWarning, match="one scale") as caught:
        result = minimize(problem, [1e12 + 1e6, 0], step=Accelerated(), tol=1e-8)
    assert not result.success
    assert "Raise tol" not in str(caught[0].message)


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("factor", [1, 1e-9])
def test_a_gradient_of_the_wrong_sign_fails_at_its_start(factor, tol, step):
    wrong = Smooth(lambda x: factor * np.sum((x - 1) ** 2), lambda x: 2 * factor * (1 - x))
    with pytest.warns(ConvergenceWarning, match="check the gradient"):
        result = minimize(wrong, np.zeros(3), step=step, tol=tol)
    assert (result.status, result.fun) == (2, pytest.approx(3 * factor, rel=1e-12))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_start_on_a_pole_is_blamed_on_x0():
    barrier = Smooth(lambda w: -np.log(w).sum(), lambda w: -1 / w)
    with pytest.warns(ConvergenceWarning, match="Start from an x0"):
        assert minimize(barrier, [1.0, 0.0], constraint=Simplex(), tol=1e-8).status == 3


def test_a_vector_outside_the_set_is_projected():
    flat = Smooth(lambda x: 0.0, np.zeros_like)
    assert minimize(flat, [1, 0.5, -1], constraint=Simplex()).x.tolist() == [0.75, 0.25, 0]


@pytest.mark.parametrize("tol", [None, 1e-8])
def test_a_plain_function_is_pointed_to_smooth(tol):
    with pytest.raises(TypeError, match=r"Smooth\(value, gradient\)"):
        minimize(scipy.optimize.rosen, [0.0, 0.0], tol=tol)


def test_a_proximal_step_is_not_taken_for_a_linear_model():
    with pytest.raises(TypeError, match=r"Smooth\(value, gradient\)"):
        minimize(interop.to_copt(prox.l1, 1.0), [0.0, 0.0])


def sum_of(loss, slope, A, y):
    return Smooth(lambda b: loss(A @ b - y).sum(), lambda b: A.T @ slope(A @ b - y))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("design", ["timestamp", "square of a year"])
def test_a_float32_start_follows_a_narrow_valley(design, start, seed):
    t, noise = np.arange(200), np.random.default_rng(seed).standard_normal(200)
    A = np.vander(1.7e9 + 3600 * t, 2) if design == "timestamp" else np.vander(1959 + t // 4, 3)
    y = 180 + 0.5 * t + 0.001 * t**2 + noise
    least = np.linalg.lstsq(A / A[0], y, rcond=None)[1][0]
    x0 = np.full(A.shape[1], start, np.float32)
    assert minimize(sum_of(np.square, lambda r: 2 * r, A, y), x0).fun < 1.01 * least


@pytest.mark.parametrize("seed", range(5))
def test_a_kink_is_not_taken_for_rounding(seed):
    rng = np.random.default_rng(seed)
    A, y = np.c_[np.ones(16), 1950 + rng.random((16, 2))], 6e4 + 1e3 * rng.random(16)
    with pytest.warns(ConvergenceWarning, match="smooth"):
        assert minimize(sum_of(np.abs, np.sign, A, y), np.zeros(3)).status == 2


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("power", [0, 0.5, 0.9])
def test_an_endless_descent_whose_gradient_fades_is_no_success(power, tol):
    problem = Smooth(lambda x: -scipy.special.boxcox(x[0], power), lambda x: -(x ** (power - 1)))
    with pytest.warns(ConvergenceWarning, match="no lower bound"):
        assert minimize(problem, [1.0], constraint=Box(1), tol=tol).status == 4
