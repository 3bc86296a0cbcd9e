"""Slow, plain solvers and checks that share nothing with the package."""

import bisect
from fractions import Fraction

import numpy as np

from disfom import Box, L1Ball, prox

# Every float64 is a whole number of these units, with 64 bits to spare for the one division.
ONE = 2 ** (1074 + 64)
FAR = ONE << 3000
ROUNDING = 2**24


def units(values, size):
    def convert(value):
        if np.isinf(value):
            return FAR if value > 0 else -FAR
        numerator, denominator = value.as_integer_ratio()
        return numerator * (ONE // denominator)

    converted = np.array([convert(float(a)) for a in np.ravel(values)] + [0], dtype=object)[:-1]
    return np.broadcast_to(converted, size)


def clip(a, lower, upper):
    return np.minimum(np.maximum(a, lower), upper)


class Subproblem:
    """One subproblem, to be solved by the package and in exact integer arithmetic."""

    def __init__(self, function, v, parameter, center=None, box=None, ball=None):
        self.function, self.v, self.parameter = function, np.asarray(v), parameter
        self.center, self.box, self.ball = center, box, ball
        self.squared = function == "l1_squared"
        self.eps = float(np.finfo(self.v.dtype).eps)
        self.c = self._rounded(0 if center is None else center)
        self.lower, self.upper = (self._rounded(b) for b in box or (-np.inf, np.inf))
        self.alpha = ball[0] if ball else np.inf
        self.w = self._rounded(0 if ball[1] is None else ball[1]) if ball else self.c

    def __repr__(self):
        fields = (self.function, self.v, self.parameter, self.center, self.box, self.ball)
        with np.printoptions(floatmode="unique"):
            return f"Subproblem{fields}"

    def _rounded(self, values):
        return np.asarray(values, float).astype(self.v.dtype).astype(float)

    @property
    def constraint(self):
        if self.ball:
            return L1Ball(*self.ball) & Box(*self.box) if self.box else L1Ball(*self.ball)
        return Box(*self.box) if self.box else None

    def solve(self, **keywords):
        return getattr(prox, self.function)(
            self.v, self.parameter, center=self.center, constraint=self.constraint, **keywords
        )

    def exact(self):
        """The answer rounded to float64, and which radii bind. None if the sets do not meet."""
        v, c, w, lower, upper = (
            units(a, self.v.size) for a in (self.v, self.c, self.w, self.lower, self.upper)
        )
        psi, alpha = units([np.inf if self.squared else self.parameter, self.alpha], 2)
        rho = Fraction(self.parameter if self.squared else 0)
        sign = np.where(w > c, 1, -1).astype(object)
        near_c, near_w = clip(c, lower, upper), clip(w, lower, upper)
        if (
            abs(near_c - c).sum() > psi
            or abs(near_w - w).sum() > alpha
            or (abs(near_c - c) + abs(near_c - w)).sum() > psi + alpha
        ):
            return None

        def point(tau, mu):
            x = clip(v + sign * (mu - tau), np.minimum(c, w), np.maximum(c, w)) if mu else c
            return clip(clip(x, v - (tau + mu), v + (tau + mu)), lower, upper)

        def find_tau(mu):
            def excess(tau):
                norm = abs(point(tau, mu) - c).sum()
                return rho * norm - tau if self.squared else norm - psi - bool(mu) * ROUNDING

            if excess(0) <= 0:
                return 0
            ends = [near_c, near_w, clip(v, lower, upper)]
            knots = {k for end in ends for k in abs(v - end) - mu}
            if mu:
                knots |= {k for end in ends for k in sign * (v - end) + mu}
            knots = sorted({0, FAR, *(k for k in knots if k > 0)})
            i = bisect.bisect_left(knots, True, key=lambda tau: excess(tau) <= 0)
            lo, hi = knots[i - 1], knots[i]
            return lo + (hi - lo) * excess(lo) // (excess(lo) - excess(hi))

        def outside(mu):
            return (
                self.ball and abs(point(find_tau(mu), mu) - w).sum() > alpha + ROUNDING**2 // 2**8
            )

        lo = mu = 0
        if outside(0):
            reach = int(max(abs(v - near_c).max(), abs(v - near_w).max()))
            mu = 2 * reach + int(rho * abs(near_w - c).sum()) + 1
            while mu - lo > max(reach >> 60, 1):
                middle = (lo + mu) // 2
                lo, mu = (middle, mu) if outside(middle) else (lo, middle)
        tau = find_tau(mu)
        radii = [self.parameter] * (tau > 0 and not self.squared) + [self.alpha] * (mu > 0)
        return np.array([int(a) / ONE for a in point(tau, mu)]), radii

    def tolerance(self, answer, radii):
        """Promise 1."""
        sizes = [np.abs(answer).max(initial=0)]
        if self.center is not None or self.box or self.ball:
            sizes += [float(np.abs(a).max(initial=0)) for a in (self.v, self.c, self.w)]
        if self.box or self.ball:
            sizes += radii
        share = 32 * self.eps + (1e-10 if self.ball else 0)
        return share * max(sizes) + float(np.finfo(self.v.dtype).smallest_subnormal)

    def assert_exact(self, x, exact=None):
        answer, radii = exact or self.exact()
        assert x.dtype == self.v.dtype
        assert np.abs(x - answer).max(initial=0) <= self.tolerance(answer, radii), self
        assert np.all((self.lower <= x) & (x <= self.upper)), self
        if self.ball:
            assert L1Ball(*self.ball).contains(x), self
        elif not self.squared:
            assert L1Ball(self.parameter, self.center).contains(x), self

    def assert_optimal(self, x, info, tol, shift=0):
        """The optimality conditions with the returned multipliers. `shift` is Aᵀy."""
        x, tau, mu = x.astype(float), info.tau, info.mu
        assert tau >= 0
        assert mu >= 0
        pull = self.v + shift - x
        size = tol * max(float(np.abs(a).max()) for a in (self.v, self.c, self.w, x, tau, mu))
        least = tau * np.where(x > self.c, 1, -1) + mu * np.where(x > self.w, 1, -1)
        most = tau * np.where(x < self.c, -1, 1) + mu * np.where(x < self.w, -1, 1)
        assert np.all((pull >= least - size) | (x == self.lower)), self
        assert np.all((pull <= most + size) | (x == self.upper)), self
        assert np.all((self.lower <= x) & (x <= self.upper)), self
        norm = np.abs(x - self.c).sum()
        noise = tol * (np.abs(x).sum() + np.abs(x - self.w).sum() + norm)
        pairs = [(np.abs(x - self.w).sum(), self.alpha, mu)]
        if self.squared:
            assert abs(tau - self.parameter * norm) <= size + self.parameter * noise, self
        else:
            pairs.append((norm, self.parameter, tau))
        for distance, radius, multiplier in pairs:
            assert distance <= radius + noise, self
            assert multiplier <= size or distance >= radius - noise, self


DISTRIBUTIONS = {
    "normal": lambda rng, d: rng.standard_normal(d),
    "sorted": lambda rng, d: np.sort(rng.standard_normal(d)),
    "tied": lambda rng, d: rng.integers(-3, 4, d) / 10,
    "constant": lambda rng, d: np.full(d, 0.1),
    "heavy": lambda rng, d: rng.standard_cauchy(d),
    "periodic": lambda rng, d: np.resize(rng.standard_normal(16), d),
    "wide": lambda rng, d: rng.standard_normal(d) * 10 ** rng.uniform(-15, 15, d),
    "spike": lambda rng, d: rng.standard_normal(d) + 1e6 * (np.arange(d) == rng.integers(d)),
    "offset": lambda rng, d: 1e6 + rng.standard_normal(d),
    "zeros": lambda rng, d: rng.standard_normal(d) * (rng.random(d) < 0.02),
}
FUNCTIONS = ["l1_squared", "l1_ball"]
SETS = ["none", "center", "box", "bounds", "ball", "ball and box"]


def random_subproblem(rng, function, kind, d, dtype=np.float64, distribution="normal"):
    """A feasible subproblem, with radii that range from tiny to slack."""
    v = DISTRIBUTIONS[distribution](rng, d).astype(dtype)

    def draw(scale=1.0):
        return (scale * rng.standard_normal(d)).astype(dtype).astype(float)

    center = None if kind == "none" else draw(rng.choice([0.01, 1]))
    box = {"box": (-0.5, 0.75), "ball and box": (-1.0, 1.5)}.get(kind)
    if kind == "bounds":
        ends = np.sort([draw(), draw()], axis=0)
        ends[1] = np.where(rng.random(d) < 0.1, ends[0], ends[1])
        box = tuple(np.where(rng.random((2, d)) < 0.2, [[-np.inf], [np.inf]], ends))
    c = 0 if center is None else center
    w = (c + draw(rng.choice([0, 0.01, 1]))).astype(dtype).astype(float) if "ball" in kind else c
    # Both radii reach a point between the centers, and then some of the way to v.
    shared = np.clip(w + rng.choice([0, rng.random()]) * (c - w), *(box or (-np.inf, np.inf)))
    far = np.abs(np.clip(v, *(box or (-np.inf, np.inf))) - shared).sum()

    def radius(origin):
        share = rng.choice([1e-9, 1e-4, 0.01, 0.1, 0.5, 0.99, 1.5])
        return float(np.abs(shared - origin).sum() * (1 + 1e-12) + share * far)

    ball = (radius(w), w) if "ball" in kind else None
    rho = float(10 ** rng.uniform(-3, 3) / rng.choice([1, d]))
    return Subproblem(
        function, v, rho if function == "l1_squared" else radius(c), center, box, ball
    )
