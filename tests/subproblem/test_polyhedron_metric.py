"""Subproblems on a polyhedron in a diagonal metric."""

from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import scipy.optimize
from conic import conic_on
from sparse_rows import facility_location, grid_incidence, rising

from disfom import Box, L1Ball, Polyhedron, Simplex, SolverError, prox

PARAMETERS = {"l1": 0.5, "l1_squared": 0.3, "l1_ball": 2.0}
every_operator = pytest.mark.parametrize("operator", PARAMETERS)
exact = np.vectorize(Fraction, otypes=[object])


def small_set(rng, d, m):
    """Rows through a point of the box, a third of them equalities."""
    A, point = rng.standard_normal((m, d)), rng.uniform(-1, 1, d)
    return Polyhedron(A, np.where(rng.random(m) < 0.3, A @ point, -np.inf), A @ point), point


@every_operator
def test_a_conic_solver_agrees(rng, operator):
    rows, point = small_set(rng, 12, 5)
    for region, center in [
        (rows & Box(-1, 1), point),
        (rows & L1Ball(np.abs(point).sum() + 0.1), point),
        (Polyhedron(rng.standard_normal((3, 12)), upper=0.3) & Simplex(), np.full(12, 1 / 12)),
        (Polyhedron(*facility_location(8)) & Box(0, 1), np.full(72, 1 / 8)),
    ]:
        v, metric = rng.standard_normal(center.size), 10 ** rng.uniform(-1.5, 1.5, center.size)
        weights, parameter = rng.uniform(0.5, 2, center.size), PARAMETERS[operator]
        keywords = {"center": center, "weights": weights, "metric": metric}
        x = getattr(prox, operator)(v, parameter, constraint=region, **keywords)
        np.testing.assert_allclose(
            x, conic_on(operator, v, parameter, region, **keywords), atol=1e-4
        )
        assert region.contains(x)


def solve_exactly(matrix, right):
    table = np.column_stack([matrix, right])
    for k in range(len(table)):
        pivot = k + np.flatnonzero(table[k:, k])[0]
        table[[k, pivot]] = table[[pivot, k]]
        row = table[k] / table[k, k]
        table -= np.outer(table[:, k], row)
        table[k] = row
    return table[:, -1]


def rational_answer(operator, v, metric, center, rows, guess, binds):
    """The answer on the face of `guess` in the box [-1, 1], checked for optimality exactly."""
    free, signs = (guess != center) & (np.abs(guess) < 1), exact(np.sign(guess - center))
    x, v, metric, center, A, b = map(exact, (guess, v, metric, center, rows.A, rows.upper))
    parameter = Fraction(PARAMETERS[operator])
    # The unknowns are the rows' multipliers and -τ. The last equation is the penalty's own.
    B, rates = np.vstack([A[binds], signs]), free / metric
    x[free] = v[free]
    matrix, right = B * rates @ B.T, np.append(b[binds], signs @ center) - B @ x
    if operator == "l1_squared":
        matrix[-1, -1] += 1 / parameter
    elif operator == "l1_ball" and np.abs(guess - center).sum() > parameter - 1e-8 * guess.size:
        right[-1] += parameter
    else:
        matrix[-1], right[-1] = Fraction(0), -parameter * (operator == "l1")
        matrix[-1, -1] = Fraction(1)
    multipliers = solve_exactly(matrix, right)
    x += rates * (B.T @ multipliers)
    y, tau = multipliers[:-1], -multipliers[-1]
    pull = metric * (v - x) + A[binds].T @ y
    assert tau >= 0
    assert all((y <= 0) | (rows.lower == rows.upper)[binds])
    assert all(A @ x <= b)
    assert all((np.abs(x) <= 1) & (signs * (x - center) >= 0))
    assert all(np.where(signs == 0, np.abs(pull) <= tau, signs * pull >= tau))
    return x.astype(float)


