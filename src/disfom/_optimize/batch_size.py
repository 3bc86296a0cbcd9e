"""Measures the batch size that the paper's step needs."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from disfom._checks import checks
from disfom._checks.arguments import working_array
from disfom._optimize.estimators import Oracle, StochasticProblem
from disfom._optimize.objective import Objective

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

# Each size is judged by this many batches. Their mean then has about a third of one's noise.
_PILOTS = 8
_SIZES = [1 << k for k in range(3, 15)]


def batch_size(
    problem: StochasticProblem, x0: ArrayLike, *, rng: np.random.Generator | int | None = None
) -> int:
    """A size for `Minibatch` at which the largest entries of the gradient at `x0` are signal.

    The paper's step moves only those coordinates, and among d of them the largest noise is about
    √(2 ln d) standard deviations. This doubles the batch, from 8, until the gradient stands above
    that. It draws as many samples as 16 batches of the size that it returns.

    It takes the variables to be on one scale, and finds the size at which the strongest of them get
    going. For weaker ones, call it again at the point that the run has reached. Rare large values
    in the data can escape its few batches, and then need a larger batch or `L1TrustRegion`.

    Parameters
    ----------
    problem, x0, rng
        As in `minimize`. The problem needs `sample` and `gradient`.

    Returns
    -------
    int
        A power of two.

    Raises
    ------
    ValueError
        If the gradient is lost in its noise even in batches of 16,384, as it is at an optimum.

    Examples
    --------
    >>> from disfom.problems import FiniteSum
    >>> batch_size(FiniteSum(lambda x, rows: x - [4.0, 1.0], 100), [0.0, 0.0])  # There is no noise.
    8
    """
    x = checks.finite(working_array(x0, "x0"), "x0").copy()
    oracle = Oracle(Objective(problem, None, None), checks.generator(rng))
    oracle.require_samples()
    for size in _SIZES:
        # Welford's method keeps no gradient, and hypot keeps the squares in range.
        mean, spread = np.zeros((2, *x.shape))
        for k in range(1, _PILOTS + 1):
            gradient = checks.finite(oracle.gradient(x, oracle.sample(size)), "the gradient at x0")
            spread = np.hypot(spread, math.sqrt(1 - 1 / k) * (gradient - mean))
            mean += (gradient - mean) / k
        deviation = np.hypot.reduce(spread, axis=None) / math.sqrt((_PILOTS - 1) * max(x.size, 1))
        noise = math.sqrt(2 * math.log(max(x.size, 2))) * deviation
        # The pilots' mean has some noise too, which is taken off.
        if np.abs(mean).max(initial=0) - noise / math.sqrt(_PILOTS) > noise:
            return size
    raise ValueError(
        f"the gradient at x0 is zero or lost in its noise, even in batches of {size}; x0 may be "
        "optimal already"
    )


batch_size.__module__ = "disfom.theory"
