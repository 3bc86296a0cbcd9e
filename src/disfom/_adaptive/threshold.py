"""The threshold of `Adaptive`, and the estimates of the noise in whose units it stands."""

import math
from typing import NamedTuple

from scipy.special import ndtr, ndtri, stdtrit

from disfom._adaptive.array_form import Measured
from disfom._adaptive.state import MEMORY, OPENING, ScalarState, Settings

FORGET = 0.5  # At step k, the evidence of step j weighs (j/k) to this power.
POOL = 0.1  # This share of the mean variance is added to each coordinate's own.
PRECONDITION = True  # Whether a coordinate's noise scales its step.
PACE = 0.5  # A change of the threshold moves x by at most this share of one step's noise.
# Once lr is below this share of its largest, that pace falls in proportion to it. In the benchmark
# a larger share keeps more words of the reviews, and a smaller one leaves the small table's error.
SLOWING = 0.2
PATIENCE = 0.55  # The threshold falls while the evidence against it is more than this.
# It rises at this share of the pace at which it falls. Near a saddle the signal is too weak to
# show, and a threshold that came back at once would hold x there.
RISE = 0.3
# Rows that were seen before would bear out their own noise. So they raise it, at this pace.
STALE_RISE = 0.4


class Pooling(NamedTuple):
    """The members of `Coefficients` that mix a coordinate's own noise with the mean."""

    slope: float
    floor: float
    pooled: float


def _pool(n: ScalarState) -> float:
    """The share of the mean variance that is added to each. Early ones are rough, and get more."""
    return POOL + 1 / max(n.steps - 1, 1)


def pooling(n: ScalarState, separable: bool, largest: float) -> Pooling:
    """`largest` is the largest number of the dtype."""
    pool, count = _pool(n), max(n.count, 1)
    pooled = pool * n.variance / count
    if PRECONDITION and separable and n.squares * largest > count:
        return Pooling(count / n.squares / (1 + pool), pool / (1 + pool), pooled)
    return Pooling(0.0, 1.0, pooled)


def keep(n: ScalarState) -> float:
    """The share of the evidence that outlasts this step."""
    return math.pow(1 - 1 / max(n.steps - 1, 1), FORGET)


def lasting_share(m: Measured) -> float:
    """The share of the noise's variance that adds up. Gradients that cancel in pairs do not."""
    return m.scaled_pairs / m.scaled_noise if m.scaled_pairs < m.scaled_noise else 1.0


def level(n: ScalarState, selectivity: float) -> float:
    """Benjamini and Hochberg's level is the fixed point of this, followed from step to step."""
    rate = (1 - selectivity) * max(n.passed, 1) / max(n.count, 1)
    return -float(ndtri(min(rate, 1) / 2)) if selectivity and n.steps > 1 else 0.0


def student_level(n: ScalarState, normal_level: float, newest_variance: float) -> float:
    """Returns the level that pure noise passes as rarely as a normal passes `normal_level`.

    While the stepsize grows, a few steps hold most of the variance, so its estimate is rough and
    the score follows Student's t. docs/adaptive.md derives the degrees of freedom.
    """
    if not (normal_level and newest_variance):
        return normal_level
    widening = 1 + _pool(n)
    freedom = 2 * widening**2 * (n.variance / newest_variance)
    return -float(stdtrit(freedom, ndtr(-normal_level))) / math.sqrt(widening)


def move(n: ScalarState, m: Measured, s: Settings, ceiling: float, step_variance: float) -> None:
    """Moves the threshold up to `ceiling`, or down while it holds signal back.

    A change of the threshold moves every coordinate that has passed it, and the error that this
    leaves would count as noise. So it is kept small beside the noise of this step.
    """
    if n.steps <= OPENING:
        # A jump down would release many coordinates at once, each with all of its noise.
        n.threshold = max(ceiling, n.threshold)
        return
    if n.variance == 0 or not s.selectivity:
        n.threshold = ceiling
        return
    drift = 0.0
    if s.fresh is not None:  # Only a gradient that the evidence has not seen can judge it.
        square = m.gain * m.gain
        n.gain_square = MEMORY * (n.gain_square or square) + (1 - MEMORY) * square
        verdict = PATIENCE + (m.gain / math.sqrt(n.gain_square) if n.gain_square else 0.0)
        drift = s.fresh * min(verdict, RISE * verdict) + (1 - s.fresh) * STALE_RISE
    pace = PACE * math.sqrt(step_variance / n.variance)
    # Slow down with lr. A steady drift displaces x by its pace over the stepsize, and both are in
    # proportion to lr, so the error would otherwise last to the end.
    pace *= s.lr / max(s.lr, SLOWING * n.largest_lr)
    change = max(min(pace * drift, ceiling - n.threshold, pace), -pace)
    n.threshold = max(n.threshold + change, 0.0)
