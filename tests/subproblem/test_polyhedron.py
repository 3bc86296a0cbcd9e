"""Subproblems on a polyhedron."""

import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from conic import conic_answer
from oracle import FUNCTIONS, Subproblem

from disfom import Box, InfeasibleError, Polyhedron, SolverError, prox

every_function = pytest.mark.parametrize("function", FUNCTIONS)


def solve(problem, rows, **keywords):
    constraint = rows & Box(*problem.box) if problem.box else rows
    return getattr(prox, problem.function)(
        problem.v, problem.parameter, center=problem.center, constraint=constraint, **keywords
    )


def planted(rng, function, d, m, boxed, density=1.0):
    """A subproblem built backwards from its answer. Its rows are of every kind: equalities,
    binding on either side, slack, repeated, and active with a zero multiplier."""
    center = rng.standard_normal(d)
    x = center + rng.standard_normal(d) * np.append(1, rng.random(d - 1) < 0.5)
    box = (-1.5, 1.5) if boxed else None
    x = np.clip(x, *box) if boxed else x
    A = rng.standard_normal((m, d)) * (rng.random((m, d)) < density)
    A[m // 2] = 3 * A[0]
    A *= 10 ** rng.uniform(-3, 3, (m, 1))
    kinds = rng.choice(["equal", "lower", "upper", "slack", "idle"], m)
    values, sizes = A @ x, np.linalg.norm(A, axis=1) + 1e-3
    lower = np.select([kinds == "upper", kinds == "slack"], [-np.inf, values - sizes], values)
    upper = np.select([(kinds == "equal") | (kinds == "upper")], [values], values + sizes)
    signs = [rng.choice([-1, 1], m), 1, -1]
    y = np.select([kinds == k for k in ("equal", "lower", "upper")], signs) * rng.random(m) / sizes
    norm, tau = np.abs(x - center).sum(), rng.uniform(0.1, 2)
    subgradient = np.where(x == center, rng.uniform(-0.9, 0.9, d), np.sign(x - center))
    outward = np.sign(x) * rng.random(d) * (np.abs(x) == 1.5)
    v = x + tau * subgradient + outward - A.T @ y
    parameter = tau / norm if function == "l1_squared" else norm
    A = A if density == 1 else scipy.sparse.csr_array(A)
    return Subproblem(function, v, parameter, center, box), Polyhedron(A, lower, upper), x


@every_function
@pytest.mark.parametrize("boxed", [False, True])
@pytest.mark.parametrize(("d", "m", "density"), [(2, 3, 1), (9, 4, 1), (8, 30, 1), (150, 40, 0.1)])
def test_the_planted_answer_is_found_with_its_sparsity(rng, function, boxed, d, m, density):
    for _ in range(5):
        problem, rows, expected = planted(rng, function, d, m, boxed, density)
        x, info = solve(problem, rows, return_info=True)
        np.testing.assert_allclose(x, expected, rtol=0, atol=1e-9)
        assert rows.contains(x)
        resting = (expected == problem.c) | (np.abs(expected) == 1.5)
        np.testing.assert_array_equal(x[resting], expected[resting])
        problem.assert_optimal(x, info, 1e-9, shift=rows.A.T @ info.y)
        values = rows.A @ x
        targets = np.select([info.y > 0, info.y < 0], [rows.lower, rows.upper], values)
        assert np.abs(info.y * (values - targets)).max() <= 1e-9


@every_function
def test_a_conic_solver_agrees(rng, function):
    for _ in range(4):
        problem = Subproblem(function, 3 * rng.standard_normal(12), 2, 0.05, (-1, 1))
        rows = Polyhedron(rng.standard_normal((5, 12)), [0.1, -1, -np.inf, 0, 0], [0.1, 1, 0, 2, 9])
        np.testing.assert_allclose(solve(problem, rows), conic_answer(problem, rows), atol=2e-5)


def test_thousands_of_sparse_rows_give_isotonic_regression(rng):
    d = 3000
    v = np.linspace(0, 1, d) + rng.standard_normal(d)
    rising = Polyhedron(scipy.sparse.diags([-1.0, 1.0], [0, 1], shape=(d - 1, d)), 0)
    expected = scipy.optimize.isotonic_regression(v).x
    np.testing.assert_allclose(prox.project(v, rising), expected, atol=1e-9)
    # Soft thresholding keeps the order, so Case 1 may be applied after the regression.
    thresholded = Subproblem("l1_squared", expected, 1e-3).exact()[0]
    np.testing.assert_allclose(prox.l1_squared(v, 1e-3, constraint=rising), thresholded, atol=1e-9)


def test_dense_rows_in_high_dimension_need_little_memory(rng):
    problem, rows, expected = planted(rng, "l1_squared", 10_000, 10, boxed=True)
    tracemalloc.start()
    x = solve(problem, rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(x, expected, atol=1e-8)
    assert peak < 100e6


@pytest.mark.parametrize("scale", [1e-150, 1e-12, 1e12, 1e150])
def test_the_answer_scales_with_the_data(rng, scale):
    problem, rows, expected = planted(rng, "l1_squared", 9, 4, boxed=False)
    scaled = Polyhedron(rows.A, rows.lower * scale, rows.upper * scale)
    x = prox.l1_squared(
        problem.v * scale, problem.parameter, center=problem.c * scale, constraint=scaled
    )
    np.testing.assert_allclose(x / scale, expected, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [1e3, 1e6, 1e9, 1e12, 1e16, 1e30])
def test_the_answer_is_in_the_simplex_however_large_v_is(rng, dtype, size):
    v = (size * rng.standard_normal(20)).astype(dtype)
    for simplex in [
        Polyhedron(np.ones(20), 1, 1) & Box(0, 1),
        Polyhedron(np.ones(20), 1, 1) & Box(0),
        Polyhedron(np.vstack([np.ones(20), np.eye(20)]), [1] + [0] * 20, 1),
    ]:
        for x in [
            prox.project(v, simplex),
            prox.l1_squared(v, 2, center=0.05, constraint=simplex),
            prox.l1_ball(v, 2, center=0.05, constraint=simplex),
        ]:
            assert x.dtype == dtype
            assert simplex.contains(x)
            if size <= 1e9:  # beyond that, the rounding of v + Aᵀy is as large as the set
                np.testing.assert_allclose(x, v == v.max(), rtol=0, atol=1e-6)


def test_the_apex_of_a_cone_is_in_the_cone(rng):
    A = rng.standard_normal((6, 6))
    x = prox.project(-A.T @ rng.uniform(0.5, 1, 6), Polyhedron(A, 0))
    np.testing.assert_array_equal(x, 0)


@pytest.mark.parametrize("rho", [1e-3, 2, 100, 1e8])
@pytest.mark.parametrize("rows", [20, 60])
def test_a_center_at_the_optimal_vertex_does_not_move(rng, rho, rows):
    A, center = rng.standard_normal((rows, 20)), rng.standard_normal(20)
    v = center - A.T @ (rng.random(rows) * (rng.random(rows) < 0.7))
    x = prox.l1_squared(v, rho, center=center, constraint=Polyhedron(A, A @ center))
    np.testing.assert_array_equal(x, center)


def test_a_batch_has_multipliers_for_each_vector_and_row(rng):
    v, A = rng.standard_normal((4, 3)), rng.standard_normal((2, 4))
    constraint = scipy.optimize.LinearConstraint(A, 0.5, 1)
    x, info = prox.l1_squared(v, [0, 1, 2], constraint=constraint, axis=0, return_info=True)
    assert (info.tau.shape, info.y.shape) == ((3,), (3, 2))
    for j in range(3):
        alone = prox.l1_squared(v[:, j], j, constraint=Polyhedron(A, 0.5, 1))
        np.testing.assert_array_equal(x[:, j], alone)


EMPTY = {
    "opposite rows": (Polyhedron([[1, 1], [1, 1]], [1, -np.inf], [np.inf, 0]), np.inf),
    "a narrow gap": (Polyhedron([[1, 1], [2, 2]], [1, 2 + 1e-8], [1, 2 + 1e-8]), np.inf),
    "three rows": (Polyhedron([[1, 0], [0, 1], [-1, -1]], [0, 0, 1e-3]), np.inf),
    "the box": (Polyhedron([1, 1], 3) & Box(0, 1), np.inf),
    "the radius": (Polyhedron([1, 1], 3), 2.999),
    "a row of zeros": (Polyhedron([[0, 0]], 1), np.inf),
}


@pytest.mark.parametrize("name", EMPTY)
@pytest.mark.parametrize("size", [1, 1e8, 1e20])
def test_an_empty_set_is_reported(name, size):
    constraint, radius = EMPTY[name]
    with pytest.raises(InfeasibleError, match="empty"):
        prox.l1_ball([size, -2 * size], radius, constraint=constraint)


@pytest.mark.parametrize("gap", [0, 1e-16, 1e-13, 1e-11])
def test_sets_that_touch_up_to_rounding_are_not_empty(gap):
    corner = Polyhedron([1, 1], 2 + gap) & Box(0, 1)
    np.testing.assert_allclose(prox.project([5, -7], corner), 1, atol=1e-9)
    line = Polyhedron([[1, 1], [1, 1]], [1, 1 + gap], [1, 1 + gap])
    np.testing.assert_allclose(prox.project([2, 0], line), [1.5, -0.5], atol=1e-9)
    np.testing.assert_allclose(
        prox.l1_ball([3, 0], 1, constraint=Polyhedron([0, 1], 1 + gap)), [0, 1], atol=1e-9
    )


@pytest.mark.parametrize("angle", [2.0**-e for e in (7, 13, 20, 27, 33, 40)])
def test_nearly_parallel_rows_give_the_answer_or_say_why_not(angle):
    wedge = Polyhedron([[1, 1], [1, 1 + angle]], [2, 2 + angle], [2, 2 + angle])
    try:
        outcome = prox.project([5, -7], wedge)
    except SolverError as error:
        outcome = error
    if isinstance(outcome, SolverError):
        assert angle < 1e-5
        assert "ill-conditioned" in str(outcome)
    else:
        np.testing.assert_allclose(outcome, 1, atol=7e-7)


def test_a_solver_error_names_its_vector_its_phase_and_its_reason():
    wedge = Polyhedron([[1, 1], [1, 1 + 2.0**-33]], [2, 2 + 2.0**-33], [2, 2 + 2.0**-33])
    with pytest.raises(SolverError, match=r"vector 1 .*: Newton's .* gave up, .* ill-conditioned"):
        prox.project([[1.0, 1], [5, -7]], wedge, axis=1)
