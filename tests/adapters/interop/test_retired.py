"""The adapters, inside each library's own solver, against CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from conic import minimise
from processes import script

from disfom import Box, L1Ball, Polyhedron, interop, prox

RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((20, 6)), 4 * RNG.standard_normal(20)
CENTER = np.linspace(-0.1, 0.1, 6)
STEP = 1 / np.linalg.norm(A, 2) ** 2
CASES = {
    "none": (3, None, lambda x: []),
    "box": (3, Box(-0.2, 0.3), lambda x: [x >= -0.2, x <= 0.3]),
    "ball alone": (0, L1Ball(0.8), lambda x: [cp.norm1(x) <= 0.8]),
    "polyhedron": (3, Polyhedron(np.ones(6), 1, 1), lambda x: [cp.sum(x) == 1]),
}


def expected(rho, constraints):
    x = cp.Variable(6)
    minimise(cp.sum_squares(A @ x - B) + rho * cp.square(cp.norm1(x - CENTER)), constraints(x))
    return x.value


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", ["ProximalGradient", "ADMM"])
def test_pyproximal_finds_the_minimiser(case, solver):
    pyproximal, pylops = pytest.importorskip("pyproximal"), pytest.importorskip("pylops")
    rho, constraint, constraints = CASES[case]
    operator = interop.pyproximal_operator(rho, center=CENTER, constraint=constraint)
    assert isinstance(operator, pyproximal.ProxOperator)
    fit = pyproximal.L2(pylops.MatrixMult(A), B, densesolver="numpy")
    x = getattr(pyproximal.optimization.primal, solver)(
        fit, operator, np.zeros(6), tau=STEP, niter=200
    )
    np.testing.assert_allclose(
        x[1] if solver == "ADMM" else x, expected(rho, constraints), atol=1e-5
    )


def test_the_operator_has_a_value_and_takes_a_step_for_each_column():
    pytest.importorskip("pyproximal")
    operator = interop.pyproximal_operator(4, center=1, constraint=Box(0, 3))
    assert (operator(np.array([0, 3.0])), operator(np.array([0, 4.0]))) == (18, np.inf)
    np.testing.assert_array_equal(operator.prox(np.full((1, 2), 3.0), [0.25, 0.75]), [[2, 1.5]])


@pytest.mark.parametrize("case", CASES)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_copt_finds_the_minimiser(case):
    copt = pytest.importorskip("copt")
    rho, constraint, constraints = CASES[case]
    result = copt.minimize_proximal_gradient(
        lambda x: (np.sum((A @ x - B) ** 2) / 2, A.T @ (A @ x - B)),
        prox.project(np.zeros(6), constraint),
        prox=interop.copt_prox(rho, center=CENTER, constraint=constraint),
        jac=True,
        tol=1e-6,
    )
    np.testing.assert_allclose(result.x, expected(rho, constraints), atol=1e-5)


def test_the_operator_survives_pickling():
    pyproximal = pytest.importorskip("pyproximal")
    operator = interop.pyproximal_operator(4, center=1, constraint=Box(0, 3))
    operator = pickle.loads(pickle.dumps(operator))
    assert isinstance(operator, pyproximal.ProxOperator)
    assert (operator(np.array([0, 3.0])), operator.prox(np.array([3.0]), 0.25)) == (18, [2])


@pytest.mark.parametrize("solver", ["minimize_three_split", "minimize_primal_dual"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_copts_splitting_solvers_take_the_prox(solver):
    result = getattr(pytest.importorskip("copt"), solver)(
        lambda x, return_gradient=True: (
            (np.sum((A @ x - B) ** 2) / 2, A.T @ (A @ x - B))
            if return_gradient
            else np.sum((A @ x - B) ** 2) / 2
        ),
        np.zeros(6),
        prox_1=interop.copt_prox(3, center=CENTER),
        step_size=STEP / 2,
        line_search=False,
        max_iter=2000,
        tol=1e-9,
    )
    np.testing.assert_allclose(result.x, expected(3, lambda x: []), atol=1e-5)


def test_an_operator_of_release_0_3_works_in_a_fresh_process():
    pytest.importorskip("pyproximal")
    script("""
        import pickle
        operator = pickle.load(open("tests/stored/pyproximal-0.3.pickle", "rb"))
        import numpy as np, pyproximal
        assert isinstance(operator, pyproximal.ProxOperator)
        assert (operator(np.array([1, 2.0])), operator(np.array([1, 3.0]))) == (4.5, np.inf)
        assert operator.prox(np.array([3, -1.0]), 1).tolist() == [1.5, 0]
    """)


def test_copts_prox_keeps_its_settings_in_a_pickle():
    step = pickle.loads(pickle.dumps(interop.copt_prox(4, center=1, constraint=Box(0, 3))))
    assert (step([3.0], 0.25).tolist(), step([99.0], 0.25).tolist()) == ([2], [3])


@pytest.mark.parametrize("adapt", [interop.copt_prox, interop.pyproximal_operator])
def test_a_center_with_the_sets_labels_in_another_order_is_refused(adapt):
    pytest.importorskip("pyproximal")
    center, cap = pd.Series([0.0, 1], list("ab")), pd.Series([2.0, 3], list("ba"))
    for region in (Box(0, cap), Polyhedron(cap.to_frame().T, upper=9)):
        with pytest.raises(ValueError, match=r"center and .* same labels in another order"):
            adapt(1, center=center, constraint=region)
        adapt(1, center=center.reindex(cap.index), constraint=region)
