"""A diagonal metric, against rational arithmetic, a conic solver and the Euclidean call."""

import math
from fractions import Fraction

import numpy as np
import pytest
from conic import conic_on
from hypothesis import given
from hypothesis import strategies as st
from rational import FAR, assert_near, clip, exact, root, soft
from regions import NAMES, OPERATORS, call, regions

from disfom import Box, L1Ball, L2Ball, Partition, Polyhedron, Simplex, prox

every_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])
# One length for each way to search: all pairs, in a lane, across the lanes, whole, and by a sample.
LENGTHS = [1, 5, 40, 130, 1100, 2100]
PARAMETERS = {"project": None, "l1": 0.1, "l1_squared": 0.3, "l1_ball": 1.3}


def wide_metric(rng, d, dtype):
    """Twelve orders of magnitude. Powers of two keep the fractions short, and the answer unmoved
    by the rounding that the promise allows to a metric."""
    return np.ldexp(1.0, rng.integers(-27, 14, d)).astype(dtype)


def draws(rng, dtype, lengths=LENGTHS):
    for d in lengths:
        v, metric = rng.standard_normal(d).astype(dtype), wide_metric(rng, d, dtype)
        yield v, exact(v), metric, exact(metric)


@every_dtype
@pytest.mark.parametrize("squared", [False, True])
def test_a_weighted_norm_about_a_center_in_a_box(rng, squared, dtype):
    for v, u, metric, m in draws(rng, dtype):
        weights, center = rng.integers(0, 5, v.size) / 2, rng.integers(-4, 5, v.size) / 8
        w, c, p = exact(weights), exact(center), Fraction(rng.choice([1e-4, 0.1]) * v.size)

        def point(t, u=u, c=c, rate=w / m):
            return clip(soft(u, c, t * rate), -1, 1)

        def excess(t, w=w, c=c, p=p, point=point):
            return w @ abs(point(t) - c) - (t / p if squared else p)

        on = w > 0
        knots = [abs(u - end)[on] * m[on] / w[on] for end in (c, clip(u, -1, 1))]
        expected = point(root(excess, [Fraction(0), FAR, *np.concatenate(knots)]))
        x = (prox.l1_squared if squared else prox.l1_ball)(
            v, float(p), center=center, weights=weights, metric=metric, constraint=Box(-1, 1)
        )
        assert_near(x, expected, max(abs(u).max(), 1, 0 if squared else p))
        assert np.array_equal(x[expected == c], center[expected == c])


@every_dtype
def test_a_ball_and_the_soft_threshold(rng, dtype):
    for v, u, metric, m in draws(rng, dtype):
        t = root(lambda t, u=u, m=m: abs(soft(u, 0, t / m)).sum() - 1, [Fraction(0), *abs(u) * m])
        x = prox.l1_ball(v, 1, metric=metric)
        assert_near(x, soft(u, 0, t / m), abs(soft(u, 0, t / m)).max())
        assert np.array_equal(prox.project(v, L1Ball(1), metric=metric), x)
        assert_near(prox.l1(v, 1 / 64, metric=metric), soft(u, 0, 1 / m / 64), abs(u).max())


@every_dtype
@pytest.mark.parametrize("share", [2.0**-12, 0.25, 0.75])
@pytest.mark.parametrize("cap", [1, None])
def test_a_simplex(rng, cap, share, dtype):
    for v, u, metric, m in draws(rng, dtype):
        total, top = Fraction(share) * v.size, cap or FAR
        knots = [*u * m, *(u - top) * m]
        t = root(lambda t, u=u, m=m, s=total, top=top: clip(u - t / m, 0, top).sum() - s, knots)
        expected = clip(u - t / m, 0, top)
        region = Simplex(float(total)) & Box(0, cap) if cap else Simplex(float(total))
        x = prox.project(v, region, metric=metric)
        assert_near(x, expected, max(total, abs(u).max()) if cap else expected.max())
        assert not x[expected == 0].any()


@every_dtype
def test_one_row(rng, dtype):
    for v, u, metric, m in draws(rng, dtype, LENGTHS[:-2]):
        normal = rng.choice([-2, -1, 1, 4], v.size)
        a = exact(normal)
        t = root(
            lambda t, u=u, a=a, m=m: a @ clip(u - t * a / m, 0, 1) - a.sum() / 4,
            [*u * m / a, *(u - 1) * m / a],
        )
        row = Polyhedron(normal, normal.sum() / 4, normal.sum() / 4)
        x = prox.project(v, row & Box(0, 1), metric=metric)
        assert_near(x, clip(u - t * a / m, 0, 1), max(v.size, abs(u).max()))


