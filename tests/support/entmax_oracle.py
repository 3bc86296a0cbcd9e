"""entmax and its loss from their definitions, in extended precision."""

import mpmath
import numpy as np
from mpmath import mpf

ALPHAS = [1, 1 + 2.0**-40, 1 + 2.0**-20, 1.001, 1.1, 1.3, 1.5, 1.7, 1.999, 2]


def _answer(scores, counts, alpha):
    """Bisects on the threshold. Each score stands for `counts` of them."""
    e, top = alpha - 1, max(scores)

    def at(t):
        if e == 0:
            return [mpmath.exp(s - top - t) for s in scores]
        bases = [1 + e * (s - top - t) for s in scores]
        return [base ** (1 / e) if base > 0 else mpf(0) for base in bases]

    low, high = mpf(0), mpmath.log(sum(counts)) + 1
    for _ in range(100):
        middle = (low + high) / 2
        if mpmath.fdot(counts, at(middle)) >= 1:
            low = middle
        else:
            high = middle
    return at(high)


@mpmath.workdps(60)
def exact(v, alpha):
    """The answer for one vector, rounded to float64."""
    scores, places, counts = np.unique(v, return_inverse=True, return_counts=True)
    x = _answer([mpf(float(s)) for s in scores], counts.tolist(), mpf(float(alpha)))
    return np.array([float(p) for p in x])[places]


def _answer_and_loss(v, target, alpha):
    scores = [mpf(float(s)) for s in v]
    x = _answer(scores, [1] * len(v), alpha)
    support = [(p, s) for p, s in zip(x, scores, strict=True) if p > 0]
    if alpha == 1:
        entropy = -sum(p * mpmath.log(p) for p, _ in support)
    else:
        entropy = sum(p - p**alpha for p, _ in support) / (alpha * (alpha - 1))
    return [*x, sum(p * s for p, s in support) + entropy - scores[target]]


@mpmath.workdps(60)
def loss_and_rates(v, target, alpha):
    """The loss, and the derivatives in alpha of the answer and of the loss."""
    alpha, step = mpf(float(alpha)), mpf(10) ** -14
    here, there = (_answer_and_loss(v, target, a) for a in (alpha, alpha + step))
    rates = [float((b - a) / step) for a, b in zip(here, there, strict=True)]
    return float(here[-1]), np.array(rates[:-1]), rates[-1]


def hard_vectors(rng, alpha):
    """Spread, flat, tied, masked and far from 0, and a crowd just inside the support's edge."""
    crowd = np.zeros(50_000)
    crowd[7] = 0.999 / max(alpha - 1, 0.1)
    return [
        rng.standard_normal(5),
        3 * rng.standard_normal(17),
        1e-4 * rng.standard_normal(33),
        1e5 + rng.standard_normal(9),
        np.array([-np.inf, 0.3, -1e30, 0.1, -3e38]),
        np.array([3e38, -3e38, 3e38]),
        rng.integers(0, 12, 5000) / 4,
        np.repeat(-(0.5 ** np.arange(14)), 2 ** np.arange(14)[::-1]),
        np.zeros(1_000_000),
        crowd,
    ]


def assert_exact(x, v, alpha):
    """Each entry is within 32 eps of the largest, and the sum is within 32 eps of 1."""
    wanted, eps = exact(v, alpha), np.finfo(v.dtype).eps
    x = np.asarray(x)
    assert x.dtype == v.dtype
    assert np.abs(x - wanted).max() <= 32 * eps * wanted.max()
    assert abs(x.sum(dtype=np.float64) - 1) <= 32 * eps
    assert not x[wanted == 0].any()
