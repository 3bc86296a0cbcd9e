"""Cones: signs, orders and convex shapes, whose apex has no size for a slack to be relative to."""

import contextlib
import functools
import operator
import pickle

import numpy as np
import pytest
import scipy.optimize
from sparse_rows import rising

from disfom import Box, Polyhedron, SolverError, prox, residual


def by_moreau(v, A):
    """The projection onto Ax ≥ 0, which is v less its projection onto the polar cone."""
    x = v + A.T @ scipy.optimize.nnls(A.T, -v)[0]
    if (A @ x).min() < -1e-12 or abs(x @ (x - v)) > 1e-12:  # nnls fails on a few degenerate cones.
        return v + A.T @ scipy.optimize.lsq_linear(A.T, -v, (0, np.inf), "bvls", tol=1e-15).x
    return x


@pytest.mark.parametrize(
    ("v", "cone"),
    [
        ([1, 0, 0], Polyhedron([[-1, -2, 2], [-2, 1, -1]], lower=0) & Box(0)),
        ([2, 0], Polyhedron([[-1, 1], [0, -1]], lower=0) & Box([0, -1], 1)),
    ],
)
def test_an_apex_at_which_the_free_entries_of_v_vanish_is_exact(v, cone):
    assert not prox.project(v, cone).any()
    assert not prox.l1_squared(v, 1, constraint=cone).any()
    assert not prox.l1_ball(v, 1, constraint=cone).any()


@pytest.mark.parametrize("noise", [0, 1e-15, 1e-11, 1e-7])
@pytest.mark.parametrize(("m", "d"), [(2, 3), (3, 3), (4, 3), (3, 5)])
def test_small_integer_cones_meet_moreaus_identity(rng, m, d, noise):
    n = 1500
    A, signed = rng.integers(-2, 3, (n, m, d)).astype(float), rng.random((n, d)) < 0.8
    v = rng.integers(-2, 3, (n, d)) + noise * rng.standard_normal((n, d))
    x = prox.project(v, Polyhedron(A, 0) & Box(np.where(signed, 0, -np.inf)), axis=1)
    expected = [
        by_moreau(own, np.vstack([rows, np.diag(signs)]))
        for own, rows, signs in zip(v, A, signed, strict=True)
    ]
    np.testing.assert_allclose(x, expected, rtol=0, atol=1e-11)
    if noise == 0:
        np.testing.assert_array_equal(x == 0, np.abs(expected) < 1e-11)


def test_a_center_that_is_a_rounding_outside_the_apex_does_not_hold_the_answer(rng):
    n, d = 2000, 2
    A, center = rng.standard_normal((n, 4, d)), 1e-14 * rng.standard_normal((n, d))
    v = -(rng.random((n, 1, 4)) @ A)[:, 0]
    x = prox.l1_ball(v, 1e-12, center=center, constraint=Polyhedron(A, 0), axis=1)
    # v is inside the polar cone, so every move from the apex leads away from it.
    np.testing.assert_array_equal(x, 0)


@pytest.mark.parametrize(("d", "seed"), [(3000, 0), (5000, 1), (10_000, 2)])
def test_second_differences_give_the_convex_regression(d, seed):
    v = np.sin(6 * np.linspace(0, 1, d)) + 0.3 * np.random.default_rng(seed).standard_normal(d)
    x = prox.project(v, Polyhedron(rising(d - 1) @ rising(d), 0))
    # The answer is the linear spline that fits best on its own knots, and no hinge improves it.
    knots = np.r_[0, np.flatnonzero(np.diff(x, 2) > 1e-11) + 1, d - 1]
    hats = np.array([np.interp(np.arange(d), knots, unit) for unit in np.eye(knots.size)]).T
    spline = hats @ np.linalg.lstsq(hats, v, rcond=None)[0]
    np.testing.assert_allclose(x, spline, rtol=0, atol=1e-7)
    assert np.diff(spline, 2).min() >= -1e-14
    assert np.cumsum(np.cumsum(spline - v)).min() >= -1e-6


@pytest.mark.parametrize("lower", [0, -1])
def test_far_more_rows_than_columns_take_few_steps(rng, lower):
    A, v = rng.standard_normal((10_000, 20)), rng.standard_normal(20)
    x, info = prox.l1(v, 0, constraint=Polyhedron(A, lower), return_info=True)
    np.testing.assert_allclose(x, v + A.T @ info.y, rtol=0, atol=1e-12)
    assert (A @ x >= lower - 1e-12).all()
    assert info.y.min() >= 0
    assert info.y @ (A @ x - lower) <= 1e-12
    assert info.iterations <= 40


def test_the_residual_of_a_constant_that_must_rise_is_the_steepest_mean(rng):
    """The tangent cone is the rising vectors, and its unit ℓ1 ball has the steps for vertices."""
    d = 20_000
    for gradient in rng.standard_normal((2, d)):
        counts = np.arange(1, d + 1)
        means = np.append(np.cumsum(gradient) / counts, -np.cumsum(gradient[::-1]) / counts)
        found = residual(np.ones(d), gradient, Polyhedron(rising(d), 0))
        assert found == pytest.approx(means.max(), rel=1e-9)


@pytest.mark.parametrize("join", [operator.and_, lambda first, second: second & first])
def test_rows_that_are_joined_one_at_a_time_are_stacked_once(rng, monkeypatch, join):
    A, v = rng.standard_normal((300, 6)), rng.standard_normal(6)
    stacked, merge = [], Polyhedron._merged_with
    monkeypatch.setattr(
        Polyhedron, "_merged_with", lambda a, b: stacked.append(len(b)) or merge(a, b)
    )
    region = functools.reduce(join, [Polyhedron(row, -1) for row in A], Box(-1, 1))
    x, info = prox.l1(v, 0.1, constraint=region, return_info=True)
    assert sum(stacked) < 2 * len(A)
    whole = Polyhedron(A if join is operator.and_ else A[::-1], -1) & Box(-1, 1)
    expected, own = prox.l1(v, 0.1, constraint=whole, return_info=True)
    np.testing.assert_array_equal(x, expected)
    np.testing.assert_array_equal(info.y, own.y)
    # A set that has been used can be extended, and is not changed by that.
    assert not (region & Polyhedron(np.eye(6)[0], x[0] + 0.01)).contains(x)
    assert pickle.loads(pickle.dumps(region)).contains(x)
    with pytest.raises(ValueError, match="as many columns"):
        region & Polyhedron(np.ones(7), 0)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("gap", [1e-5, 1e-6, 1e-8])
def test_a_convex_fit_through_nearly_tied_points_is_right_or_refused(gap, seed):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.lognormal(6.8, 0.45, 235))
    t[[2, 95, 140, 141]] = t[[1, 94, 139, 139]] + gap * np.array([1, 1, 1, 2])
    y = -10 * t**0.6 * rng.lognormal(0, 0.15, t.size)
    A = np.diff(np.diff(np.eye(t.size), axis=0) / np.diff(t)[:, None], axis=0)
    hinges = np.c_[np.maximum(t[:, None] - t[1:-1], 0), t, -t, t**0, -(t**0)]
    expected = hinges @ scipy.optimize.nnls(hinges, y, maxiter=10**5)[0]
    # A row holds to its rounding, which is far less than the 10⁵ eps by which it may be widened. A
    # close pair of points magnifies either along the curve.
    error = np.abs(y).max() * min(1024 * np.finfo(float).eps * np.ptp(t) / gap, 1e-3)
    with contextlib.suppress(SolverError):
        x = prox.project(y, Polyhedron(A, 0))
        np.testing.assert_allclose(x, expected, rtol=0, atol=error)
