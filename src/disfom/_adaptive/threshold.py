"""The threshold of `Adaptive`, and the estimates of the noise in whose units it stands."""

import math
from typing import NamedTuple

from scipy.special import ndtri

from disfom._adaptive.array_form import Measured
from disfom._adaptive.state import MEMORY, ScalarState, Settings

FORGET = 0.5  # At step k, the evidence of step j weighs (j/k) to this power.
POOL = 0.1  # This share of the mean variance is added to each coordinate's own.
PRECONDITION = True  # Whether a coordinate's noise scales its step.
PACE = 0.5  # A change of the threshold moves x by at most this share of one step's noise.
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


def pooling(n: ScalarState, separable: bool, largest: float) -> Pooling:
    """An early variance is rough, so it is pooled more. `largest` is that of the dtype."""
    pool, count = POOL + 1 / max(n.steps - 1, 1), max(n.count, 1)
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


def move(n: ScalarState, m: Measured, s: Settings, ceiling: float, step_variance: float) -> None:
    """Moves the threshold up to `ceiling`, or down while it holds signal back.

    A change of the threshold moves every coordinate that has passed it, and the error that this
    leaves would count as noise. So it is kept small beside the noise of this step.
    """
    if n.steps <= 2 or n.variance == 0 or not s.selectivity:
        n.threshold = ceiling
        return
    drift = 0.0
    if s.fresh is not None:  # Only a gradient that the evidence has not seen can judge it.
        square = m.gain * m.gain
        n.gain_square = MEMORY * (n.gain_square or square) + (1 - MEMORY) * square
        verdict = PATIENCE + (m.gain / math.sqrt(n.gain_square) if n.gain_square else 0.0)
        drift = s.fresh * min(verdict, RISE * verdict) + (1 - s.fresh) * STALE_RISE
    pace = PACE * math.sqrt(step_variance / n.variance)
    change = max(min(pace * drift, ceiling - n.threshold, pace), -pace)
    n.threshold = max(n.threshold + change, 0.0)
