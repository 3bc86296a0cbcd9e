"""Every operator on every kind of set, by optimality conditions and against a conic solver."""

import pickle

import numpy as np
import pytest
from conic import conic_on
from oracle import DISTRIBUTIONS
from regions import NAMES, OPERATORS, call, members, regions, solve_and_verify

import disfom
from disfom import Box, InfeasibleError, L1Ball, Polyhedron, Simplex, interop, prox

every_operator = pytest.mark.parametrize("operator", OPERATORS)
every_set = pytest.mark.parametrize("name", NAMES)
either_norm = pytest.mark.parametrize("weighted", [False, True])
PARAMETERS = {"project": 0, "l1": 0.2, "l1_squared": 0.4, "l1_ball": 0.93}


def near_the_middle(rng, d, weighted):
    center = (1 + rng.uniform(-0.3, 0.3, d) * rng.integers(2)) / d
    return center, rng.uniform(0.3, 2, d) * (rng.random(d) < 0.9) if weighted else None


@every_operator
@every_set
@either_norm
def test_a_conic_solver_agrees(rng, operator, name, weighted):
    v, region = rng.standard_normal(9), regions(9)[name]
    arguments = (operator, v, PARAMETERS[operator], region, *near_the_middle(rng, 9, weighted))
    np.testing.assert_allclose(call(prox, *arguments), conic_on(*arguments), atol=2e-5)


@every_operator
@every_set
@either_norm
def test_the_answer_is_optimal_on_hard_data(rng, operator, name, weighted):
    for distribution, draw in DISTRIBUTIONS.items():
        for d in [4, 37] + [2500] * (distribution in ("normal", "tied")):
            extreme = distribution in ("wide", "spike", "offset")
            arguments = (PARAMETERS[operator], regions(d)[name], *near_the_middle(rng, d, weighted))
            solve_and_verify(operator, draw(rng, d), *arguments, tol=1e-7 if extreme else 1e-9)


@every_operator
@every_set
@either_norm
def test_what_rests_has_the_bits_of_its_bound_or_center(rng, operator, name, weighted):
    d, region = 7, regions(7)[name]
    for _ in range(8 if name in NAMES[-4:] else 150):
        center, weights = near_the_middle(rng, d, weighted)
        x = call(
            prox, operator, rng.standard_normal(d), PARAMETERS[operator], region, center, weights
        )
        places = [0, center] + [
            b for s in members(region) if isinstance(s, Box) for b in (s.lower, s.upper)
        ]
        for place in places:
            np.testing.assert_array_equal(x == place, np.abs(x - place) < 1e-12)


@every_operator
@every_set
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_vector_has_the_same_bits_in_any_batch(rng, operator, name, dtype):
    v, region = rng.standard_normal((11, 5)).astype(dtype), regions(11)[name]
    center, weights = near_the_middle(rng, 11, weighted=True)
    parameters = PARAMETERS[operator] * np.linspace(1, 2, 5)
    batch = call(prox, operator, v.T, parameters, region, center, weights, axis=1, workers=2)
    assert batch.dtype == dtype
    assert region is None or region.contains(batch, axis=1).all()
    for j, parameter in enumerate(parameters):
        assert (
            call(prox, operator, v[:, j], parameter, region, center, weights).tobytes()
            == batch[j].tobytes()
        )


@pytest.mark.parametrize("name", NAMES[1:])
def test_each_set_pickles_and_serves_the_adapters(rng, name):
    v, region = rng.standard_normal(8), regions(8)[name]
    x = prox.l1_squared(v, 0.5, constraint=region)
    copy = pickle.loads(pickle.dumps(region))
    assert repr(copy) == repr(region)
    np.testing.assert_array_equal(interop.to_copt(prox.l1_squared, 0.25, constraint=copy)(v, 2), x)
    nearest = prox.project(v, region)
    assert disfom.residual(nearest, nearest - v, copy) < 1e-9
    assert not region.contains(v)


def test_the_multipliers_follow_the_order_written():
    first, second = Polyhedron([1, 0, 0], upper=0.5), Polyhedron([0, 1, 0], 0.25)
    for region, expected in [
        (first & Simplex() & second, [-2.75, 1, 0.25]),
        (Simplex() & second & first, [1, -2.75, 0.25]),
    ]:
        x, info = prox.l1([3, -1, 0], 0, constraint=region, return_info=True)
        np.testing.assert_allclose([*x, *info.y], [0.5, 0.25, 0.25, *expected], atol=1e-14)
    assert prox.l1([3, 1], 0, constraint=Simplex(), return_info=True)[1].y.tolist() == [-2]


