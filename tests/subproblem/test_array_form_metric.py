"""The array form in a diagonal metric, and its search on hard data, against exact arithmetic."""

from decimal import Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest

from disfom._array import operators, search
from disfom._array.backend import Backend
from disfom._operators import L1, L1_BALL, L1_SQUARED, PROJECT
from disfom._problem.record import Problem

every_search = pytest.mark.parametrize(
    "find", [search.by_sorting, search.by_newton, search.by_all_pairs]
)
both_dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def solved(find, operator, data):
    with np.errstate(all="ignore"):
        return operators.solve(Backend(), find, Problem(operator, data))[0]


def exactly(operator, data):
    """The optimality conditions give x for each multiplier t. What they leave over is linear in t
    between the kinks, so its root is a fraction."""
    v = data["v"]

    def column(name, default):
        values = np.broadcast_to(data.get(name, default), v.shape)
        return [Fraction(float(a)) if np.isfinite(a) else float(a) for a in values]

    defaults = {"v": 0, "metric": 1, "weights": 1, "center": 0, "lower": -np.inf, "upper": np.inf}
    rows = list(zip(*(column(*item) for item in defaults.items()), strict=True))
    amount = Fraction(data["total" if operator is PROJECT else "parameter"].item())

    def at(t):
        if operator is PROJECT:
            return [min(max(v - t / m, lo, 0), hi) for v, m, _, _, lo, hi in rows]
        return [
            min(max(min(max(c, v - t * w / m), v + t * w / m), lo), hi)
            for v, m, w, c, lo, hi in rows
        ]

    def excess(t):
        norm = sum(w * abs(x - c) for x, (_, _, w, c, _, _) in zip(at(t), rows, strict=True))
        return amount * norm - t if operator is L1_SQUARED else norm - amount

    if operator is L1 or (operator is L1_BALL and excess(0) <= 0):
        return np.array(at(amount if operator is L1 else 0), float)
    kinks = {m * (v - end) / w for v, m, w, *ends in rows if w for end in ends if abs(end) < np.inf}
    kinks = sorted(kinks if operator is PROJECT else {0, *map(abs, kinks)})
    far = 10**400
    kinks = [-far, *kinks, far] if operator is PROJECT else [*kinks, far]
    while len(kinks) > 2:
        half = len(kinks) // 2
        kinks = kinks[half:] if excess(kinks[half]) > 0 else kinks[: half + 1]
    lo, hi = kinks
    return np.array(at(lo + (hi - lo) * excess(lo) / (excess(lo) - excess(hi))), float)


def assert_exact(find, operator, data, dtype):
    """Each row is within promise 1, and keeps its total or its budget."""
    data = {name: np.asarray(a, dtype) for name, a in data.items()}
    x, eps = solved(find, operator, data), float(np.finfo(dtype).eps)
    assert x.dtype == dtype
    for i, found in enumerate(x.astype(float)):
        row = {name: a[i] for name, a in data.items()}
        expected, center = exactly(operator, row), row.get("center", 0)
        size = np.abs([row["v"], center + expected * 0, expected]).max()
        size = max(size, row.get("total", [0])[0])
        np.testing.assert_allclose(found, expected, rtol=0, atol=32 * eps * size)
        if operator is PROJECT:
            assert found.sum() == pytest.approx(row["total"][0], rel=32 * eps)
        elif operator is L1_BALL:
            norm = (row.get("weights", 1) * np.abs(found - center)).sum()
            assert norm <= float(row["parameter"][0]) * (1 + 64 * eps)
        if "lower" in row:
            assert ((row["lower"] <= found) & (found <= row["upper"])).all()


METRICS = {
    "mild": lambda rng, shape: rng.uniform(0.5, 2, shape),
    "twelve orders": lambda rng, shape: 10 ** rng.uniform(-8, 4, shape),
    "two values": lambda rng, shape: rng.choice([1e-6, 1e6], shape),
    "tiny": lambda rng, shape: 10 ** rng.uniform(-36, -24, shape),
}


@every_search
@both_dtypes
@pytest.mark.parametrize("kind", METRICS)
@pytest.mark.parametrize(
    "operator", [PROJECT, L1, L1_SQUARED, L1_BALL], ids=["simplex", "l1", "squared", "ball"]
)
def test_a_metric_gives_the_exact_answer(rng, find, dtype, kind, operator):
    for d, boxed, weighted in [(1, 0, 0), (3, 1, 0), (12, 0, 1), (12, 1, 1), (20, 0, 0)]:
        shape = (4, d)
        metric, amount = METRICS[kind](rng, shape), 10 ** rng.uniform(-2, 0.5, (4, 1))
        data = {"v": rng.standard_normal(shape) * [[1], [1], [0.01], [1e4]], "metric": metric}
        if boxed:
            data |= {"lower": -rng.uniform(0.25, 1, shape), "upper": rng.uniform(0.25, 1, shape)}
        if operator is PROJECT:
            data["total"] = np.minimum(amount, 0.2 * d)
        else:
            data["parameter"] = amount * (1 if operator is L1_BALL else metric[:, :1])
            data["center"] = rng.integers(-2, 3, shape) / 8
            data |= {"weights": rng.choice([0, 0.5, 1, 3], shape)} if weighted else {}
        assert_exact(find, operator, data, dtype)


