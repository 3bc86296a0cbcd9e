"""Layers whose every datum is an argument, for either framework or for `disfom.prox`."""

import numpy as np
import scipy.sparse

from disfom import Box, L1Ball, L2Ball, Polyhedron, Simplex

D = 5
_RNG = np.random.default_rng(3)
A = _RNG.standard_normal((3, D))
WEIGHTS = np.array([1, 0, 0.5, 2, 1.3])
# v, a number for each vector, a center, and lower and upper bounds
ARGUMENTS = (
    _RNG.standard_normal((4, D)),
    np.array([0.9, 1.1, 1.3, 0.8]),
    0.2 + 0.03 * _RNG.standard_normal(D),
    _RNG.uniform(0.01, 0.1, D),
    _RNG.uniform(0.35, 0.6, (4, D)),
)
NATIVE = {
    "box": lambda m, v, t, c, lo, hi, **k: m.project(v, Box(lo, hi), **k),
    "two boxes": lambda m, v, t, c, lo, hi, **k: m.project(v, Box(lo) & Box(-1, hi), **k),
    "simplex": lambda m, v, t, c, lo, hi, **k: m.project(v, Simplex(t), **k),
    "capped": lambda m, v, t, c, lo, hi, **k: m.project(v, Simplex(t) & Box(lo, hi), **k),
    "ball": lambda m, v, t, c, lo, hi, **k: m.project(
        v, L1Ball(t / 2, c, weights=WEIGHTS) & Box(lo, hi), **k
    ),
    "l2 ball": lambda m, v, t, c, lo, hi, **k: m.project(v, L2Ball(2 * t, c), **k),
    "l1": lambda m, v, t, c, lo, hi, **k: m.l1(v, t / 3, center=c, constraint=Box(lo, hi), **k),
    "l1_squared": lambda m, v, t, c, lo, hi, **k: m.l1_squared(
        v, t, center=c, weights=WEIGHTS, constraint=Box(-lo, hi), **k
    ),
    "l1_ball": lambda m, v, t, c, lo, hi, **k: m.l1_ball(
        v, t, center=3 * c, constraint=Box(lo, hi), **k
    ),
}
# The cases on the host that the stored graphs hold.
RELEASED = {
    "turnover": lambda m, v, t, c, lo, hi, **k: m.l1_ball(
        v, t / 2, center=c, constraint=Simplex(t) & Box(lo, hi), **k
    ),
    "two balls": lambda m, v, t, c, lo, hi, **k: m.l1_squared(
        v, t / 4, center=lo, constraint=L1Ball(t, c, weights=WEIGHTS), **k
    ),
    "row": lambda m, v, t, c, lo, hi, **k: m.project(
        v, Polyhedron(A[0], t[:, None] / 9, t[:, None] / 9) & Box(-hi, hi), **k
    ),
    "rows": lambda m, v, t, c, lo, hi, **k: m.l1_squared(
        v, t / 4, center=c, constraint=Polyhedron(A, -lo[:3], hi[:, :3] / 2) & Box(-1, 1), **k
    ),
    "sparse rows and a simplex": lambda m, v, t, c, lo, hi, **k: m.project(
        v, Polyhedron(SPARSE, upper=hi[:, :2]) & Simplex(t), **k
    ),
    "two polyhedra": lambda m, v, t, c, lo, hi, **k: m.project(
        v, Polyhedron(A[:2], c[:2]) & Polyhedron(A[2], upper=-t[:, None]), **k
    ),
}
HOSTED = RELEASED | {
    "l2 ball and box": lambda m, v, t, c, lo, hi, **k: m.project(
        v, L2Ball(t / 3, c) & Box(lo, hi), **k
    ),
    "l2 ball and simplex": lambda m, v, t, c, lo, hi, **k: m.l1_squared(
        v, t / 4, center=lo, constraint=L2Ball(t / 3, c) & Simplex(t), **k
    ),
    "l2 ball and a radius": lambda m, v, t, c, lo, hi, **k: m.l1_ball(
        v, t, center=lo, constraint=L2Ball(0.6 * t, c), **k
    ),
}
SPARSE = scipy.sparse.csr_array([[1.0, 1, 0, 0, 0], [0, 0, 1, 1, 0]])
LAYERS = NATIVE | HOSTED
