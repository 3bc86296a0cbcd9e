"""Promises 1 and 2, at the lengths and on the data where the kernels change course."""

from fractions import Fraction

import numpy as np
import pytest
from oracle import DISTRIBUTIONS, FUNCTIONS, SETS, Subproblem, random_subproblem

from disfom import Box, InfeasibleError, L1Ball, prox

DTYPES = [np.float32, np.float64]
# Around each vector width and each block of eight vectors.
SHORT = [1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129]
# Around the start of sampling, and the ends of the first chunks.
LONG = [4095, 4096, 4097, 32767, 32768, 32769, 65537]
every_function = pytest.mark.parametrize("function", FUNCTIONS)
every_dtype = pytest.mark.parametrize("dtype", DTYPES)


@every_function
@every_dtype
@pytest.mark.parametrize("kind", SETS)
def test_short_vectors_match_exact_arithmetic(rng, function, dtype, kind):
    for d in SHORT[:11] if "ball" in kind else SHORT:
        distribution = rng.choice(list(DISTRIBUTIONS))
        problem = random_subproblem(rng, function, kind, d, dtype, distribution)
        exact = problem.exact()
        problem.assert_exact(problem.solve(), exact)
        if problem.constraint is None:
            problem.assert_exact(problem.solve(method="sort"), exact)


@every_function
@every_dtype
@pytest.mark.parametrize("kind", SETS[:4])
def test_sampled_vectors_match_exact_arithmetic(rng, function, dtype, kind):
    problem = random_subproblem(rng, function, kind, 4099, dtype)
    problem.assert_exact(problem.solve())


@every_function
@every_dtype
@pytest.mark.parametrize("kind", SETS)
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_any_length_meets_the_optimality_conditions(function, dtype, kind, distribution):
    rng = np.random.default_rng(list(f"{function}{kind}{distribution}".encode()))
    for d in SHORT[11:] + LONG:
        problem = random_subproblem(rng, function, kind, d, dtype, distribution)
        x, info = problem.solve(return_info=True)
        problem.assert_optimal(x, info, 64 * problem.eps)
        assert problem.constraint is None or problem.constraint.contains(x)
        if kind == "none" and d in LONG[::3]:
            by_sorting = problem.solve(method="sort")
            assert np.abs(x - by_sorting).max() <= problem.tolerance(by_sorting, [])


@every_dtype
@pytest.mark.parametrize("bound", [np.inf, 0.65])
def test_long_sums_of_repeated_values_do_not_drift(dtype, bound):
    count = 2**20
    v = np.append(np.full(count, 0.7), 0.3).astype(dtype)
    # Without the box every coordinate is free; with it only the last, which takes all the error.
    large, small, cap = (Fraction(float(a)) for a in (v[0], v[-1], dtype(min(bound, 9))))
    tau = Fraction(1, 64)
    radius = float(count * min(large - tau, cap) + small - tau)
    x = prox.l1_ball(v, radius, constraint=None if bound == np.inf else Box(-bound, bound))
    size = 0.7 if bound == np.inf else radius
    assert abs(float(x[-1]) - (small - tau)) <= 32 * np.finfo(dtype).eps * size


@every_dtype
@pytest.mark.parametrize("d", [2, 1000, 70000])
def test_a_tiny_radius_is_shared_evenly_among_huge_ties(dtype, d):
    x = prox.l1_ball(np.full(d, 1e20, dtype), 1)
    np.testing.assert_allclose(x, 1 / d, rtol=32 * np.finfo(dtype).eps)


@every_function
@every_dtype
@pytest.mark.parametrize("kind", SETS[2:])
@pytest.mark.parametrize("d", [3, 50, 5000])
def test_the_answer_is_in_its_set_however_large_v_is(rng, function, dtype, kind, d):
    for size in [1e4, 1e9, 1e20, np.finfo(dtype).max / 8]:
        for distribution in ["normal", "tied"]:
            problem = random_subproblem(rng, function, kind, d, dtype, distribution)
            problem.v *= dtype(size)
            x = problem.solve()
            assert problem.constraint.contains(x)
            assert problem.constraint.contains(prox.project(problem.v, problem.constraint))
            if function == "l1_ball" and "ball" not in kind:
                assert L1Ball(problem.parameter, problem.center).contains(x)


def test_one_huge_coordinate_does_not_blur_the_others():
    v = np.float32([1.6e6, -1.5e7, -1.9e7, -3.9e10, 4.3e13])
    problem = Subproblem("l1_squared", v, 0.0015, None, (-1, 1.5), (5, [-0.8, -0.9, 0.9, 1.5, 0.5]))
    np.testing.assert_allclose(problem.solve(), problem.exact()[0], atol=1e-4)