@every_search
def test_slow_coordinates_count_after_fast_ones_have_reached_their_caps(find):
    data = {"v": [[9, 7, -1, -1.25, -1.5, -9]], "metric": [[1e-6, 3e-6, 1e6, 1e6, 1e6, 1e6]]}
    bounds = {"lower": np.zeros((1, 6)), "upper": np.ones((1, 6)), "total": [[3]]}
    assert_exact(find, PROJECT, data | bounds, np.float32)


@every_search
def test_caps_near_the_spacing_of_the_floats_count_in_full(rng, find):
    """The floats at 2²³ are 1 apart, so each ramp's end there is rounded up or down."""
    v = np.c_[2.0**23 + rng.integers(0, 4, (30, 6)), rng.standard_normal((30, 3))]
    upper = rng.uniform(0.05, 1.7, v.shape)
    total = upper.sum(axis=1, keepdims=True) * rng.uniform(0.1, 0.95, (30, 1))
    data = {"v": v, "lower": 0 * v, "upper": upper, "total": total}
    data = {name: np.float32(a) for name, a in data.items()}
    expected = [exactly(PROJECT, {name: a[i] for name, a in data.items()}) for i in range(30)]
    np.testing.assert_allclose(solved(find, PROJECT, data), expected, rtol=0, atol=4e-6)


@every_search
def test_a_cap_that_would_round_up_to_more_than_the_total_leaves_the_rest(find):
    data = {"v": [2**23 + 2, 3, 1], "lower": [0], "upper": [0.625], "total": [0.875]}
    x = solved(find, PROJECT, {name: np.float32([a]) for name, a in data.items()})
    assert x.tolist() == [[0.625, 0.25, 0]]


@every_search
@pytest.mark.parametrize("others", [1e-30, 1e-15, 1, 1e15])
def test_weights_whose_squares_are_out_of_range(rng, find, others):
    weights = np.c_[others * rng.uniform(0.5, 2, (5, 8)), np.full(5, 1e30)]
    data = {"v": rng.standard_normal((5, 9)), "weights": weights, "parameter": [[2 * others]] * 5}
    assert_exact(find, L1_BALL, data, np.float32)


def onto_l2_ball(v, metric, radius):
    """Bisection on the exponent of the multiplier, in 40 digits."""
    with localcontext(prec=40):
        pairs = [(Decimal(float(a)), Decimal(float(m))) for a, m in zip(v, metric, strict=True)]
        lo, hi = Decimal("1e-90"), Decimal("1e90")
        for _ in range(80):
            x = [a * m / (m + (lo * hi).sqrt()) for a, m in pairs]
            is_long = sum(a * a for a in x) > Decimal(float(radius)) ** 2
            lo, hi = ((lo * hi).sqrt(), hi) if is_long else (lo, (lo * hi).sqrt())
    return np.array(x, float)


@both_dtypes
@pytest.mark.parametrize("kind", METRICS)
def test_an_l2_ball_in_a_metric_is_exact_for_a_radius_nearby(rng, dtype, kind):
    v, metric = (
        rng.standard_normal((12, 7)).astype(dtype),
        METRICS[kind](rng, (12, 7)).astype(dtype),
    )
    shares = [0, 1e-20, 1e-3, 0.1, 0.3, 0.5, 0.7, 0.9, 0.999, 1 - 1e-7, 1, 2]
    radius = (np.linalg.norm(v, axis=1) * shares).astype(dtype)
    x = solved(None, PROJECT, {"v": v, "metric": metric, "l2_radius": radius[:, None]})
    eps = float(np.finfo(dtype).eps)
    for found, *row, r in zip(np.abs(x), np.abs(v), metric, radius.tolist(), strict=True):
        least, most = (onto_l2_ball(*row, r * (1 + side * 32 * eps)) for side in (-1, 1))
        assert (least * (1 - 8 * eps) - 1e-70 <= found).all()
        assert (found <= most * (1 + 8 * eps)).all()
    assert (x * v >= 0).all()


@pytest.mark.parametrize("bad", [0, -1, np.inf, np.nan])
@pytest.mark.parametrize("name", ["total", "ball_radius", "l2_radius"])
def test_a_bad_metric_is_nan_in_that_vector_alone(bad, name):
    data = {"v": np.ones((2, 2)), "metric": np.array([[1, 2.0], [1, bad]]), name: np.ones((1, 1))}
    x = solved(search.by_sorting, PROJECT, data)
    assert np.isnan(x).tolist() == [[False, False], [True, True]]
