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
