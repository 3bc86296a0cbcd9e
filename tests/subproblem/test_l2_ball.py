"""The Euclidean ball. test_regions.py has it under each operator, beside a conic solver."""

import numpy as np
import pytest
from regions import OPERATORS, call, solve_and_verify

import disfom
from disfom import Box, InfeasibleError, L1Ball, L2Ball, Polyhedron, Simplex, prox

DTYPES = [np.float32, np.float64]
OTHERS = {
    "alone": lambda unit: None,
    "box": lambda unit: Box(-0.2 * unit, 0.5 * unit),
    "simplex": lambda unit: Simplex(unit),
    "ball": lambda unit: L1Ball(1.5 * unit, weights=1.25),
    "rows": lambda unit: Polyhedron([[1, 2, 3, 0, 0, 1], [1, 0, 0, -1, 1, 0]], 0, 1.5 * unit),
}


def by_bisection(v, radius, center, lower, upper):
    """clip(center + s(v − center)) on the sphere, in extended precision."""
    v, center = v.astype(np.longdouble), center.astype(np.longdouble)
    lo, hi = np.longdouble(0), np.longdouble(1)
    for _ in range(90):
        s = (lo + hi) / 2
        x = np.clip(center + s * (v - center), lower, upper)
        lo, hi = (s, hi) if np.square(x - center).sum() <= np.longdouble(radius) ** 2 else (lo, s)
    return x


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("d", [1, 3, 17, 1000, 70_001])
@pytest.mark.parametrize("boxed", [False, True])
def test_the_projection_is_exact(rng, dtype, d, boxed):
    for share in (1e-3, 0.3, 0.9, 2):
        v, center = (3 * rng.standard_normal((2, d)) * [[1], [0.1]]).astype(dtype)
        ends = np.sort(rng.standard_normal((2, d)), 0) if boxed else [[-np.inf], [np.inf]]
        lower, upper = np.asarray(ends, dtype)
        least, most = (np.linalg.norm(np.clip(a, lower, upper) - center) for a in (center, v))
        radius = 1.01 * float(least + share * (most - least))
        region = L2Ball(radius, center) & (Box(lower, upper) if boxed else None)
        x, tol = prox.project(v, region, workers=2), 32 * np.finfo(dtype).eps
        assert x.dtype == dtype
        assert region.contains(x)
        assert x.tobytes() == prox.project(v, region).tobytes()
        # It is the true answer for a radius within that share. Each coordinate is monotone in that.
        near = [by_bisection(v, radius * k, center, lower, upper) for k in (1 - tol, 1 + tol)]
        error = np.maximum(np.minimum(*near) - x, x - np.maximum(*near))
        assert error.max() <= tol * np.abs(v).max()


@pytest.mark.parametrize("exponent", [664, -664])
@pytest.mark.parametrize("others", OTHERS)
@pytest.mark.parametrize("operator", OPERATORS)
def test_data_near_1e200_and_its_inverse_give_the_scaled_answer(rng, exponent, others, operator):
    v, center, unit = 2 * rng.standard_normal(6), rng.uniform(0.1, 0.2, 6), 2.0**exponent
    parameter = {"l1": 0.1, "l1_squared": 0.05, "l1_ball": 1.3}.get(operator, 0)
    wanted = solve_and_verify(operator, v, parameter, L2Ball(0.4, center) & OTHERS[others](1))
    assert np.linalg.norm(wanted - center) == pytest.approx(0.4, rel=1e-13)
    region = L2Ball(0.4 * unit, center * unit) & OTHERS[others](unit)
    x = call(prox, operator, v * unit, parameter * (1 if "squared" in operator else unit), region)
    np.testing.assert_allclose(x / unit, wanted, atol=1e-12)
    assert region.contains(x)
    assert not region.contains(x * 1.001 - center * unit / 1000)


@pytest.mark.parametrize(("far", "radius"), [(1e200, 1), (1, 1e-200), (1e150, 1e-150)])
def test_a_point_that_dwarfs_the_ball_keeps_its_direction(far, radius):
    v, ball = np.array([3, -4, 0.0]) * far, L2Ball(5 * radius)
    for x in (prox.project(v, ball), prox.l1(v, 0, constraint=ball)):
        np.testing.assert_allclose(x / radius, [3, -4, 0], rtol=1e-14)
    boxed = ball & Box(-3 * radius)
    for x in (prox.project(v, boxed), prox.l1_squared(v, 0, constraint=boxed)):
        np.testing.assert_allclose(x / radius, [4, -3, 0], rtol=1e-14)
    shrunk = prox.l1(np.array([4, -5, 0.5]) * far, far, constraint=ball)
    np.testing.assert_allclose(shrunk / radius, [3, -4, 0], rtol=1e-14)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("others", OTHERS)