@pytest.mark.parametrize(
    ("v", "constraint", "keywords", "error", "match"),
    [
        ([1, 2], None, {"weights": [1, -1]}, ValueError, "^weights must"),
        ([1, 2], Simplex(), {"weights": np.nan}, ValueError, "^weights must"),
        ([1, 2], L1Ball(1), {"weights": np.inf}, ValueError, "^weights must"),
        ([1, 2], Polyhedron([1, 1]), {"weights": -1}, ValueError, "^weights must"),
        ([1, 2], None, {"weights": [1, 2, 3]}, ValueError, "^weights has shape"),
        (np.float32([1, 2]), L1Ball(1, weights=1e300), {}, ValueError, "^constraint's weights"),
        ([1, -np.inf], Simplex(), {}, ValueError, "^v must be finite"),
        ([1, 2], Simplex([1, 2]), {}, ValueError, "^constraint's total has shape"),
        ([1, 2], Simplex(3) & Box(0, 1), {}, InfeasibleError, "cannot make up its total"),
        ([1, 2], Simplex() & Box(0.75), {}, InfeasibleError, "cannot make up its total"),
        ([1, 2], Simplex() & Box(-2, -1), {}, InfeasibleError, "upper is below 0"),
        ([1, 2], Simplex() & L1Ball(0.9), {}, InfeasibleError, "empty"),
        ([1, 2], Simplex(), {"method": "bisect"}, ValueError, "cannot take"),
        ([1, 2], None, {"weights": 2, "method": "sort"}, ValueError, "cannot take"),
    ],
)
@pytest.mark.parametrize("function", [prox.l1, prox.l1_squared, prox.l1_ball])
def test_bad_input_is_named(function, v, constraint, keywords, error, match):
    with pytest.raises(error, match=match):
        function(v, 5, constraint=constraint, **keywords)


def test_a_turnover_limit_about_equal_holdings_with_further_rows(rng):
    # The rounding errors of many equal terms do not cancel in the simplex's sum.
    region, center = regions(2500)["everything"], np.full(2500, 1 / 2500)
    for _ in range(20):
        solve_and_verify("l1_ball", rng.standard_normal(2500), 0.93, region, center)


def test_a_coordinate_at_its_center_inside_a_ball_is_exactly_there(rng):
    x = prox.l1([-0.537, 0.581], 1.492, center=-0.088, constraint=L1Ball(2.0))
    assert x.tolist() == [-0.088, -0.088]
    v, center = rng.uniform(-0.6, 0.6, (2, 500, 2))
    np.testing.assert_array_equal(
        prox.l1(v, 1.5, center=center, constraint=L1Ball(2), axis=1), center
    )


@pytest.mark.parametrize("operator", ["l1", "l1_squared"])
@pytest.mark.parametrize("parameter", [1e-3, 0.3, 2, 3.9, 1e3])
@pytest.mark.parametrize("size", [1e-5, 1])
def test_a_long_portfolio_is_solved_exactly_from_its_estimate(rng, operator, parameter, size):
    d = 70_000
    center = rng.dirichlet(np.ones(d))
    v = center + size * rng.standard_normal(d)
    solve_and_verify(operator, v, parameter * (size if operator == "l1" else 1), Simplex(), center)


def test_a_weighted_threshold_below_the_normal_floats_keeps_its_digits():
    v = np.float32([163, 0]) * np.finfo(np.float32).smallest_subnormal
    x, info = prox.l1_ball(v, 0, weights=144, return_info=True)
    assert not x.any()
    assert info.tau == pytest.approx(float(v[0]) / 144, rel=1e-12, abs=0)


def long_portfolio(rng, kind, d=70_001):
    """v, the set and the center. Each kind misleads a sample in its own way."""
    center, v, region = rng.dirichlet(np.ones(d)), rng.standard_normal(d), Simplex()
    if kind == "few holdings":
        center = rng.dirichlet(np.full(d, 1e-3))
    elif kind == "capped":
        region &= Box(0.1 / d, rng.uniform(2, 40, d) / d)
    elif kind == "small step":
        v = center + v / d
    elif kind == "heavy tails":
        v = rng.standard_cauchy(d) / 1000
    elif kind == "ties":
        center, v = np.full(d, 1 / d), v.round()
    elif kind == "sorted":
        v.sort()
    return v, region, center


@pytest.mark.parametrize(
    "kind", ["normal", "few holdings", "capped", "small step", "heavy tails", "ties", "sorted"]
)
@pytest.mark.parametrize("operator", ["l1_squared", "l1_ball"])
def test_a_long_weighted_portfolio_is_solved_exactly_whatever_a_sample_says(rng, operator, kind):
    for parameter in (0.3, 0.6, 1.2, 2.4, 30):
        v, region, center = long_portfolio(rng, kind)
        weights = rng.uniform(0.5, 2, v.size) * (rng.random(v.size) < rng.choice([0.999, 1]))
        parameter += 0.3 * (kind == "capped")  # the center is that far from the set
        solve_and_verify(operator, v, parameter, region, center, weights, tol=1e-13)


@pytest.mark.parametrize("unit", [1, 2.0**-1035])
@pytest.mark.parametrize("tau", [0, 3])
@pytest.mark.parametrize("weights", [None, 1])
def test_a_simplex_that_fills_its_box_has_the_least_multiplier_that_holds_it(unit, tau, weights):
    region = Simplex(3 * unit) & Box(0, unit)
    v = unit * np.array([1.0, 900, -2])
    x, info = prox.l1(v, tau * unit, weights=weights, constraint=region, return_info=True)
    assert x.tolist() == [unit] * 3
    assert info.y[0] / unit == pytest.approx(3 + tau)
