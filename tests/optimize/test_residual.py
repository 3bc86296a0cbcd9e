"""`residual` against the normal cone written out for a conic solver."""

import cvxpy as cp
import numpy as np
import pytest
from conic import minimise

import disfom
from disfom import Box, L1Ball, Polyhedron, prox, residual

D = 8
W = np.linspace(-0.4, 0.4, D)
A = np.random.default_rng(1).standard_normal((4, D))
ROWS = Polyhedron(A, [0, -0.2, -np.inf, -9], [0, 0.2, 0.1, 9])
BOX = Box(-0.5, 0.3)
REGIONS = [None, BOX, L1Ball(1.5, W), L1Ball(1.5, W) & BOX, ROWS, ROWS & BOX]


def by_definition(x, gradient, region):
    total, constraints = cp.Constant(gradient), []

    def add_normals(normals, values, lower, upper):
        nonlocal total
        up, down = cp.Variable((2, len(values)), nonneg=True)
        total += normals @ cp.multiply(np.isclose(values, upper, atol=1e-10), up)
        total -= normals @ cp.multiply(np.isclose(values, lower, atol=1e-10), down)

    for part in [getattr(region, "region", region), getattr(region, "box", None)]:
        if isinstance(part, Box):
            add_normals(np.eye(D), x, part.lower, part.upper)
        elif isinstance(part, Polyhedron):
            add_normals(A.T, A @ x, part.lower, part.upper)
        elif part is not None and np.isclose(np.abs(x - W).sum(), 1.5):
            mu, normal = cp.Variable(nonneg=True), cp.Variable(D)
            constraints += [cp.abs(normal) <= mu, normal @ (x - W) == 1.5 * mu]
            total += normal
    return minimise(cp.norm_inf(total), constraints)


@pytest.mark.parametrize("region", REGIONS, ids=repr)
def test_the_residual_is_the_distance_to_the_normal_cone(rng, region):
    for size in [0.05, 0.5, 1, 3]:
        v = W + size * rng.standard_normal(D)
        x = prox.project(v, region)
        gradient = x - v + 0.3 * rng.standard_normal(D)
        assert residual(x, gradient, region) == pytest.approx(
            by_definition(x, gradient, region), abs=1e-6
        )


@pytest.mark.parametrize("region", REGIONS[1:], ids=repr)
@pytest.mark.parametrize(("dtype", "tol"), [(np.float32, 1e-5), (np.float64, 1e-9)])
def test_a_projection_is_stationary_for_its_own_distance(rng, region, dtype, tol):
    v = (3 * rng.standard_normal(D)).astype(dtype)
    x = prox.project(v, region)
    nudged = np.nextafter(x, rng.choice([-1, 1], D).astype(dtype))
    assert residual(x, x - v, region) <= tol
    assert residual(nudged, x - v, region) <= tol
    assert residual(x, v - x, region) > 0.1


@pytest.mark.parametrize("size", [1, 1e-9])
def test_a_few_rows_on_many_coordinates(rng, size):
    rows, rest = rng.standard_normal((3, 400)), rng.standard_normal(400)
    y = cp.Variable(3)
    expected = minimise(cp.norm_inf(rest + y @ rows), [])
    found = residual(np.zeros(400), size * rest + [1, 2, 3] @ rows, Polyhedron(rows, 0, 0))
    assert found == pytest.approx(size * expected, rel=1e-5)


def test_a_set_of_one_point_has_no_residual():
    assert residual([1, 2], [5, -7], L1Ball(0, [1, 2])) == 0
    assert residual([1, 2], [5, -7], Box([1, 2], [1, 2])) == 0


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        (([2], [0], Box(0, 1)), "^x is outside"),
        (([1], [np.nan]), "^gradient must be finite"),
        (([1], [1, 2]), "^gradient has shape"),
    ],
)
def test_bad_input_is_named(arguments, match):
    with pytest.raises(ValueError, match=match):
        residual(*arguments)


@pytest.mark.parametrize(
    ("gradient", "A", "expected"),
    [([0, 1], [[1, -1], [-1, 1e-32]], 0), ([1, 2], [[np.cos(np.pi / 2), 1], [-1, -1]], 0.5)],
)
def test_a_negligible_entry_changes_nothing(gradient, A, expected):
    assert residual([0, 0], gradient, Polyhedron(A, upper=0)) == pytest.approx(expected, abs=1e-12)


def test_a_residual_that_fails_does_not_cost_the_run(monkeypatch):
    def give_up(*_):
        raise disfom.SolverError("the rows are too ill-conditioned")

    monkeypatch.setattr("disfom._optimize.stationarity._along_many", give_up)
    problem = disfom.problems.FiniteSum(lambda x, _: x - 1, 1)
    settings = {"step": disfom.L1Squared(1), "constraint": Polyhedron(np.eye(2), upper=0)}
    with pytest.warns(disfom.ConvergenceWarning, match="residual"):
        result = disfom.minimize(problem, np.zeros(2), max_iter=2, **settings)
    np.testing.assert_array_equal(result.x, 0)
    assert np.isnan(result.residual)
    assert not result.success


def test_a_bounds_or_a_kinks_slack_comes_from_its_own_coordinate():
    x = np.float32([1e6, 1])
    assert residual(x, [0, 0.5], l1=[0, 1]) == 1.5
    assert residual(x, [0, 0.5], Box(0)) == 0.5
    assert residual(x, [0, 0.5], L1Ball(1, [1e6, 0])) == 0.5
    assert not Box(0).contains(np.float32([-5, 1e6]))
    assert not Box(upper=[1, 1e7]).contains(np.float32([5, 1e6]))
    assert not disfom.Simplex(1e6).contains(np.float32([-5, 1e6 + 5]))
    assert Box(0).contains([-1e-9, 1], tol=1e-6)