@every_dtype
@pytest.mark.parametrize("half", [Fraction(1, 64), Fraction(5, 8)])
def test_a_turnover_limit_keeps_the_bits_of_what_is_not_traded(rng, half, dtype):
    for v, u, metric, m in draws(rng, dtype, [16, 128, 2048]):
        c = Fraction(1, v.size)

        def bought(t, u=u, m=m, c=c):
            return np.maximum(u - c - t / m, 0)

        def sold(t, u=u, m=m, c=c):
            return clip(c - u - t / m, 0, c)

        a = root(lambda t, f=bought: f(t).sum() - half, [-FAR, *(u - c) * m])
        b = root(lambda t, f=sold: f(t).sum() - half, [*(c - u) * m, *-u * m])
        assert a + b > 0
        expected = c + bought(a) - sold(b)
        x = prox.l1_ball(v, float(2 * half), center=float(c), metric=metric, constraint=Simplex())
        assert_near(x, expected, max(abs(u).max(), 1))
        assert np.all(x[expected == c] == float(c))


@every_dtype
def test_a_large_penalty_in_a_ball_does_not_round_away_the_light_coordinates(dtype):
    v, metric = np.array([0.25, 0.5, 3], dtype), np.array([2.0**-27, 2.0**-26, 2.0**13])
    # With k = mu − tau = −2⁻²⁹, the first two are v − k/m, and the third is v − (k + 2 tau)/m.
    expected = np.array([0.5, 0.625, 3 - (2000 - 2.0**-29) / 2**13])
    x = prox.l1(v, 1000, center=1, metric=metric, constraint=L1Ball(expected.sum()))
    assert_near(x, exact(expected), 3)


def test_a_projection_onto_a_simplex_and_a_ball_is_exact_for_the_light_coordinates():
    """The first buys all that the ball allows. Of the sale of 1/8, the fourth gives 0.03."""
    region = Simplex() & Box(0, 0.5) & L1Ball(0.25, 0.25)
    x = prox.project([0.56, 0.17, 0.42, 0.22], region, metric=[1e8, 1e-9, 1e-9, 1e4])
    np.testing.assert_allclose(x, [0.375, 0.155, 0.25, 0.22], rtol=1e-13)


@pytest.mark.parametrize("stiff", np.geomspace(1e40, 1e50, 11))
def test_a_trade_goes_on_past_a_coordinate_that_is_pinned_to_v(stiff):
    """The second and fourth stay at v. The first makes up the total, far below its center."""
    v, center = [-64.6, 169.1, -205.2, 83.6], [191.9, -96.9, -17.1, 119.7]
    metric = [76.59, 1e20, 31.05, stiff]
    x = prox.l1_squared(v, 76, center=center, metric=metric, constraint=Simplex(372.4))
    np.testing.assert_allclose(x, [119.7, 169.1, 0, 83.6], rtol=1e-13)


@every_dtype
@pytest.mark.parametrize("box", [Box(), Box(-0.5, 0.25)])
def test_a_euclidean_ball_shrinks_each_coordinate_by_its_own_factor(rng, box, dtype):
    """Each coordinate lies between its answers for two radii that differ by rounding."""
    rounding = 32 * float(np.finfo(dtype).eps)
    for v, _, metric, _ in draws(rng, dtype):
        center = (rng.standard_normal(v.size) / 64).astype(dtype)
        m, b = metric.astype(float), center.astype(float)

        def point(nu, v=v, m=m, b=b):
            return np.clip(b + m / (m + nu) * (v - b), box.lower, box.upper)

        def answer_for(radius, b=b, point=point):
            lo, hi = 1e-40, 1e40
            for _ in range(70):
                nu = math.sqrt(lo * hi)
                lo, hi = (nu, hi) if math.dist(point(nu), b) > radius else (lo, nu)
            return point(hi)

        radius = math.dist(point(0), b) * rng.choice([0.01, 0.9])
        region = L2Ball(radius, center) & box
        ends = np.sort([answer_for(radius * (1 + side * rounding)) for side in (-1, 1)], axis=0)
        x, info = prox.l1(v, 0, metric=metric, constraint=region, return_info=True)
        assert_near(x, exact(point(info.nu)), abs(v).max())
        for answer in (x, prox.project(v, region, metric=metric)):
            assert_near(answer, exact(np.clip(answer, *ends)), abs(v).max())
            assert region.contains(answer)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("operator", OPERATORS)
