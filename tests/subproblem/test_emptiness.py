"""Sets that are empty, that only just touch, or whose data were rounded."""

import re

import numpy as np
import pytest
import scipy.sparse
from sparse_rows import grid_incidence

from disfom import Box, InfeasibleError, Polyhedron, Simplex, prox

every_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def sectors(d):
    return np.repeat(np.eye(5), d // 5, axis=1)


@every_dtype
def test_floors_that_exceed_the_budget_are_refused_at_any_length(rng, dtype):
    budget = Polyhedron(np.ones(20_000), 1, 1) & Box(0)
    for d, region in [
        (20_000, budget & Polyhedron(sectors(20_000), 0.204)),
        (10_000, Simplex() & Polyhedron(sectors(10_000), 0.202)),
    ]:
        with pytest.raises(InfeasibleError):
            prox.project(5 * rng.standard_normal(d).astype(dtype), region)


@every_dtype
def test_a_budget_that_the_caps_cannot_reach_is_refused(dtype):
    d = 200_000
    with pytest.raises(InfeasibleError):
        prox.project(np.zeros(d, dtype), Polyhedron(np.ones(d), 11, 11) & Box(0, np.arange(d) < 10))


def test_the_slack_of_contains_does_not_grow_with_the_length():
    x, budget = np.zeros(10_000, np.float32), Polyhedron(np.ones(10_000), 1, 1)
    x[0] = 1
    assert budget.contains(x)
    x[1] = 0.05
    assert not budget.contains(x)


@pytest.mark.parametrize("seed", range(8))
def test_a_transport_plan_with_rounded_marginals_is_settled_promptly(seed):
    rng = np.random.default_rng(seed)
    marginals = rng.dirichlet(np.ones(30), 2).astype(np.float32).astype(float)
    A = np.vstack([np.kron(np.eye(30), np.ones(30)), np.kron(np.ones(30), np.eye(30))])
    region = Polyhedron(scipy.sparse.csr_array(A), marginals.ravel(), marginals.ravel()) & Box(0)
    assert abs(np.subtract(*marginals.sum(axis=1))) > 1e-10
    with pytest.raises(InfeasibleError):
        prox.project(rng.random(900) / 900, region)


@pytest.mark.parametrize("rho", [0, 1])
def test_an_equality_that_is_repeated_to_twelve_decimals_counts_once(rng, rho):
    for _ in range(200):
        a, v = rng.standard_normal((2, 6))
        A = np.round([a, -0.4 * a], 12)
        x = prox.l1_squared(v, rho, constraint=Polyhedron(A, [0.3, -np.inf], [0.3, -0.12]))
        alone = prox.l1_squared(v, rho, constraint=Polyhedron(A[0], 0.3, 0.3))
        np.testing.assert_allclose(x, alone, rtol=0, atol=1e-9)


def test_the_error_gives_the_gap_and_the_rows_that_conflict():
    region = Polyhedron([[1, 0, 0], [0, 1, 1], [0, 0, 1], [0, -1, -1]], [-5, 1, -9, 0])
    with pytest.raises(InfeasibleError, match=r": row 1, row 3$") as caught:
        prox.project([1.0, 2, 3], region)
    # The two are 1 apart, so the best point misses each by a half.
    assert float(re.search(r"at least ([\d.]+)", str(caught.value))[1]) == 0.5


def test_random_empty_sets_are_all_refused(rng):
    for _ in range(300):
        d, m = rng.integers(2, 8, 2)
        A, point = rng.standard_normal((m, d)), rng.standard_normal(d)
        mix, gap = rng.random(m), 10 ** rng.uniform(-7, 1)
        region = Polyhedron(A, upper=A @ point) & Polyhedron(mix @ A, mix @ A @ point + gap)
        with pytest.raises(InfeasibleError):
            prox.l1_squared(rng.standard_normal(d), rng.integers(2), constraint=region)


def test_a_float32_center_that_meets_its_rows_only_to_rounding_may_stay(rng):
    A, point = rng.standard_normal((3, 20)), rng.standard_normal(20)
    center, region = point.astype(np.float32), Polyhedron(A, A @ point, A @ point)
    x = prox.l1_ball(center + 1, 1e-12, center=center, constraint=region)
    np.testing.assert_array_equal(x, center)


@pytest.mark.parametrize("seed", range(6))
def test_a_flow_with_rounded_supplies_has_the_exact_ones_answer(seed):
    rng, A = np.random.default_rng(seed), grid_incidence(50)
    flow, v = rng.random(A.shape[1]), rng.standard_normal(A.shape[1])
    exact, rounded = (Polyhedron(A, b, b) & Box(0, 1) for b in (A @ flow, (A @ flow).round(10)))
    assert rounded.contains(flow)
    x = prox.project(v, rounded)
    assert rounded.contains(x)
    np.testing.assert_allclose(x, prox.project(v, exact), rtol=0, atol=1e-7)


def rounded_set(rng):
    """Dependent and badly scaled rows through a point, with their bounds to 11 decimals."""
    d, m = rng.integers(2, 12, 2)
    A = rng.standard_normal((m, d)) * (rng.random((m, d)) < 0.7) * 10 ** rng.uniform(-2, 2, d)
    A, point = np.vstack([A, rng.standard_normal((2, m)) @ A]), rng.random(d).clip(0.4) - 0.4
    b = (A @ point).round(11)
    return Polyhedron(A, np.where(rng.random(m + 2) < 0.4, b, -np.inf), b) & Box(0, 1), point


def test_a_rounded_set_that_contains_a_point_is_not_empty(rng):
    for _ in range(300):
        region, point = rounded_set(rng)
        if region.contains(point):
            assert region.contains(prox.project(rng.standard_normal(point.size), region))


@pytest.mark.parametrize("gap", [0.01, 1])
@pytest.mark.parametrize("wide", [1e9, 1e20, np.inf])
@pytest.mark.parametrize("size", [1, 1e8, 1e12])
def test_a_wide_bound_and_a_large_v_hide_no_gap(rng, gap, wide, size):
    A = grid_incidence(5)
    b, v = A @ rng.random(A.shape[1]), size * rng.standard_normal(A.shape[1])
    # The supplies of a flow add up to 0.
    b[0] += gap
    for region in (
        Polyhedron(A, b, b) & Box(-wide, wide),
        Polyhedron(A, b, b) & Box(0, wide),
        Polyhedron(A, b, wide),
    ):
        with pytest.raises(InfeasibleError):
            prox.project(v, region)


@pytest.mark.parametrize("wide", [1e9, np.inf])
def test_large_totals_that_differ_by_a_cent_are_refused_for_a_large_v(wide):
    totals = [200_000, 200_000.01]
    with pytest.raises(InfeasibleError):
        prox.project([5e8, -5e8], Polyhedron(np.ones((2, 2)), totals, totals) & Box(-wide, wide))


def is_refused(v, region):
    try:
        prox.project(v, region)
    except InfeasibleError:
        return True
    return False


@pytest.mark.parametrize("box", [None, Box(-1e12, 1e12)])
def test_whether_a_set_is_empty_does_not_depend_on_v(rng, box):
    """The rows conflict by 0.01, which is beyond the slack of the smallest point."""
    for _ in range(150):
        d, m = rng.integers(2, 30, 2)
        A, mix = rng.standard_normal((m, d)) * 10 ** rng.uniform(0, 1.5), rng.random(m)
        b = A @ rng.standard_normal(d) * 10 ** rng.uniform(0, 3.5)
        rows = Polyhedron(A, np.where(rng.random(m) < 0.5, b, -np.inf), b)
        region, v = rows & Polyhedron(mix @ A, mix @ b + 0.01) & box, rng.standard_normal(d)
        assert all(is_refused(size * v, region) for size in (0, 1, 1e6))


@pytest.mark.parametrize("seed", [38, 348, 2922, 3478])
def test_the_slack_that_counts_is_that_of_the_answer(seed):
    """From the origin, the rows' conflict shows while x is still far smaller than the answer."""
    region, point = rounded_set(np.random.default_rng(seed))
    assert region.contains(point)
    assert region.contains(prox.project(np.zeros(point.size), region))
