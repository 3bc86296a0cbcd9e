"""One set of each kind, and the optimality conditions for any of them."""

import numpy as np
import scipy.sparse

from disfom import Box, L1Ball, L2Ball, Polyhedron, Simplex, prox

OPERATORS = ["project", "l1", "l1_squared", "l1_ball"]


def regions(d, seed=1):
    """Each holds the point whose coordinates are all 1/d, and binds for a normal v."""
    rng = np.random.default_rng(seed)
    A, middle = rng.standard_normal((3, d)), np.full(d, 1 / d)
    rows = Polyhedron(A, A @ middle + [0, -0.1, -np.inf], A @ middle + [0, 0.1, 0.05])
    row = Polyhedron(scipy.sparse.csr_array(A[:1] + 1), upper=(A[0] + 1) @ middle + 0.1)
    shifted = middle + rng.uniform(-1, 1, d) / d
    weights = np.append(0, rng.uniform(0.5, 2, d - 1))
    return {
        "none": None,
        "box": Box(-0.3, 0.6),
        "ball": L1Ball(1.6),
        "weighted ball and box": L1Ball(2.1, shifted, weights=weights) & Box(-0.2, 0.7),
        "simplex": Simplex(),
        "capped simplex": Simplex() & Box(0.1 / d, 2.6 / d),
        "simplex and ball": Simplex() & L1Ball(0.45, middle * 1.01),
        "row and box": row & Box(-0.4, 0.8),
        "rows": rows,
        "l2 ball": L2Ball(0.9),
        "l2 ball and box": L2Ball(0.8, shifted) & Box(-0.1, 0.45),
        "l2 ball and simplex": L2Ball(0.25, middle * 1.01) & Simplex(),
        "l2 ball, ball and rows": L2Ball(0.6, shifted) & L1Ball(1.6, middle / 2) & rows,
        "everything": rows & Simplex() & row & L1Ball(2.1, shifted, weights=weights) & Box(0, 0.6),
    }


NAMES = list(regions(4))


def members(region):
    if not hasattr(region, "region"):
        return [] if region is None else [region]
    others = region.region if isinstance(region.region, tuple) else (region.region,)
    return [*others, *([] if region.box is None else [region.box])]


def call(module, operator, v, parameter, region, center=None, weights=None, **keywords):
    if operator == "project":
        return module.project(v, region, **keywords)
    function = getattr(module, operator)
    return function(v, parameter, center=center, weights=weights, constraint=region, **keywords)


def solve_and_verify(operator, v, parameter, region, center=None, weights=None, tol=1e-9):
    """The answer, once its multipliers have shown it optimal."""
    if operator == "project":
        x = prox.project(v, region)
        # The multipliers are those of the same problem with no penalty.
        info = prox.l1(v, 0, constraint=region, return_info=True)[1]
        operator, parameter, center, weights = "l1", 0, None, None
    else:
        x, info = call(prox, operator, v, parameter, region, center, weights, return_info=True)
    assert region is None or region.contains(x)
    c, w = 0 if center is None else center, 1 if weights is None else weights
    size = tol * max(np.abs(v).max(), np.abs(x).max(), info.tau * np.max(w), info.mu)
    pull, lower, upper = v - x, -np.inf, np.inf
    y = [] if info.y is None else list(info.y)
    norm = np.sum(w * np.abs(x - c))
    norms = [(c, w, info.tau)]
    limits = [(norm, parameter, info.tau, np.sum(w * np.ones(x.size)))] * (operator == "l1_ball")
    for part in sorted(members(region), key=lambda part: isinstance(part, Simplex)):
        if isinstance(part, Box):
            lower, upper = np.maximum(lower, part.lower), part.upper
        elif isinstance(part, Simplex):
            lower, pull = np.maximum(lower, 0), pull + y.pop(0)
        elif isinstance(part, L1Ball):
            b, u = (e if a is None else a for a, e in ((part.center, 0), (part.weights, 1)))
            norms.append((b, u, info.mu))
            limits.append(
                (np.sum(u * np.abs(x - b)), part.radius, info.mu, np.sum(u * np.ones(x.size)))
            )
        elif isinstance(part, L2Ball):
            away = x - (0 if part.center is None else part.center)
            pull = pull - info.nu * away
            limits.append((np.linalg.norm(away), part.radius, info.nu, 1))
        else:
            own, y = np.array(y[: part.lower.size]), y[part.lower.size :]
            pull, values = pull + part.A.T @ own, part.A @ x
            targets = np.select([own > 0, own < 0], [part.lower, part.upper], values)
            assert np.all(np.abs(values - targets) <= size * abs(part.A).sum(axis=1))
    assert not y
    least = sum(m * u * np.where(x > b + size, 1, -1) for b, u, m in norms)
    most = sum(m * u * np.where(x < b - size, -1, 1) for b, u, m in norms)
    assert np.all((lower <= x) & (x <= upper))
    assert np.all((pull >= least - size) | (x <= lower + size))
    assert np.all((pull <= most + size) | (x >= upper - size))
    for distance, radius, multiplier, weight in limits:
        assert multiplier >= 0
        assert distance <= radius + weight * size
        assert multiplier <= size or distance >= radius - weight * size
    if operator != "l1_ball":
        wanted = parameter if operator == "l1" else parameter * norm
        assert abs(info.tau - wanted) <= size * (1 + parameter * np.sum(w * np.ones(x.size)))
    return x