def test_every_operator_on_every_set_agrees_with_a_conic_solver(rng, operator, name):
    d = 9
    region, v, metric = regions(d)[name], rng.standard_normal(d), 10 ** rng.uniform(-1, 1, d)
    center = None if operator == "project" else np.full(d, 1 / d)
    for weights in [None] + [rng.uniform(0.5, 1.5, d)] * (operator != "project"):
        given = (operator, v, PARAMETERS[operator], region, center, weights)
        x = call(prox, *given, metric=metric)
        np.testing.assert_allclose(x, conic_on(*given, metric), atol=2e-5)


@given(
    st.sampled_from(NAMES),
    st.sampled_from(OPERATORS),
    st.sampled_from([4, 9, 70]),
    st.floats(-6, 6),
    st.integers(0, 2**32),
)
def test_a_constant_metric_divides_the_penalty(name, operator, d, exponent, seed):
    v, m = np.random.default_rng(seed).standard_normal(d), 10**exponent
    region, parameter, center = regions(d)[name], PARAMETERS[operator], np.full(d, 1 / d)
    scaled = parameter * m if operator in ("l1", "l1_squared") else parameter
    expected = call(prox, operator, v, parameter, region, center)
    for metric in (m, np.full(d, m)):
        x = call(prox, operator, v, scaled, region, center, metric=metric)
        np.testing.assert_allclose(x, expected, atol=1e-9)


@every_dtype
@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("region", [None, Simplex(), L1Ball(2), L2Ball(1) & Box(0, 0.5)], ids=repr)
def test_a_vector_has_the_same_bits_in_a_batch_in_a_segment_and_in_place(
    rng, region, operator, dtype
):
    offsets = np.cumsum([0, 3, 0, 7, 7, 20, 70, 1100])
    v = rng.standard_normal((2, offsets[-1])).astype(dtype)
    metric = wide_metric(rng, offsets[-1], dtype)

    def solve(v, **keywords):
        return call(prox, operator, v, PARAMETERS[operator], region, **keywords)

    together = solve(v, metric=metric, axis=1, segments=Partition(offsets=offsets))
    for part in map(slice, offsets[:-1], offsets[1:]):
        if part.stop > part.start:
            own, m = v[:, part], metric[part]
            assert np.array_equal(solve(own.T, metric=m[:, None], axis=0).T, together[:, part])
            for overwritten in range(2):
                data = own[0].copy(), m.copy()
                x = solve(data[0], metric=data[1], out=data[overwritten])
                assert np.array_equal(x, together[0, part])


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("name", ["none", "ball", "simplex", "row and box", "l2 ball"])
def test_a_metric_beyond_the_range_of_floats_is_solved_in_doubles(rng, name, operator):
    v, metric = np.float32(rng.standard_normal(9)), np.float32(10 ** rng.uniform(-30, 30, 9))
    given = (PARAMETERS[operator], regions(9)[name])
    expected = call(prox, operator, v.astype(float), *given, metric=metric)
    assert_near(call(prox, operator, v, *given, metric=metric, out=v), exact(expected), 4)


@pytest.mark.parametrize("bad", [0.0, -1.0, np.nan, np.inf])
@pytest.mark.parametrize("name", NAMES)
def test_a_bad_entry_is_named_and_nothing_is_lost(rng, name, bad):
    for d, operator in [(d, operator) for d in (4, 2500) for operator in OPERATORS]:
        v, metric = rng.standard_normal(d), np.ones(d)
        kept, metric[-1] = v.copy(), bad
        with pytest.raises(ValueError, match=f"metric must be finite.* {bad}.* coordinate {d - 1}"):
            call(prox, operator, v, PARAMETERS[operator], regions(d)[name], metric=metric, out=v)
        assert np.array_equal(v, kept)


def test_what_cannot_take_a_metric_says_so():
    v = np.arange(4.0)
    with pytest.raises(ValueError, match=r"metric.*vector 1 of"):
        prox.l1_ball([v, v], 1, metric=[[1], [0]], axis=1)
    with pytest.raises(ValueError, match=r"metric.*shape"):
        prox.l1_ball(v, 1, metric=[1, 2])
    with pytest.raises(ValueError, match=r"metric.*dtype"):
        prox.l1_ball(np.float32(v), 1, metric=1e-60)
    with pytest.raises(TypeError, match="metric"):
        prox.l1_ball(v, 1, metric=1j)
    for method in ("sort", "bisect", "admm"):
        with pytest.raises(ValueError, match=f"{method}.*metric"):
            prox.l1_ball(v, 1, metric=2, method=method)
    for point, keywords in [(v * 1j, {}), (v, {"groups": [0, 0, 1, 1]}), (v, {"group_axis": 0})]:
        with pytest.raises(ValueError, match=r"metric.*complex values or groups"):
            prox.l1_ball(point, 1, metric=2, **keywords)
