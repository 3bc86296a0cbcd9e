"""The projection onto a face, which the derivatives are built on."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse
from sparse_rows import crossing_columns, facility_location, grid_incidence, rising

from disfom._solvers.polyhedral.face import onto_face


def by_pseudoinverse(A, rates, binds, point, targets):
    sizes = np.abs(A * (rates > 0)).max(axis=1) * binds
    scales = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    inverse = np.linalg.pinv(scales[:, None] * A * np.sqrt(rates), 1e-10)
    multipliers = scales * (inverse.T @ (inverse @ (scales * (A @ point - targets))))
    return point - rates * (A.T @ multipliers), multipliers


def assert_like_pseudoinverse(rng, A, n, share_free, share_binding):
    m, d = A.shape[-2:]
    rates = rng.uniform(0.5, 2, (n, d)) * (rng.random((n, d)) < share_free)
    binds = rng.random((n, m)) < share_binding
    points, targets = rng.standard_normal((n, 2, d)), rng.standard_normal((n, 2, m))
    points[:, 0] *= rates > 0
    targets[:, 0] = 0
    found = onto_face(A, rates, binds, points, targets)
    dense = np.broadcast_to(A.toarray() if scipy.sparse.issparse(A) else A, (n, m, d))
    for i, k in np.ndindex(n, 2):
        expected = by_pseudoinverse(dense[i], rates[i], binds[i], points[i, k], targets[i, k])
        for ours, theirs in zip(found, expected, strict=True):
            np.testing.assert_allclose(ours[i, k], theirs, atol=1e-8 * (1 + np.abs(theirs).max()))


@pytest.mark.parametrize(("m", "d"), [(5, 10), (12, 4), (1, 1), (300, 6)])
def test_small_faces_with_repeated_rows_and_contradictory_targets(rng, m, d):
    A = rng.standard_normal((30, m, d)) * 10 ** rng.uniform(-2, 2, (30, m, 1))
    A[::2, -1] = -3 * A[::2, 0]
    assert_like_pseudoinverse(rng, A, 30, 0.7, 0.7)


@pytest.mark.parametrize(("share_free", "share_binding"), [(1, 1), (0.6, 1), (0.8, 0.5)])
def test_sparse_faces_in_either_order_of_elimination(rng, share_free, share_binding):
    for A in [grid_incidence(9), facility_location(12)[0], crossing_columns(14), rising(100)]:
        assert_like_pseudoinverse(rng, A, 2, share_free, share_binding)


def test_a_long_chain_gives_its_mean(rng):
    d = 100_000
    point, targets = rng.standard_normal((1, 1, d)), np.zeros((1, 1, d - 1))
    y, multipliers = onto_face(rising(d), np.ones((1, d)), targets[0] == 0, point, targets)
    np.testing.assert_allclose(y, point.mean(), rtol=0, atol=1e-9)
    np.testing.assert_allclose(multipliers.ravel(), np.cumsum(y - point)[:-1], rtol=0, atol=1e-6)


def test_rates_that_span_twelve_orders_give_the_weighted_mean(rng):
    for d in [5, 50, 500]:
        rates, point = 10 ** rng.uniform(-6, 6, d), rng.standard_normal(d)
        A = scipy.sparse.vstack([rising(d), rising(d)[:2]], "csr")
        y, _ = onto_face(
            A, rates[None], np.ones((1, d + 1)), point[None, None], np.zeros((1, 1, d + 1))
        )
        masses = [1 / Fraction(rate) for rate in rates]
        mean = sum(m * Fraction(p) for m, p in zip(masses, point, strict=True)) / sum(masses)
        np.testing.assert_allclose(y, float(mean), rtol=0, atol=1e-10)


def test_a_point_that_is_not_finite_spoils_no_other_vector(rng):
    A, points = np.ones((2, 4)), rng.standard_normal((3, 1, 4))
    points[1, 0, 2] = np.nan
    y, _ = onto_face(A, np.ones((3, 4)), np.ones((3, 2)), points, np.zeros((3, 1, 2)))
    np.testing.assert_allclose(y, points - points.mean(axis=2, keepdims=True), atol=1e-14)