@every_function
@pytest.mark.parametrize("kind", SETS[:4])
def test_integer_data_give_exact_zeros_when_the_threshold_is_a_magnitude(rng, function, kind):
    for d in [5, 40, 300, 9000]:
        center = None if kind == "none" else rng.integers(-2, 3, d).astype(float)
        c = 0 if center is None else center
        v = c + np.append(rng.integers(-9, 10, d - 1), 9.0)
        box = {"box": (-5, 5), "bounds": (c - 3, c + 2)}.get(kind)
        expected = np.clip(np.clip(c, v - 4, v + 4), *(box or (-np.inf, np.inf)))
        norm = np.abs(expected - c).sum()
        problem = Subproblem(function, v, norm if function == "l1_ball" else 4 / norm, center, box)
        x = problem.solve()
        # 4/norm is rounded, so in Case 1 the threshold only lies next to the magnitude.
        resting = np.abs(v - c) <= (4 if function == "l1_ball" else 3)
        np.testing.assert_array_equal(x[resting], expected[resting])
        np.testing.assert_allclose(x, expected, atol=1e-13)


@pytest.mark.parametrize("constraint", [None, Box(-9, 9), L1Ball(4, [0, 0, 1]) & Box(-9, 9)])
def test_an_unmoved_coordinate_keeps_the_bits_of_the_center(constraint):
    center = np.array([-0.0, 0.0, 0.1])
    x = prox.l1_squared([0.01, -0.01, 50], 1, center=center, constraint=constraint)
    assert x[:2].tobytes() == center[:2].tobytes()


@every_dtype
def test_projection_onto_a_box_is_clipping(rng, dtype):
    v = (rng.standard_normal(5000) * 10 ** rng.uniform(-30, 30, 5000)).astype(dtype)
    np.testing.assert_array_equal(prox.project(v, Box(-0.1, 7)), np.clip(v, dtype(-0.1), 7))
    np.testing.assert_array_equal(prox.project(v, None), v)


DEGENERATE = {
    "a slack ball": ([3, -1, 2], [0.5, 0, 0], None, (99, [1, 1, 1])),
    "equal centers": ([8, -6, 1], [1, 1, 1], (-4, 4), (2, [1, 1, 1])),
    "a center outside the box": ([8, -6, 1], [2, 0, 0], (-1, 1), (3, [0, 0, -2])),
    "a ball that touches the box": ([9, -9, 4], [1, 1, 1], (1, 3), (3, [0, 0, 0])),
    "balls that touch": ([9, -9, 4], [0, 0, 0], None, (1, [2, 1, -1])),
    "ties": ([5, 5, 5], [0, 0, 0], (-2, 2), (2, [1, 1, 1])),
    "a ball of radius zero": ([5, -4, 3], [0, 0, 0], (-2, 2), (0, [1, -1, 0.1])),
}


@every_function
@every_dtype
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_balls_work(function, dtype, name):
    v, *rest = DEGENERATE[name]
    problem = Subproblem(function, np.array(v, dtype), 3, *rest)
    x, info = problem.solve(return_info=True)
    problem.assert_exact(x)
    problem.assert_optimal(x, info, 64 * problem.eps)


def test_the_multipliers_reproduce_the_answer_when_rho_is_large():
    problem = Subproblem("l1_squared", np.array([48.3]), 1e6, ball=(84.1, [-84.1]))
    x, info = problem.solve(return_info=True)
    assert (x[0], info.tau + info.mu) == (0, pytest.approx(48.3, rel=1e-14))


def test_balls_whose_radii_add_up_to_an_overflow_can_still_miss_each_other():
    far = np.full(10, 1e308)
    with pytest.raises(InfeasibleError):
        prox.l1_ball(far, 1.7e308, constraint=L1Ball(1.7e308, far))


def test_the_multipliers_hold_when_v_dwarfs_the_ball_and_the_box(rng):
    for _ in range(1000):
        v = rng.uniform(-1, 1, 17) * 10 ** rng.uniform(-30, 30, 17)
        center, w = rng.uniform(-0.25, 0.25, (2, 17))
        problem = Subproblem("l1_squared", v, 3e-4, center, (-0.4, 1), (rng.uniform(0, 5), w))
        x, info = problem.solve(return_info=True)
        # The solver sees τ only through μ ± τ, and so only to the spacing of μ.
        noise = 64 * problem.eps * (1 + info.mu)
        assert info.tau == pytest.approx(3e-4 * np.abs(x - center).sum(), abs=noise)


def test_sets_that_touch_up_to_rounding_are_not_empty():
    lower = np.array([0.1, 0.2])
    assert lower.sum() > 0.3
    np.testing.assert_array_equal(prox.l1_ball([5, 5], 0.3, constraint=Box(lower, 9)), lower)
    np.testing.assert_array_equal(prox.project([5, 5], L1Ball(0.3) & Box(lower, 9)), lower)
    assert L1Ball(0.2, lower * 2).contains(
        prox.l1_ball([5, 5], 0.4, constraint=L1Ball(0.2, lower * 2))
    )
    with pytest.raises(InfeasibleError):
        prox.l1_ball([5, 5], 0.3 - 1e-12, constraint=Box(lower, 9))
