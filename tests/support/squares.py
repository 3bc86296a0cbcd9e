"""Problems for `least_squares` and `quadratic`, with checks that share no code with them."""

import functools
import operator
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from disfom import Box, L1Ball, Polyhedron, Simplex, prox


@dataclass
class Fit:
    """½‖Ax − b‖² + tiltᵀx and the penalties. With a tilt, it is solved as a quadratic."""

    A: np.ndarray
    b: np.ndarray
    l1: object = 0.0
    l2: object = 0.0
    center: object = 0.0
    box: Box | None = None
    simplex: Simplex | None = None
    ball: L1Ball | None = None
    rows: Polyhedron | None = None
    tilt: np.ndarray | None = None

    @property
    def constraint(self):
        sets = [s for s in (self.box, self.simplex, self.ball, self.rows) if s is not None]
        return functools.reduce(operator.and_, sets) if sets else None

    def each(self, value):
        return np.broadcast_to(np.asarray(value, float), self.A.shape[1])

    def as_quadratic(self):
        l2 = self.each(self.l2)
        g = (0 if self.tilt is None else self.tilt) - self.A.T @ self.b - l2 * self.center
        return self.A.T @ self.A + np.diag(l2), g

    def solve(self, form=np.asarray, **keywords):
        keywords |= {"l1": self.l1, "center": self.center, "constraint": self.constraint}
        if self.tilt is None:
            return prox.least_squares(form(self.A), self.b, l2=self.l2, **keywords)
        H, g = self.as_quadratic()
        return prox.quadratic(form(H), g, **keywords)

    def value(self, x):
        move, residual = x - self.center, self.A @ x - self.b
        linear = 0 if self.tilt is None else self.tilt @ x
        return (
            residual @ residual / 2 + linear + np.sum(self.l1 * abs(move) + self.l2 * move**2 / 2)
        )

    def bounds(self):
        lower, upper = (self.box.lower, self.box.upper) if self.box else (-np.inf, np.inf)
        return self.each(np.maximum(lower, 0) if self.simplex else lower), self.each(upper)

    def linear_rows(self):
        """The polyhedron's rows and then the sum, with their bounds."""
        n = self.A.shape[1]
        parts = [(np.zeros((0, n)), [], [])]
        if self.rows:
            parts.append((self.rows.A, self.rows.lower, self.rows.upper))
        if self.simplex:
            parts.append((np.ones((1, n)), [self.simplex.total], [self.simplex.total]))
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def ball_data(self):
        center, weights = (self.ball.center, self.ball.weights) if self.ball else (0, 0)
        return self.each(0 if center is None else center), self.each(
            1 if weights is None else weights
        )


def assert_optimal(fit, x, info, share=1e-12):
    """The optimality conditions prove that x is optimal. They are strict about kinks: a coordinate
    that is beside one, by however little, must have that side's slope."""
    assert fit.constraint is None or fit.constraint.contains(x)
    (lower, upper), (C, low, high) = fit.bounds(), fit.linear_rows()
    ball_center, weights = fit.ball_data()
    assert ((lower <= x) & (x <= upper)).all()
    y = np.zeros(0) if info.y is None else info.y
    slack = 1e-10 * abs(C).sum(axis=1) * abs(x).max(initial=0)
    assert (abs(C @ x - low) <= slack)[y > 0].all()
    assert (abs(C @ x - high) <= slack)[y < 0].all()
    assert info.mu >= 0
    if info.mu > 0:
        assert weights @ abs(x - ball_center) >= fit.ball.radius - 1e-13 * (weights @ (1 + abs(x)))

    tilt = 0 if fit.tilt is None else fit.tilt
    above = below = fit.A.T @ (fit.A @ x - fit.b) + tilt + fit.l2 * (x - fit.center) - y @ C
    for kink, weight in ((fit.center, fit.l1), (ball_center, info.mu * weights)):
        above = above + np.where(x >= kink, weight, -weight)
        below = below + np.where(x > kink, weight, -weight)
    lengths = np.sqrt((fit.A**2).sum(axis=0) + fit.l2)
    terms = lengths * (np.linalg.norm(fit.b) + lengths @ abs(x)) + fit.l1 + abs(tilt)
    terms = terms + abs(y) @ abs(C) + info.mu * weights
    if len(y) or fit.ball:  # A multiplier passes on the rounding of the coordinates that set it.
        terms = terms + terms.max() * ((C != 0).any(axis=0) | (weights > 0))
    assert (above >= -share * terms)[x < upper].all()
    assert (below <= share * terms)[x > lower].all()


