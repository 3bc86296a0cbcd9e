"""Problems on a small grid of integers, where corners are common, and a judge of their Jacobians.

An operator is piecewise smooth in its data. A matrix is the limit of its Jacobians at nearby points
if it predicts `disfom.prox` on an open set of small changes, so one random change that it predicts
is the proof.
"""

import numpy as np

from disfom import Box, L1Ball, L2Ball, Polyhedron, Simplex, SolverError, prox

D = 3
ROW, WEIGHTS = np.array([1.0, 2, -1]), np.array([1.0, 0, 2])
# The size of each datum, and the integers that it takes.
DATA = {
    "v": (D, range(-3, 4)),
    "t": (1, range(4)),
    "k": (1, range(3)),
    "c": (D, range(-1, 2)),
    "b": (D, range(-1, 2)),
    "lo": (D, range(-1, 1)),
    "hi": (D, range(3)),
}


def box(a):
    return Box(a["lo"], a["hi"])


def row(a):
    return Polyhedron(ROW, a["k"] - 2, a["t"] + a["k"] - 2)


def penalised(operator, region=lambda a: None, weights=None):
    return lambda m, a, **k: getattr(m, operator)(
        a["v"], a["t"][0], center=a["c"], weights=weights, constraint=region(a), **k
    )


def projection(region):
    return lambda m, a, **k: m.project(a["v"], region(a), **k)


PENALTIES = ("l1", "l1_squared", "l1_ball")
NATIVE = {
    "box": projection(box),
    "simplex": projection(lambda a: Simplex(a["t"][0])),
    "capped simplex": projection(lambda a: Simplex(a["t"][0]) & box(a)),
    "ball": projection(lambda a: L1Ball(a["t"][0], a["c"])),
    "weighted ball and box": projection(
        lambda a: L1Ball(a["t"][0], a["c"], weights=WEIGHTS) & box(a)
    ),
    "l2 ball": projection(lambda a: L2Ball(a["t"][0], a["c"])),
    **{name: penalised(name) for name in PENALTIES},
    **{f"{name} in a box": penalised(name, box) for name in PENALTIES},
    **{f"weighted {name} in a box": penalised(name, box, WEIGHTS) for name in PENALTIES},
}
REGIONS = {
    "a capped simplex": lambda a: Simplex(a["k"][0]) & box(a),
    "a ball and a box": lambda a: L1Ball(a["k"][0], a["b"]) & box(a),
    "a row and a box": lambda a: row(a) & box(a),
}
HOSTED = {
    "row and box": projection(REGIONS["a row and a box"]),
    "simplex and ball": projection(lambda a: Simplex(a["k"][0]) & L1Ball(a["t"][0], a["b"])),
    "simplex and row": projection(lambda a: Simplex(a["hi"][0]) & row(a)),
    # The ball must have room in the box, or else the answer is not piecewise smooth.
    "l2 ball and box": projection(
        lambda a: L2Ball(a["t"][0] + 1, a["c"]) & Box(a["c"] + a["lo"], a["c"] + a["hi"])
    ),
    **{
        f"{name} on {where}": penalised(name, region)
        for name in PENALTIES
        for where, region in REGIONS.items()
    },
}
CASES = NATIVE | HOSTED


def named(flat):
    """The data by name, from one vector of any framework."""
    ends = np.cumsum([size for size, _ in DATA.values()]).tolist()
    return {k: flat[end - DATA[k][0] : end] for k, end in zip(DATA, ends, strict=True)}


def answer(case, flat):
    """That of `disfom.prox`, or None if it gives none."""
    try:
        return CASES[case](prox, named(flat))
    except (SolverError, ValueError):
        return None


def points(case, count, seed=0):
    """Data on the grid, each as one vector."""
    rng, found = np.random.default_rng(seed), []
    while len(found) < count:
        flat = np.concatenate([rng.choice(values, size) for size, values in DATA.values()])
        if answer(case, flat := flat.astype(float)) is not None:
            found.append(flat)
    return np.array(found)


def is_a_limit(case, flat, jacobian, tries=40_000):
    rng, x = np.random.default_rng(0), answer(case, flat)
    sizes = [size for size, _ in DATA.values()]

    def predicts(change):
        moved = answer(case, flat + change)
        return moved is not None and np.abs(moved - x - jacobian @ change).max() < 2e-14

    for _ in range(tries):
        # A face can be a narrow cone, which needs one datum to move as a whole or far more.
        common = np.repeat(rng.standard_normal(len(sizes)), sizes)
        scales = np.repeat(10 ** rng.uniform(-1.5, 0, len(sizes)), sizes)
        change = 1e-8 * scales * (common + rng.standard_normal(flat.size))
        # Among so many tries one may fit by chance, but then its neighbour does not.
        if predicts(change) and predicts(change * rng.uniform(0.9, 1.1, flat.size)):
            return True
    return False
