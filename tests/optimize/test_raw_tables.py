"""`Accelerated` on columns in very different units, and what an unfinished run says."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from disfom import Accelerated, Box, ConvergenceWarning, Simplex, minimize
from disfom.problems import LinearModel, Smooth

UNITS = np.array([1e-3, 1, 1e3, 30, 0])


def uneven_table():
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((60, 5))
    return Z * UNITS, Z @ [1, -1, 1, 0, 0] + 0.1 * rng.standard_normal(60)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_bounds_are_met_exactly_in_any_units(form, dtype, tol):
    X, y = uneven_table()
    problem = LinearModel(form(X), y, loss="squared")
    x0, box = np.zeros(5, dtype), Box(-0.3, 700.1)
    x = minimize(problem, x0, constraint=box, tol=tol, max_iter=200).x
    expected = scipy.optimize.lsq_linear(X[:, :4], y, (-0.3, 700.1), method="bvls").x
    assert (x.dtype, x[0], x[1], x[4]) == (dtype, dtype(700.1), dtype(-0.3), 0)
    np.testing.assert_allclose(x[:4] * UNITS[:4], expected * UNITS[:4], atol=tol)


def test_each_row_of_a_softmax_model_has_its_columns_scale():
    X, _ = uneven_table()
    y = np.arange(60) % 3
    raw = LinearModel(X, y, loss="softmax", intercept=True)
    even = LinearModel(X[:, :4] / UNITS[:4], y, loss="softmax", intercept=True)
    found, expected = (minimize(p, p.x0, tol=1e-8, max_iter=200).fun for p in (raw, even))
    assert found == pytest.approx(expected, abs=1e-9)


def test_a_run_with_no_tol_warns_if_it_is_far_from_done():
    curvatures = np.logspace(-9, 0, 10)
    valley = Smooth(lambda x: curvatures @ x**2 / 2 - x.sum(), lambda x: curvatures * x - 1)
    with pytest.warns(ConvergenceWarning, match="still moving.*Pass tol"):
        minimize(valley, np.zeros(10), l1=0.01)


def test_a_gradient_of_the_wrong_sign_is_not_silent():
    wrong = Smooth(lambda x: np.sum((x - 1) ** 2), lambda x: 2 * (1 - x))
    with pytest.warns(ConvergenceWarning, match="check the gradient"):
        minimize(wrong, np.zeros(3), step=Accelerated())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_start_on_a_pole_is_blamed_on_x0():
    barrier = Smooth(lambda w: -np.log(w).sum(), lambda w: -1 / w)
    with pytest.warns(ConvergenceWarning, match="Start from an x0"):
        assert minimize(barrier, [1.0, 0.0], constraint=Simplex(), tol=1e-8).status == 3


def test_a_plain_function_is_pointed_to_smooth():
    with pytest.raises(TypeError, match=r"Smooth\(value, gradient\)"):
        minimize(scipy.optimize.rosen, [0.0, 0.0], tol=1e-8)
