"""Polyhedra as they come in practice: degenerate, badly scaled, and with no interior."""

import numpy as np
import pytest
import scipy.sparse
from conic import conic_on
from regions import solve_and_verify

import disfom
from disfom import Box, InfeasibleError, Polyhedron, prox, residual


def around(point, A, rng, share_equal=0.6):
    """Rows through a point, so that every one of them is active there."""
    values = A @ point
    return Polyhedron(A, np.where(rng.random(values.size) < share_equal, values, -np.inf), values)


def transport(rng):
    """The sums over sources and over sinks are dependent, and some supplies are zero."""
    supply = rng.integers(0, 3, 14).astype(float)
    demand = np.bincount(rng.integers(18, size=int(supply.sum())), minlength=18)
    A = scipy.sparse.vstack(
        [scipy.sparse.kron(np.eye(14), np.ones(18)), scipy.sparse.kron(np.ones(14), np.eye(18))]
    )
    return Polyhedron(A, np.append(supply, demand), np.append(supply, demand)) & Box(0)


def staircase(rng):
    """Each period's stock feeds the next, so a move fades along a long chain."""
    mix = 0.4 * rng.random((8, 8)) * (rng.random((8, 8)) < 0.5)
    stock = scipy.sparse.eye(160) - scipy.sparse.kron(scipy.sparse.eye(20, k=-1), mix)
    return Polyhedron(scipy.sparse.hstack([stock, -scipy.sparse.eye(160)]), 0, 0) & Box(0, 50)


def truss(rng):
    """Direction cosines to eight digits, which makes columns dependent to about 1e-9."""
    nodes = np.indices((5, 4)).reshape(2, -1).T
    columns = []
    for i, j in zip(*np.triu_indices(20, 1), strict=True):
        if np.abs(nodes[i] - nodes[j]).max() <= 2:
            column = np.zeros((20, 2))
            column[i] = np.round((nodes[i] - nodes[j]) / np.linalg.norm(nodes[i] - nodes[j]), 8)
            column[j] = -column[i]
            columns += [column.ravel()[4:], -column.ravel()[4:]]
    load = np.eye(36)[rng.integers(36)]
    return Polyhedron(scipy.sparse.csr_array(np.array(columns).T), load, load) & Box(0)


def vertex(rng):
    """More rows meet at a sparse point than it has coordinates, with entries over three decades."""
    A = scipy.sparse.random(260, 200, 0.02, "csr", random_state=rng)
    A.data = rng.choice([-1, 1], A.nnz) * 10 ** rng.uniform(-1.5, 1.5, A.nnz)
    A = scipy.sparse.vstack([A, A[:20] + A[20:40]], format="csr")
    return around(rng.random(200) * (rng.random(200) < 0.4), A, rng, 0.25) & Box(0)


def long_column(rng):
    """One coordinate is in every row, as the level of a minimax problem is."""
    A = scipy.sparse.hstack(
        [scipy.sparse.random(400, 500, 0.006, random_state=rng), np.ones((400, 1))]
    )
    return around(rng.random(501), scipy.sparse.csr_array(A), rng) & Box(0, 1)


GENERATORS = [transport, staircase, truss, vertex, long_column]
every_generator = pytest.mark.parametrize("generate", GENERATORS)


@every_generator
@pytest.mark.parametrize("seed", range(3))
def test_a_typical_step_is_optimal(generate, seed):
    rng = np.random.default_rng(seed)
    region = generate(rng)
    d = region.region.A.shape[1]
    center = prox.project(rng.standard_normal(d), region)
    v = center + rng.standard_normal(d)
    for operator, parameter in [("l1", 0), ("l1", 0.5), ("l1_squared", 2), ("l1_ball", 1)]:
        x = solve_and_verify(operator, v, parameter, region, center, tol=1e-8)
    if seed == 0 and generate is not vertex:  # on which the conic solver is less accurate
        np.testing.assert_allclose(x, conic_on(operator, v, parameter, region, center), atol=1e-4)


