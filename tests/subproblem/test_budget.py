"""A radius about a center is a budget, which no rounding may exceed."""

import math

import numpy as np
import pytest

from disfom import Box, L1Ball, L2Ball, prox


def exact_distance(x, center, weights=1, power=1):
    """The differences are exact, since each coordinate stays within a factor 2 of its center."""
    gaps = np.abs(x - center).astype(np.float64)
    return math.fsum(weights * gaps**power) ** (1 / power)


@pytest.mark.parametrize(("dtype", "level"), [(np.float32, 0.75), (np.float64, 0.75e9)])
@pytest.mark.parametrize("d", [3, 8, 100, 150_528])
@pytest.mark.parametrize("boxed", [False, True])
def test_the_exact_distance_is_within_the_radius(rng, dtype, level, d, boxed):
    center, box = np.full(d, level, dtype), Box(0, level + 0.011) if boxed else None
    eps, weights = float(np.finfo(dtype).eps), rng.choice([0.5, 1, 2], d)
    for shift in (np.full(d, 0.01), rng.uniform(-0.02, 0.02, d)):
        v = (center + shift).astype(dtype)
        for radius in d * 10 ** rng.uniform(-5, -3, 4):
            for x, w, power, r in (
                (prox.l1_ball(v, radius, center=center, constraint=box), 1, 1, radius),
                (
                    prox.l1_ball(v, radius, center=center, weights=weights, constraint=box),
                    weights,
                    1,
                    radius,
                ),
                (prox.project(v, L1Ball(radius, center) & box), 1, 1, radius),
                (prox.project(v, L2Ball(radius / d**0.5, center) & box), 1, 2, radius / d**0.5),
            ):
                distance = exact_distance(x, center, w, power)
                assert distance <= r * (1 + 64 * eps)
                assert distance >= r * (1 - 64 * eps) - 2 * d ** (1 / power) * eps * level


@pytest.mark.parametrize(("ball", "power"), [(L1Ball, 1), (L2Ball, 2)])
def test_contains_allows_one_rounding_for_each_coordinate(ball, power):
    center = np.full(150_528, 0.75, np.float32)
    spacing = float(np.spacing(center[0]))
    region = ball(1000 * spacing * center.size ** (1 / power), center)
    assert region.contains(center + np.float32(1001 * spacing))
    assert not region.contains(center + np.float32(1002 * spacing))
    assert region.contains(center + np.float32(1002 * spacing), tol=1e-6)


ONES = np.ones(1000)
# Each takes v and a radius, and returns the answer's groups as the rows of a matrix.
TINY = {
    "l1_ball": lambda v, r: prox.l1_ball(v, r)[:, None],
    "short": lambda v, r: prox.l1_ball(v[:4], r / 250)[:, None].repeat(250, axis=0),
    "sorted": lambda v, r: prox.l1_ball(v, r, method="sort")[:, None],
    "boxed": lambda v, r: prox.l1_ball(v, r, center=0, constraint=Box(-1, 1))[:, None],
    "weighted": lambda v, r: 4 * prox.l1_ball(v, r, weights=4 * ONES)[:, None],
    "metric": lambda v, r: prox.project(v, L1Ball(r), metric=ONES)[:, None],
    "step": lambda v, r: prox.l1_step(0 * v, v, 1, radius=r)[:, None],
    "l2 ball": lambda v, r: prox.project(v, L2Ball(r))[None],
    "groups": lambda v, r: prox.l1_ball(v.reshape(-1, 10), r, group_axis=1),
    "complex": lambda v, r: prox.l1_ball(v + 1j * v, r)[:, None].view(v.dtype),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("call", TINY)
def test_a_radius_holds_among_the_subnormal_numbers(dtype, call):
    info = np.finfo(dtype)
    if np.finfo(np.longdouble).maxexp == info.maxexp:
        pytest.skip("this platform has no wider type")
    least = float(info.smallest_subnormal)
    for size in (least, 0.85 * float(info.tiny), 1.0):
        for units in (750, 1250, 2750, 123_750):
            x = TINY[call](np.full(1000, size, dtype), units * least)
            distance = np.linalg.norm(x.astype(np.float64) / least, axis=1).sum()
            assert distance <= units * (1 + 64 * float(info.eps))
            assert size == least or distance >= units - 4000
