"""The answers of `least_squares` and `quadratic`, against other solvers and exact arithmetic."""

import collections
import dataclasses
from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from squares import Fit, assert_optimal, conic, integer_fit

from disfom import Box, InfeasibleError, L1Ball, Polyhedron, Simplex, SolverError, prox

FORMS = [np.asarray, scipy.sparse.csr_array]


def solved(fit, form=np.asarray, **keywords):
    x, info = fit.solve(form, return_info=True, **keywords)
    assert_optimal(fit, x, info)
    return x


@pytest.mark.parametrize(("count", "most", "most_rows"), [(4000, 7, 5), (400, 16, 24)])
def test_small_integer_problems_have_a_conic_solvers_verdict_and_value(count, most, most_rows):
    pytest.importorskip("clarabel")
    verdicts = collections.Counter()
    for seed in range(count):
        rng = np.random.default_rng(seed)
        fit = integer_fit(rng, most, most_rows)
        start = rng.normal(size=fit.A.shape[1]) if seed % 3 == 0 else None
        status, expected = conic(fit)
        try:
            x, verdict = solved(fit, FORMS[seed % 10 == 0], start=start), "Solved"
        except InfeasibleError:
            verdict = "PrimalInfeasible"
            status = conic(dataclasses.replace(fit, A=0 * fit.A, tilt=None))[0]
        except ValueError as error:
            verdict = "DualInfeasible" if "unbounded" in str(error) else error
        if status in ("Solved", "PrimalInfeasible", "DualInfeasible"):
            assert verdict == status, seed
            verdicts[verdict] += 1
        if status == "Solved":
            assert fit.value(x) == pytest.approx(fit.value(expected), rel=1e-5, abs=1e-5), seed
            # A vertex of small integers is no nearer than this to a kink that it is not on.
            gaps = abs(
                x - np.array([*fit.bounds(), np.where(fit.l1, fit.each(fit.center), np.inf)])
            )
            assert not ((gaps > 0) & (gaps < 1e-12)).any(), seed
    assert sum(verdicts.values()) > 0.98 * count
    assert len(verdicts) == 3


@pytest.mark.parametrize("form", FORMS)
def test_integer_problems_with_many_columns_and_raw_scales_meet_their_conditions(form):
    count = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        fit = integer_fit(rng, *((300, 40) if seed % 4 == 0 else (9, 7)))
        fit.A = fit.A * 10 ** rng.uniform(-4, 4, fit.A.shape[1]) ** (seed % 2)
        try:
            solved(dataclasses.replace(fit, tilt=None), form)
        except InfeasibleError:
            continue
        count += 1
    assert count > 250


def test_a_definite_quadratic_has_daqps_answer_and_multipliers(rng):
    daqp = pytest.importorskip("daqp")
    for _ in range(1000):
        n, m = rng.integers(2, 15), rng.integers(1, 10)
        root, g, C = rng.normal(size=(n + 2, n)), 3 * rng.normal(size=n), rng.normal(size=(m, n))
        upper, lower, H = rng.random(n + m), -rng.random(n + m), root.T @ root
        lower[n] = upper[n] = 0
        sense = np.where(lower == upper, 5, 0).astype(np.intc)
        expected, _, flag, found = daqp.solve(H, g, C, upper, lower, sense, primal_tol=1e-11)
        region = Box(lower[:n], upper[:n]) & Polyhedron(C, lower[n:], upper[n:])
        x, info = prox.quadratic(H, g, constraint=region, return_info=True)
        assert flag == 1
        np.testing.assert_allclose(x, expected, atol=1e-8)
        np.testing.assert_allclose(info.y, -found["lam"][n:], atol=1e-6)


@pytest.mark.parametrize("region", [None, Simplex(2), L1Ball(1, 0.1) & Box(-0.2, 0.5)], ids=repr)
def test_the_identity_gives_the_proximal_step(rng, region):
    v, center, weights = rng.normal(size=(3, 20, 30))
    keywords = {"center": center, "constraint": region}
    expected = prox.l1(v, 1, weights=abs(weights), axis=1, **keywords)
    x = prox.quadratic(np.eye(30), -v, l1=abs(weights), **keywords)
    np.testing.assert_allclose(x, expected, atol=1e-13)
    assert ((x == center) == (expected == center)).all()