@every_operator
@pytest.mark.parametrize("heaviest", [0, 6, 12])
def test_twelve_orders_of_magnitude_give_the_rational_answer(rng, operator, heaviest):
    for _ in range(12):
        rows, point = small_set(rng, 10, 4)
        center, v = point + 0.05 * rng.standard_normal(10), 2 * rng.standard_normal(10)
        center, metric = np.clip(center, -0.99, 0.99), 10 ** (heaviest - rng.uniform(0, 12, 10))
        keywords = {"center": center, "metric": metric, "constraint": rows & Box(-1, 1)}
        x, info = getattr(prox, operator)(v, PARAMETERS[operator], return_info=True, **keywords)
        binds = (info.y != 0) | (rows.lower == rows.upper)
        expected = rational_answer(operator, v, metric, center, rows, x, binds)
        np.testing.assert_allclose(x, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("levels", [np.linspace(-6, 6, 50), [-12.0, 0]])
def test_rising_values_give_weighted_isotonic_regression(rng, levels):
    for d in [20, 400]:
        v, metric = np.linspace(0, 1, d) + rng.standard_normal(d), 10 ** rng.choice(levels, d)
        x = prox.project(v, Polyhedron(rising(d), 0), metric=metric)
        expected = scipy.optimize.isotonic_regression(v, weights=metric).x
        np.testing.assert_allclose(x, expected, rtol=0, atol=1e-8)


def test_a_cycle_of_light_edges_keeps_its_digits(rng):
    """Only the light edges' own metric decides the flow around a cycle of them."""
    A, flow = grid_incidence(6), rng.random(60)
    v, metric = rng.standard_normal(60), np.where(rng.random(60) < 0.6, 1e-12, 1.0)
    x = prox.project(v, Polyhedron(A, A @ flow, A @ flow), metric=metric)
    B, rates = exact(A[:-1].toarray()), 1 / exact(metric)
    y = solve_exactly(B * rates @ B.T, B @ (exact(flow) - exact(v)))
    np.testing.assert_allclose(x, (exact(v) + rates * (B.T @ y)).astype(float), rtol=0, atol=1e-8)


@every_operator
def test_a_constant_metric_divides_the_penalty_and_each_vector_has_its_own(rng, operator):
    (rows, center), v = small_set(rng, 9, 4), rng.standard_normal((3, 9))
    metric, parameter = np.array([1e-9, 3, 1e9]), PARAMETERS[operator]
    function, keywords = getattr(prox, operator), {"center": center, "constraint": rows, "axis": 1}
    scaled = parameter * (1 if operator == "l1_ball" else metric)
    x, expected = (
        function(v, scaled, metric=metric[:, None], **keywords),
        function(v, parameter, **keywords),
    )
    np.testing.assert_allclose(x, expected, rtol=0, atol=1e-10)
    np.testing.assert_array_equal(x == center, expected == center)


@pytest.mark.parametrize("orders", [12, 16, 20, 24])
def test_a_tie_that_rounding_would_break_is_refused(rng, orders):
    """On a simplex the penalties of all coordinates that fall tie. Its own solver is exact."""
    messages = []
    for _ in range(200):
        d = rng.integers(3, 30)
        center, metric = rng.dirichlet(np.ones(d)), 10 ** rng.uniform(-orders / 2, orders / 2, d)
        v, radius = center + rng.standard_normal(d), rng.uniform(0.05, 1)
        step = partial(prox.l1_ball, v, radius, center=center, metric=metric)
        try:
            x = step(constraint=Polyhedron(np.ones(d), 1, 1) & Box(0))
        except SolverError as error:
            messages.append(str(error))
        else:
            np.testing.assert_allclose(x, step(constraint=Simplex()), rtol=0, atol=1e-6)
    assert all("penalties tie" in message for message in messages)
    assert len(messages) <= (5 if orders == 12 else 80)


@pytest.mark.parametrize("entry", [0, -1, np.inf, np.nan])
def test_a_bad_entry_is_named(entry):
    with pytest.raises(ValueError, match="metric must be finite and above 0"):
        prox.project([1.0, 2], Polyhedron(np.eye(2), 0), metric=[1, entry])
