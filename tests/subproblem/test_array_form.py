"""The array form of the operators, side by side with the kernels."""

import numpy as np
import pytest
from regions import call

from disfom import Box, InfeasibleError, L1Ball, Simplex, _operators, prox
from disfom._array import operators, search
from disfom._array.backend import Backend
from disfom._problem.record import Problem

PENALTIES = {
    "project": _operators.PROJECT,
    "l1": _operators.L1,
    "l1_squared": _operators.L1_SQUARED,
    "l1_ball": _operators.L1_BALL,
}
CASES = ["l1", "l1_squared", "l1_ball", "simplex", "ball"]

SEARCHES = [search.by_sorting, search.by_newton, search.by_all_pairs]
VALUES = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "tied": lambda rng, shape: rng.integers(-3, 4, shape) / 2,
    "heavy": lambda rng, shape: rng.standard_cauchy(shape) ** 3,
    "wide": lambda rng, shape: rng.standard_normal(shape) * 10 ** rng.uniform(-25, 25, shape),
    "tied at 1e20": lambda rng, shape: rng.integers(-1, 2, shape) * 1e20,
    "near overflow": lambda rng, shape: rng.uniform(-3e38, 3e38, shape),
}


def natively(find, operator, dtype, **data):
    arrays = {k: np.atleast_2d(np.asarray(a, dtype)) for k, a in data.items() if a is not None}
    with np.errstate(all="ignore"):
        x, _ = operators.solve(Backend(), find, Problem(PENALTIES[operator], arrays))
    assert x.dtype == dtype
    return x


@pytest.mark.parametrize("find", SEARCHES)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", VALUES)
@pytest.mark.parametrize("case", CASES)
def test_it_agrees_with_the_kernel_and_is_in_the_set(rng, find, dtype, kind, case):
    for d, boxed, weighted in [(1, 0, 0), (2, 1, 1), (7, 1, 0), (9, 0, 1), (40, 0, 0), (40, 1, 1)]:
        v = VALUES[kind](rng, (50, d)).astype(dtype)
        amount = (10 ** rng.uniform(-2, 1, (50, 1))).astype(dtype)
        center = rng.integers(-4, 5, d) / 8 * (boxed or weighted)
        weights = rng.choice([0, 0.5, 1, 3], d) if weighted else None
        box = {"lower": np.minimum(center, -0.25), "upper": center.clip(0) + 0.375} if boxed else {}
        region, operator = Box(**box) if boxed else None, "project"
        if case == "simplex":
            amount = np.minimum(amount, 0.375 * d)
            v[:, 1::5] = -np.inf if d == 40 and not boxed else v[:, 1::5]
            region, data = Simplex(amount[:, 0]) & region, {"total": amount}
        elif case == "ball":
            region = L1Ball(amount[:, 0], center, weights=weights) & region
            data = {"ball_radius": amount, "ball_center": center, "ball_weights": weights}
        else:
            operator, data = case, {"parameter": amount, "center": center, "weights": weights}
        x = natively(find, operator, dtype, v=v, **data, **box)
        expected = call(prox, operator, v, amount[:, 0], region, center, weights, axis=1)
        plain = operator != "l1" and not (boxed or weighted)
        size = np.abs(expected if plain else [expected, v, center + 0 * v]).reshape(-1, 50, d)
        allowed = 32 * np.finfo(dtype).eps * size.max(axis=(0, 2)).astype(float)
        assert (np.abs(x - expected).max(axis=1) <= allowed).all()
        if case == "l1_ball":
            region = L1Ball(amount[:, 0], center, weights=weights) & region
        assert region is None or region.contains(x, axis=1).all()
        if kind == "normal":
            for rest in (0 if case == "simplex" else center.astype(dtype), *box.values()):
                np.testing.assert_array_equal(x == rest, expected == rest)


@pytest.mark.parametrize("find", SEARCHES)
@pytest.mark.parametrize("box", [{}, {"lower": 0, "upper": 0.4}])
def test_a_search_that_rounds_otherwise_gives_the_same_answer(rng, find, box):
    """A compiler may compute the same value in two loops, with and without a fused multiply-add."""

    def otherwise(backend, ramps, floor):
        tops = ramps.tops + 1e-15 * rng.standard_normal(ramps.tops.shape)
        return find(backend, ramps._replace(tops=tops), floor)

    v = 2 * rng.standard_normal((500, 7))
    x = natively(otherwise, "project", float, v=v, total=1, **box)
    np.testing.assert_allclose(x, prox.project(v, Simplex() & Box(**box), axis=1), atol=1e-14)


@pytest.mark.parametrize("find", SEARCHES)
def test_a_center_outside_the_box_is_first_moved_to_it(rng, find):
    v, center = rng.standard_normal((2, 30, 5))
    for operator, amount in (("l1_squared", 0.3), ("l1_squared", 30), ("l1_ball", 12)):
        x = natively(find, operator, float, v=v, parameter=amount, center=center, lower=0, upper=1)
        expected = call(prox, operator, v, amount, Box(0, 1), center, axis=1)
        np.testing.assert_allclose(x, expected, atol=1e-14)


@pytest.mark.parametrize("find", SEARCHES)
@pytest.mark.parametrize(
    ("operator", "data"),
    [
        ("l1_ball", {"parameter": [[1], [-1]]}),
        ("l1_ball", {"parameter": [[1], [np.nan]]}),
        ("l1_squared", {"parameter": [[1], [np.inf]]}),
        ("l1", {"parameter": 1, "weights": [[1], [-1]]}),
        ("l1_ball", {"parameter": [[2], [1.9]], "lower": 1, "upper": 2}),
        ("project", {"lower": [[0], [2]], "upper": 1}),
        ("project", {"total": [[2], [2.1]], "lower": 0, "upper": 1}),
        ("project", {"total": [[2], [1.9]], "lower": 1, "upper": 3}),
        ("project", {"total": 1, "lower": -2, "upper": [[1, 1], [1, -1]]}),
        ("project", {"ball_radius": 1, "ball_center": [[0], [np.inf]]}),
    ],
)
def test_what_the_kernel_refuses_is_nan_in_that_vector_alone(find, operator, data):
    x = natively(find, operator, float, v=[[3, -1], [3, -1]], **data)
    assert np.isfinite(x[0]).all()
    assert np.isnan(x[1]).all()


def test_a_vector_that_is_all_masks_has_no_point_on_the_simplex():
    assert np.isnan(natively(search.by_newton, "project", float, v=[-np.inf] * 2, total=1)).all()
    with pytest.raises(InfeasibleError):
        prox.project([-np.inf] * 2, Simplex())