@pytest.mark.parametrize("shape", [(30, 10), (10, 30), (300, 200), (40, 1500)])
def test_a_nonnegative_fit_is_as_close_as_scipys(rng, shape):
    fit = Fit(rng.random(shape), rng.normal(1, 1, shape[0]), box=Box(0))
    expected = scipy.optimize.nnls(fit.A, fit.b)[0]
    np.testing.assert_allclose(solved(fit), expected, atol=1e-10)


SETS = {
    "none": {},
    "simplex": {"simplex": Simplex(3)},
    "caps": {"simplex": Simplex(3), "box": Box(upper=0.02)},
    "box": {"box": Box(-0.001, 0.002)},
    "ball": {"ball": L1Ball(2, 0.001)},
    "rows": {"rows": Polyhedron(np.arange(2000) % 5 == np.arange(5)[:, None], 0, [0, 0, 0, 1, 1])},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", SETS)
def test_a_wide_matrix_is_solved_on_each_set_and_the_answer_is_basic(rng, name, form):
    A = rng.normal(size=(60, 2000)) * (rng.random((60, 2000)) < 0.3)
    fit = Fit(A, rng.normal(size=60), l1=0.05, **SETS[name])
    x = solved(fit, form)
    is_free = (x != 0) & (x != 0.001) & (x != fit.bounds()[0]) & (x != fit.bounds()[1])
    assert 0 < is_free.sum() <= 60 + 5


def test_a_tiny_penalty_gives_the_exact_fit_of_least_l1_norm(rng):
    A, b = rng.normal(size=(40, 600)), rng.normal(size=40)
    least = scipy.optimize.linprog(np.ones(1200), A_eq=np.c_[A, -A], b_eq=b).fun
    assert abs(prox.least_squares(A, b, l1=1e-10)).sum() == pytest.approx(least, rel=1e-6)


def test_a_lasso_at_full_rank_is_solved_through_thousands_of_swaps(rng):
    fit = Fit(rng.normal(size=(300, 1200)), rng.normal(size=300), l1=1e-5)
    x, info = fit.solve(return_info=True)
    assert_optimal(fit, x, info)
    assert 2000 < info.iterations < 10_000


def test_many_short_columns_beside_long_ones_in_an_exact_fit_are_not_tried_for_ever():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A = rng.normal(size=(2, 5000)) * 10 ** rng.uniform(-4, 4, 5000)
        rows = Polyhedron(rng.normal(size=(8, 5000)), 1, 1)
        solved(Fit(A, rng.normal(size=2), rows=rows, box=Box(0)))


def exact_least_squares(A, b):
    """Gauss and Jordan's elimination on the normal equations, in fractions."""
    both = np.vectorize(Fraction)(np.c_[A, b])
    system = both[:, :-1].T @ both
    for k in range(len(system)):
        pivot_row = system[k] / system[k, k]
        system -= np.outer(system[:, k], pivot_row)
        system[k] = pivot_row
    return system[:, -1].astype(float)


# Longley (1967), as NIST gives it: employment, and six series that explain it. It is in the public
# domain.
LONGLEY = np.array(
    [
        [60323, 83, 234289, 2356, 1590, 107608, 1947],
        [61122, 88.5, 259426, 2325, 1456, 108632, 1948],
        [60171, 88.2, 258054, 3682, 1616, 109773, 1949],
        [61187, 89.5, 284599, 3351, 1650, 110929, 1950],
        [63221, 96.2, 328975, 2099, 3099, 112075, 1951],
        [63639, 98.1, 346999, 1932, 3594, 113270, 1952],
        [64989, 99, 365385, 1870, 3547, 115094, 1953],
        [63761, 100, 363112, 3578, 3350, 116219, 1954],
        [66019, 101.2, 397469, 2904, 3048, 117388, 1955],
        [67857, 104.6, 419180, 2822, 2857, 118734, 1956],
        [68169, 108.4, 442769, 2936, 2798, 120445, 1957],
        [66513, 110.8, 444546, 4681, 2637, 121950, 1958],
        [68655, 112.6, 482704, 3813, 2552, 123366, 1959],
        [69564, 114.2, 502601, 3931, 2514, 125368, 1960],
        [69331, 115.7, 518173, 4806, 2572, 127852, 1961],
        [70551, 116.9, 554894, 4007, 2827, 130081, 1962],
    ]
)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("region", [None, Box(-1e7, 1e7), L1Ball(1e7)], ids=repr)
def test_longleys_table_gets_ten_digits(form, region):
    A, b = np.c_[np.ones(16), LONGLEY[:, 1:]], LONGLEY[:, 0]
    x = prox.least_squares(form(A), b, constraint=region)
    np.testing.assert_allclose(x, exact_least_squares(A, b), rtol=1e-10)


@pytest.mark.parametrize("region", [None, Box([-np.inf, 0, 0, 0])], ids=repr)
def test_a_year_a_price_and_a_timestamp_need_no_scaling(rng, region):
    year, price = rng.integers(2003, 2010, 60), rng.lognormal(12, 1, 60)
    A = np.c_[np.ones(60), year, price, 1.7e9 + rng.uniform(0, 600, 60)]
    b = A @ [-1.7e7, 3, 1e-5, 0.01] + rng.normal(0, 0.1, 60)
    x = prox.least_squares(A, b, constraint=region)
    np.testing.assert_allclose(x, exact_least_squares(A, b), rtol=1e-7)


@pytest.mark.parametrize("degree", range(6, 15))
def test_polynomials_whose_gram_matrix_is_singular_are_fitted_or_refused(rng, degree):
    A, b = np.vander(np.linspace(-9, -3, 50), degree + 1), rng.normal(size=50)
    lengths = np.linalg.norm(A, axis=0)
    condition = np.linalg.cond(A / lengths)
    try:
        x = prox.least_squares(A, b)
    except SolverError:
        assert condition > 1e10
    else:
        expected = lengths * exact_least_squares(A, b)
        assert abs(lengths * x - expected).max() <= 1e-14 * condition * abs(expected).max()


def test_a_sum_on_columns_of_very_different_lengths_keeps_its_digits(rng):
    A = rng.normal(size=(30, 5)) * [1e9, 1, 1e-3, 1, 1e5]
    truth = np.array([2.0**-30, 0.25, 0.5, 0.25 - 2.0**-30 - 2.0**-16, 2.0**-16])
    for start in np.eye(5):
        x = prox.quadratic(A.T @ A, -A.T @ (A @ truth), constraint=Simplex(), start=start)
        np.testing.assert_allclose(x, truth, rtol=1e-11)


@pytest.mark.parametrize("region", [Simplex(), Box(0), Simplex() & Box(0, 0.5)], ids=repr)
def test_an_exact_fit_of_correlated_columns_has_true_zeros(rng, region):
    A = 5 + rng.normal(size=(200, 40)).cumsum(axis=0) / 10
    truth = rng.permuted(np.tile(np.r_[0.5, 0.3, 0.2, np.zeros(37)], (200, 1)), axis=1)
    x = prox.least_squares(A, truth @ A.T, constraint=region)
    assert ((x == 0) == (truth == 0)).all()
    np.testing.assert_allclose(x, truth, atol=1e-12)


def test_of_twin_columns_one_moves_and_a_column_of_zeros_stays_at_its_center():
    A = [[1, 1, 0], [2, 2, 0]]
    for l1, moved in ((0, 3), (5, 2)):
        x = prox.least_squares(A, [3, 6], l1=l1, center=[0, 0, 0.1])
        assert sorted(x[:2]) == [0, pytest.approx(moved)]
        assert x[2] == 0.1


def test_an_answer_of_zero_is_reached_from_afar(rng):
    A = 100 + rng.normal(size=(200, 9, 5))
    assert not prox.least_squares(A, np.zeros(9), start=rng.normal(size=(200, 5))).any()


def test_beales_degenerate_linear_program_is_solved():
    rows = Polyhedron([[0.25, -8, -1, 9], [0.5, -12, -0.5, 3], [0, 0, 1, 0]], upper=[0, 0, 1])
    x = prox.quadratic(np.zeros((4, 4)), [-0.75, 20, -0.5, 6], constraint=rows & Box(0))
    np.testing.assert_allclose(x, [1, 0, 1, 0], atol=1e-15)


def test_an_assignment_with_its_dependent_rows_and_degenerate_vertices_is_scipys(rng):
    cost, eye, ones = rng.random((20, 20)), np.eye(20), np.ones(20)
    sums = Polyhedron(np.r_[np.kron(eye, ones), np.kron(ones, eye)], 1, 1)
    x = prox.quadratic(np.zeros((400, 400)), cost.ravel(), constraint=sums & Box(0))
    assert (x.reshape(20, 20) == eye[scipy.optimize.linear_sum_assignment(cost)[1]]).all()


def test_a_staircase_of_rows_that_takes_many_pivots_is_solved():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        offsets = np.arange(200) - 2 * np.arange(100)[:, None]
        C = (abs(offsets) < 12) * (rng.random((100, 200)) < 0.3) * rng.lognormal(0, 2, (100, 200))
        C *= rng.choice([-1, 1], C.shape)
        values = C @ (rng.random(200) * (rng.random(200) < 0.3))
        solved(
            Fit(np.eye(200), rng.normal(size=200), box=Box(0), rows=Polyhedron(C, values, values))
        )


def test_sparse_order_constraints_give_the_isotonic_regression(rng):
    b, eye = np.linspace(0, 3, 200) + rng.normal(size=200), scipy.sparse.identity(200, format="csr")
    x = prox.least_squares(eye, b, constraint=Polyhedron(eye[1:] - eye[:-1], 0))
    np.testing.assert_allclose(x, scipy.optimize.isotonic_regression(b).x, atol=1e-12)


def test_the_apex_of_a_cone_with_many_rows_is_found(rng):
    for _ in range(50):
        C = rng.normal(size=(40, 6)) + 1
        fit = Fit(np.eye(6), -rng.random(40) @ C, rows=Polyhedron(C, 0))
        assert (solved(fit, start=rng.normal(size=6)) == 0).all()


@pytest.mark.parametrize("count", [3, 7, 10, 49, 1000])
def test_caps_that_only_just_make_up_the_total_are_all_met(rng, count):
    region = Simplex() & Box(upper=1 / count)
    x = prox.least_squares(rng.normal(size=(5, count)), rng.normal(size=5), constraint=region)
    assert region.contains(x)
    np.testing.assert_allclose(x, 1 / count, rtol=1e-12)


@pytest.mark.parametrize("unit", [2.0**-200, 2.0**200])
def test_the_units_of_the_data_do_not_change_a_bit(rng, unit):
    A, b, region = rng.normal(size=(8, 12)), rng.normal(size=8), L1Ball(1) & Box(-0.3)
    expected = prox.least_squares(A, b, l1=0.1, constraint=region)
    x = prox.least_squares(unit * A, unit * b, l1=0.1 * unit**2, constraint=region)
    assert (x == expected).all()


def test_a_path_that_ends_with_no_penalty_on_a_wide_matrix_stays_basic(rng):
    A, b = rng.normal(size=(50, 5000)), rng.normal(size=50)
    for l1 in ([[1], [0]], [[1], [0.1], [0]]):
        x = prox.least_squares(A, b, l1=l1)[-1]
        assert np.count_nonzero(x) == 50
        np.testing.assert_allclose(A @ x, b, atol=1e-10)


def test_no_turnover_leaves_what_is_held_from_any_start(rng):
    for _ in range(300):
        A, b, held = rng.normal(size=(8, 20)), rng.normal(size=8), rng.dirichlet(np.ones(20))
        for radii, start in (([0], rng.normal(size=20)), ([0], 0.05), ([0.5, 0.1, 0], None)):
            x = prox.least_squares(A, b, constraint=Simplex() & L1Ball(radii, held), start=start)
            np.testing.assert_allclose(np.atleast_2d(x)[-1], held, rtol=0, atol=1e-15)
