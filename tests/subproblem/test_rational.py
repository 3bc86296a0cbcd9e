"""The simplex, weights, one row and the plain operators, against rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from oracle import DISTRIBUTIONS
from rational import FAR, assert_near, clip, exact, root, soft

from disfom import Box, InfeasibleError, L1Ball, Polyhedron, Simplex, prox

pytestmark = pytest.mark.parametrize("dtype", [np.float32, np.float64])
every_distribution = pytest.mark.parametrize("distribution", DISTRIBUTIONS)
LENGTHS = [1, 3, 8, 17, 130, 1100, 2100]


def draws(rng, distribution, dtype, lengths=LENGTHS):
    for d in lengths:
        v = DISTRIBUTIONS[distribution](rng, d).astype(dtype)
        yield v, exact(v), float(rng.choice([1e-6, 1, 0.3 * d]))


@every_distribution
def test_the_simplex_is_exact_to_the_size_of_the_answer(rng, distribution, dtype):
    for v, u, total in draws(rng, distribution, dtype):
        t = root(lambda t, u=u, s=Fraction(total): np.maximum(u - t, 0).sum() - s, [-FAR, *u])
        expected = np.maximum(u - t, 0)
        assert_near(prox.project(v, Simplex(total)), expected, expected.max())


@every_distribution
def test_one_row_on_a_box(rng, distribution, dtype):
    for v, u, _ in draws(rng, distribution, dtype, LENGTHS[1:-2]):
        normal = rng.integers(1, 4, v.size) * rng.choice([-1, 1], v.size)
        for a, region in [
            (np.ones(v.size, int), Simplex(v.size / 4)),
            (normal, Polyhedron(normal, normal.sum() / 4, normal.sum() / 4)),
        ]:
            a = exact(a)
            t = root(
                lambda t, u=u, a=a: a @ clip(u - t * a, 0, 1) - a.sum() / 4, [*u / a, *(u - 1) / a]
            )
            expected = clip(u - t * a, 0, 1)
            free = (expected > 0) & (expected < 1)
            assert_near(
                prox.project(v, region & Box(0, 1)), expected, max(v.size, *abs(u[free]), 1)
            )


@every_distribution
@pytest.mark.parametrize("squared", [False, True])
def test_weights(rng, distribution, squared, dtype):
    for v, u, parameter in draws(rng, distribution, dtype, [*LENGTHS[:-2], LENGTHS[-1]]):
        weights = (rng.integers(0, 9, v.size) / 4).astype(dtype)
        w, p = exact(weights), Fraction(parameter)

        def excess(t, u=u, w=w, p=p):
            return w @ abs(soft(u, 0, t * w)) - (t / p if squared else p)

        expected = soft(u, 0, w * root(excess, [Fraction(0), FAR, *abs(u[w > 0]) / w[w > 0]]))
        x = (prox.l1_squared if squared else prox.l1_ball)(v, parameter, weights=weights)
        assert_near(x, expected, abs(u).max())
        np.testing.assert_array_equal(x[weights == 0], v[weights == 0])
        if not squared:
            np.testing.assert_array_equal(prox.project(v, L1Ball(parameter, weights=weights)), x)
            assert L1Ball(parameter, weights=weights).contains(x)


@every_distribution
def test_the_soft_threshold_and_the_largest_magnitude(rng, distribution, dtype):
    for v, u, penalty in draws(rng, distribution, dtype, LENGTHS[:-1]):
        p, center = Fraction(penalty), rng.standard_normal(v.size).astype(dtype)
        assert_near(prox.l1(v, penalty), soft(u, 0, p), abs(soft(u, 0, p)).max())
        x = prox.l1(v, penalty, center=center, constraint=Box(-1, 1))
        assert_near(x, clip(soft(u, exact(center), p), -1, 1), max(abs(u).max(), 1))
        t = root(lambda t, u=u, p=p: np.maximum(abs(u) - t, 0).sum() - p, [Fraction(0), *abs(u)])
        assert_near(prox.linf(v, penalty), clip(u, -t, t), max(abs(u).max(), p))


@every_distribution
def test_a_turnover_limit_that_binds(rng, distribution, dtype):
    """Half of the limit is bought and half is sold, each by a threshold of its own."""
    for v, u, _ in draws(rng, distribution, dtype, [8, 128, 2048]):
        c, half = Fraction(1, v.size), Fraction(1, 64)
        up = root(lambda t, u=u, h=half: np.maximum(u - t, 0).sum() - h, [-FAR, *u])
        down = root(lambda t, u=u, c=c, h=half: h - clip(t - u, 0, c).sum(), [*u, *u + c])
        if down <= up:
            expected = c + np.maximum(u - up, 0) - clip(down - u, 0, c)
            x = prox.l1_ball(v, 1 / 32, center=1 / v.size, constraint=Simplex())
            assert_near(x, expected, 1)


@pytest.mark.parametrize("d", [4, 50, 5000])
@pytest.mark.parametrize("mask", [-np.inf, -1e30])
def test_a_mask_spoils_nothing(dtype, d, mask):
    v = np.full(d, mask, dtype)
    v[-3:] = [1, 0.5, 0]
    assert prox.project(v, Simplex())[-4:].tolist() == [0, 0.75, 0.25, 0]
    x = prox.project(v, Simplex(1 + d / 64) & Box(1 / 64, 1 / 2 + 1 / 64))
    assert (x[-4:] - 1 / 64).tolist() == [0, 0.5, 0.5, 0]


def test_masks_that_leave_too_little_name_the_vector(dtype):
    v = np.array([[1, 2], [3, -np.inf], [-np.inf] * 2], dtype)
    with pytest.raises(InfeasibleError, match="vector 2 "):
        prox.project(v, Simplex(), axis=1)
    with pytest.raises(InfeasibleError, match="vector 1 "):
        prox.project(v, Simplex() & Box(0, 0.75), axis=1)
    assert prox.project(v, Simplex([1, 2, 0]), axis=1).tolist() == [[0, 1], [2, 0], [0, 0]]
    assert prox.project(dtype([1e20, 1e20]), Simplex()).tolist() == [0.5, 0.5]