def conic(fit):
    """Clarabel's status and answer. The variables are x and its distances from the two centers."""
    import clarabel

    n = fit.A.shape[1]
    (H, g), (lower, upper), (C, low, high) = fit.as_quadratic(), fit.bounds(), fit.linear_rows()
    ball_center, weights = fit.ball_data()
    eye, zero, center = np.eye(n), np.zeros((n, n)), fit.each(fit.center)
    on_x = np.hstack([np.vstack([eye, C]), np.zeros((n + len(C), 2 * n))])
    kinks = np.block([[eye, -eye, zero], [-eye, -eye, zero], [eye, zero, -eye], [-eye, zero, -eye]])
    G = np.vstack([on_x, -on_x, kinks, np.r_[np.zeros(2 * n), weights]])
    radius = fit.ball.radius if fit.ball else np.inf
    h = np.r_[upper, high, -lower, -low, center, -center, ball_center, -ball_center, radius]
    P, kept = np.zeros((3 * n, 3 * n)), np.isfinite(h)
    P[:n, :n] = np.triu(H)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    found = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix(P),
        np.r_[g, fit.each(fit.l1), np.zeros(n)],
        scipy.sparse.csc_matrix(G[kept]),
        h[kept],
        [clarabel.NonnegativeConeT(int(kept.sum()))],
        settings,
    ).solve()
    return str(found.status), np.array(found.x[:n])


def integer_fit(rng, most=7, most_rows=5):
    """Small integers make ties, twin and zero columns, dependent rows and degenerate vertices."""
    m, n, reach = rng.integers(1, most + 1), rng.integers(1, most + 1), rng.integers(1, 4)

    def draw(*shape):
        return rng.integers(-reach, reach + 1, shape).astype(float)

    def sometimes(value, otherwise=None, chance=0.5):
        return value if rng.random() < chance else otherwise

    A = draw(m, n)
    A[:, rng.integers(n)] = sometimes(A[:, 0], sometimes(0.0, draw(m)), 0.3)
    inside = sometimes(abs(draw(n)), draw(n)) * (rng.random(n) < 0.7)
    fit = Fit(A, sometimes(A @ inside, draw(m), 0.3), center=sometimes(draw(n), 0.0))
    fit.l1 = sometimes(sometimes(abs(draw(n)), 1.0), 0.0)
    fit.l2, fit.tilt = sometimes(abs(draw(n)), 0.0, 0.2), sometimes(draw(n), chance=0.3)

    def around(values):
        gaps = rng.choice([0, 0, 1, 2, np.inf], (2, len(values)))
        return values - gaps[0], values + gaps[1]

    fit.box = sometimes(Box(*around(inside)))
    if (inside >= 0).all():
        fit.simplex = sometimes(Simplex(inside.sum() + sometimes(1, 0, 0.1)))
    center, weights = sometimes(draw(n), np.zeros(n)), sometimes(abs(draw(n)), np.ones(n))
    radius = max(0, weights @ abs(inside - center) + rng.choice([-1, 0, 0, 1]))
    fit.ball = sometimes(L1Ball(radius, center, weights=weights), chance=0.4)
    C = draw(rng.integers(1, most_rows + 1), n)
    C[-1] = sometimes(C[0] + C[len(C) // 2], C[-1])
    fit.rows = sometimes(Polyhedron(C, *around(C @ inside + sometimes(draw(len(C)), 0, 0.1))))
    return fit