@every_generator
def test_minimize_survives_down_to_a_stationary_point(rng, generate):
    region = generate(rng)
    target = rng.standard_normal(region.region.A.shape[1])
    best = prox.project(target, region)
    problem = disfom.problems.FiniteSum(lambda x, _: x - target, 1)
    for distance in [1e-3, 1e-6, 1e-9, 1e-12, 0]:
        x0 = prox.project(target + distance * rng.standard_normal(target.size), region)
        result = disfom.minimize(
            problem, x0, step=disfom.L1Squared(1), constraint=region, max_iter=2
        )
        assert np.linalg.norm(result.x - best) <= np.linalg.norm(x0 - best) + 1e-7


@pytest.mark.parametrize("extra", [None, Polyhedron([[1, -1, 0], [0, 1, 1]], upper=5)])
def test_a_huge_entry_at_a_bound_does_not_spoil_the_others(extra):
    region = Polyhedron(np.ones(3), 1, 1) & Box(0) & extra
    np.testing.assert_allclose(prox.project([5, 0, -1e30], region), [1, 0, 0], rtol=1e-14)
    x = prox.l1_squared([5, 0, -1e30], 1, constraint=region)
    np.testing.assert_allclose(x, [1, 0, 0], rtol=1e-14)


def test_the_apex_of_a_narrow_cone_is_exact():
    cone, v = Polyhedron([[600, -3], [700, -5]], upper=0), np.array([1300.0, -8])
    x = prox.project(v, cone)
    assert x.tolist() == [0, 0]
    assert residual(x, x - v, cone) <= 1e-9


def test_a_projection_onto_a_badly_scaled_cone_is_stationary(rng):
    for _ in range(150):
        d, m = rng.integers(2, 6, 2)
        A = rng.standard_normal((m, d)) * 10 ** rng.uniform(-2, 2, d)
        v = A.T @ rng.random(m) + rng.integers(2) * rng.standard_normal(d)
        cone = Polyhedron(A, upper=0)
        x = prox.project(v, cone)
        assert residual(x, x - v, cone) <= 1e-7 * np.abs(v).max()


def test_columns_of_very_different_sizes():
    A, b = [[40000, 70, 0, 1], [-70000, 90, -0.1, -4]], [-39413, 70849]
    h = np.array([1, 10, 1000, 10])
    x = prox.project(np.zeros(4), Polyhedron(A, b, b) & Box(-h, h))
    np.testing.assert_allclose(x, [-1, 597 / 70, -2900 / 7, -10], atol=1e-7)


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("entry", [9e-10, 1e-14])
def test_the_residual_sees_a_tiny_entry(copies, entry):
    region = Polyhedron([[1, entry]] * copies, upper=entry) & Box(0)
    assert residual([0, 1.0], [0, -1.0], region) <= 1e-12


@every_generator
def test_a_row_that_cuts_everything_off_is_found(rng, generate):
    region = generate(rng)
    rows = region.region
    mix = rng.random(rows.upper.size)
    beyond = Polyhedron(rows.A.T @ mix, rows.upper @ mix + 1e-3 * (1 + np.abs(rows.upper) @ mix))
    with pytest.raises(InfeasibleError):
        prox.project(rng.standard_normal(rows.A.shape[1]), region & beyond)


def test_a_huge_move_that_runs_out_leaves_the_rest_of_a_row_to_the_others():
    x = prox.project([-1e37, -1], Polyhedron([-1e30, 1], 0, 0) & Box(-1e37, -1))
    np.testing.assert_allclose(x, [-1, -1e30], rtol=1e-10)


def test_the_rounding_of_a_huge_term_does_not_move_the_others(rng):
    for start in rng.uniform(-200, -100, 50):
        x = prox.project([start, -19.5], Polyhedron([-1.7e36, 1.69], upper=1000) & Box(upper=0))
        np.testing.assert_allclose(x, [0, -19.5], rtol=0, atol=1e-12)