@pytest.mark.parametrize("operator", OPERATORS)
def test_each_vector_has_its_own_ball_and_the_bits_that_it_has_alone(rng, dtype, others, operator):
    v, centers = 2 * rng.standard_normal((6, 7), dtype), rng.uniform(0.1, 0.2, (6, 7))
    radii, rest = np.array([0.3, 0.4, 0.5, 0.6, 1, 99, np.inf]), OTHERS[others](1)
    region = L2Ball(radii, centers) & rest
    x = call(prox, operator, v, 1.1, region, axis=0)
    assert region.contains(x, axis=0).all()
    for i, radius in enumerate(radii):
        alone = call(prox, operator, v[:, i], 1.1, L2Ball(radius, centers[:, i]) & rest)
        assert x[:, i].tobytes() == alone.tobytes()
    assert call(prox, operator, v, 1.1, region, axis=0, out=v).tobytes() == x.tobytes()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "rest", [Box(1), Simplex(2), Polyhedron([1, 1], 2), L1Ball(2, 2)], ids=repr
)
def test_a_ball_that_touches_gives_that_point_and_one_that_misses_is_empty(dtype, rest):
    v = np.array([[3, -1], [3, -1]], dtype)
    for operator in OPERATORS:
        x = call(prox, operator, v, 9, L2Ball(2**0.5) & rest, axis=1)
        np.testing.assert_allclose(x, 1, atol=1e-7)
        with pytest.raises(InfeasibleError, match=r"in vector 1 of the batch.*L2Ball"):
            call(prox, operator, v, 9, L2Ball([2, 1.414]) & rest, axis=1)
    with pytest.raises(InfeasibleError, match="L2Ball"):
        prox.l1_ball(v[0], 1, center=3, constraint=L2Ball(1))


@pytest.mark.parametrize("operator", OPERATORS)
def test_what_does_not_move_keeps_its_bits(operator):
    v, center = np.array([0.1, -0.0, 7]), np.array([0.1, -0.0, 0.3])
    assert call(prox, operator, v, 1, L2Ball(0, center), center).tobytes() == center.tobytes()
    x = call(prox, operator, v, 1, L2Ball(0.5, center), center)
    assert x[:2].tobytes() == center[:2].tobytes()
    free = call(prox, operator, v, 1, None, center)
    assert call(prox, operator, v, 1, L2Ball(9, center), center).tolist() == free.tolist()


def test_the_penalty_alone_can_pull_the_answer_to_the_sphere():
    x, info = prox.l1([1.0, 1], 5, center=[9, 1], constraint=L2Ball(2, 1), return_info=True)
    np.testing.assert_allclose([*x, info.tau, info.nu], [3, 1, 5, 1.5], rtol=1e-14)


def test_the_residual_sees_the_sphere():
    ball, x = L2Ball(5), [3.0, 4]
    assert disfom.residual(x, [-3, -4], ball) == 0
    assert disfom.residual(x, [3, 4], ball) == 4
    assert disfom.residual(x, [-7, 0], ball) == pytest.approx(4)
    assert disfom.residual([1, 1], [-3, -4], ball) == 4
    assert disfom.residual(x, [-3, -9], ball & Box(upper=4)) == 0
    assert disfom.residual(x, [1, -9], L2Ball(0, x)) == 0


def test_bad_input_is_named():
    for build, match in (
        (lambda: L2Ball(-1), "^radius must be at least 0"),
        (lambda: L2Ball(1, [np.inf]), "^center must be finite"),
        (lambda: prox.project([1, np.nan], L2Ball(1)), "^v must be finite"),
        (lambda: prox.project([1, -np.inf], L2Ball(1) & Simplex()), "^v must be finite"),
        (lambda: prox.project([1, 2], L2Ball(1, [1, 2, 3])), "^constraint's center has shape"),
        (lambda: prox.l1_ball([1], 1, constraint=L2Ball(1), method="admm"), "^method.*L2Ball"),
    ):
        with pytest.raises(ValueError, match=match):
            build()
    with pytest.raises(TypeError, match="only one L2Ball"):
        L2Ball(1) & L2Ball(2)
    assert prox.project(np.empty((3, 0)), L2Ball(1), axis=1).shape == (3, 0)
