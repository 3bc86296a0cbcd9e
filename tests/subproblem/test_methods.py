"""The methods against one another and against a conic solver, and their options."""

import numpy as np
import pytest
from conic import conic_answer
from oracle import FUNCTIONS, SETS, Subproblem, random_subproblem

from disfom import Box, ConvergenceWarning, L1Ball, Polyhedron, prox


def papers_subproblem(rng, d, with_ball, function="l1_squared"):
    if not with_ball:
        return Subproblem(function, rng.standard_normal(d), 1, box=(-20, 20))
    w = rng.uniform(-20, 20, d)
    parameter = 1 if function == "l1_squared" else np.abs(w).sum() - 3
    return Subproblem(function, rng.uniform(-50, 50, d), parameter, None, (-20, 20), (10, w))


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_all_methods_agree(rng, function, kind, dtype):
    for d in [1, 7, 33, 200]:
        problem = random_subproblem(rng, function, kind, d, dtype)
        x = problem.solve()
        rounding = problem.tolerance(x, [problem.parameter, problem.ball[0] if problem.ball else 0])
        beta = 3 + problem.squared * problem.parameter * np.sqrt(d)
        for method, tol, options in [("bisect", 1e-8, None), ("admm", 1e-5, {"beta": beta})]:
            other, info = problem.solve(method=method, options=options, return_info=True)
            assert other.dtype == dtype
            np.testing.assert_allclose(other, x, rtol=0, atol=tol + rounding)
            assert info.iterations > 0
            if method == "bisect":
                problem.assert_optimal(other, info, 1e-9 + 64 * problem.eps)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("kind", SETS)
def test_a_conic_solver_agrees(rng, function, kind):
    for d in [3, 25]:
        problem = random_subproblem(rng, function, kind, d)
        np.testing.assert_allclose(problem.solve(), conic_answer(problem), atol=2e-5)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize(("with_ball", "tol"), [(False, 1e-6), (True, 1e-3)])
@pytest.mark.parametrize("d", [64, 512])
def test_the_defaults_solve_the_papers_benchmark(rng, function, with_ball, tol, d):
    problem = papers_subproblem(rng, d, with_ball, function)
    x, info = problem.solve(return_info=True)
    np.testing.assert_allclose(problem.solve(method="bisect"), x, rtol=0, atol=1e-8)
    by_admm, admm_info = problem.solve(method="admm", return_info=True)
    np.testing.assert_allclose(by_admm, x, rtol=0, atol=tol)
    if function == "l1_squared":
        np.testing.assert_allclose([admm_info.tau, admm_info.mu], [info.tau, info.mu], rtol=1e-4)


@pytest.mark.parametrize("with_ball", [False, True])
def test_admm_is_the_papers_iteration_with_the_papers_beta(rng, with_ball):
    problem = papers_subproblem(rng, 50, with_ball)
    beta = 100 + 300 * np.log(50) if with_ball else 0.1 + 0.3 * np.log(50)
    steps = [lambda a: np.clip(a, -20, 20)]
    steps += [lambda a: Subproblem("l1_ball", a, 10, problem.w).exact()[0]] * with_ball
    copies, duals = np.zeros((2, len(steps), 50))
    weight = 1 + beta * len(steps)
    for _ in range(6):
        target = (problem.v + beta * (copies - duals).sum(axis=0)) / weight
        x = Subproblem("l1_squared", target, 1 / weight).exact()[0]
        copies = np.array([step(x + dual) for step, dual in zip(steps, duals, strict=True)])
        duals += x - copies
    with pytest.warns(ConvergenceWarning):
        found = problem.solve(method="admm", options={"max_iter": 6})
    np.testing.assert_allclose(found, copies[0], atol=1e-11)


@pytest.mark.parametrize("with_ball", [False, True])
@pytest.mark.parametrize("method", ["bisect", "admm"])
def test_a_looser_tolerance_is_met_with_less_work(rng, with_ball, method):
    problem = papers_subproblem(rng, 64, with_ball)
    work = []
    for tol in [1e-3, 1e-8]:
        x, info = problem.solve(method=method, options={"tol": tol}, return_info=True)
        assert np.abs(x - problem.solve()).max() <= 2 * tol
        work.append(info.iterations)
    assert work[0] < work[1]


def test_bisection_can_also_stop_on_its_residual(rng):
    problem = Subproblem("l1_squared", rng.standard_normal(500), 1e-3, box=(-20, 20))
    options = {"tol": 0.1, "residual_tol": 1e-10}
    x, info = problem.solve(method="bisect", options=options, return_info=True)
    assert abs(info.tau - 1e-3 * np.abs(x).sum()) < 1e-10


@pytest.mark.parametrize("with_ball", [False, True])
def test_admm_stops_at_a_target_objective(rng, with_ball):
    problem = papers_subproblem(rng, 64, with_ball)

    def objective(x):
        return (np.sum((x - problem.v) ** 2) + np.abs(x).sum() ** 2) / 2

    target = objective(problem.solve()) * (1 + 1e-4)
    options = {"target_objective": target, "feasibility_tol": 1e-3}
    x, info = problem.solve(method="admm", options=options, return_info=True)
    assert objective(x) <= target
    assert np.abs(x - problem.w).sum() <= problem.alpha + 1e-3
    assert info.iterations < problem.solve(method="admm", return_info=True)[1].iterations


@pytest.mark.parametrize(
    ("method", "options"),
    [("bisect", {"max_iter": 3}), ("admm", {"max_iter": 3}), ("admm", {"time_limit": 1e-9})],
)
def test_running_out_warns_at_the_callers_line(method, options):
    with pytest.warns(ConvergenceWarning, match=method) as caught:
        prox.l1_squared([3, -1, 2], 1, constraint=Box(-2, 2), method=method, options=options)
    assert caught[0].filename == __file__


def test_bisection_warns_when_floats_cannot_resolve_its_multipliers():
    with pytest.warns(ConvergenceWarning):
        prox.l1_squared([3, -1], 1e18, constraint=L1Ball(1, [2, 2]), method="bisect")


@pytest.mark.parametrize(
    ("method", "constraint"),
    [
        ("sort", Box(0, 1)),
        ("sort", L1Ball(1)),
        *((method, Polyhedron([[1, 1]], 0)) for method in ["sort", "bisect", "admm"]),
    ],
)
def test_a_method_that_does_not_fit_the_constraint_is_refused(method, constraint):
    with pytest.raises(ValueError, match=f"method '{method}'"):
        prox.l1_squared([1, 2], 1, constraint=constraint, method=method)
