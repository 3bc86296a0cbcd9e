"""Proves that the feasible set is empty. A solver that fails proves nothing."""

import math

import numpy as np
import scipy.sparse

from disfom._base.checks import Array
from disfom._subproblem.linear_program import least_excess
from disfom._subproblem.polyhedral.model import Model, largest
from disfom._subproblem.polyhedral.newton import Point
from disfom._subproblem.polyhedral.segments import cut

# A combination of rows cancels in a column if this share of its terms is left.
_CANCELLED = 1e-13


class Inequalities:
    """The feasible set as matrix·z ≤ limits, over the segments' variables.

    A gap is a number g > 0 such that each point of the box, the ball and the radius misses some row
    by g times its ℓ1 norm. It comes with the size of the numbers that it is a difference of.
    """

    def __init__(self, model: Model) -> None:
        limited = model.radius < math.inf
        self._segments = cut(model, model.into_box(model.center if limited else None), limited)
        self._above, self._below = np.isfinite(model.floor), np.isfinite(model.ceiling)
        A = scipy.sparse.csr_array(model.rows.A)
        A = scipy.sparse.csr_array(scipy.sparse.vstack([-A[self._above], A[self._below]]))
        bounds = np.concatenate([-model.floor[self._above], model.ceiling[self._below]])
        sizes = np.maximum(
            np.concatenate([model.rows.sizes[f] for f in (self._above, self._below)]), 1
        )
        norms = [n for n in (self._segments.penalty, self._segments.ball) if n is not None]
        rates = [scipy.sparse.csr_array(norm.rates[None]) for norm in norms]
        self._matrix = scipy.sparse.vstack([self._segments.pick(A), *rates], format="csr")
        spare = [norm.limit - norm.base for norm in norms]
        self._limits = np.append(bounds - A @ self._segments.anchor, spare)
        self._shares = np.append(sizes, np.zeros(len(norms)))
        self._sizes = np.append(bounds / sizes, np.zeros(len(norms)))

    def gap_from(self, point: Point) -> tuple[float, float]:
        """What the multipliers prove. On an empty set, Newton's method drives them that way."""
        held = (self._segments.penalty, point.relaxed.tau), (self._segments.ball, point.relaxed.mu)
        norms = [multiplier for norm, multiplier in held if norm is not None]
        weights = np.concatenate([point.y[self._above], -point.y[self._below], norms])
        return self._proven(np.maximum(weights, 0), point.relaxed.x)

    def widest_gap(self) -> tuple[float, float]:
        """By minimising the worst miss.

        The second round starts from the first's answer, in units of its miss, and so sees gaps
        below the solver's tolerance.
        """
        segments, rows = self._segments, self._shares > 0
        z = np.zeros(segments.origin.size)
        for _ in range(2):
            spare = self._limits - self._matrix @ z
            unit = -float((spare / np.maximum(self._shares, 1)).min(initial=0))
            if not 0 < unit < math.inf:
                break
            spare = np.where(rows | (not z.any()), spare, np.maximum(spare, 0))
            room = (segments.lower - z) / unit, (segments.upper - z) / unit
            optimum = least_excess(self._matrix, spare / unit, self._shares, *room)
            if optimum is None:
                break
            z = np.clip(z + unit * optimum.z, segments.lower, segments.upper)
            gap, size = self._proven(optimum.multipliers, segments.point(z))
            if gap > 0:
                return gap, size
        return 0.0, 0.0

    def _proven(self, weights: Array, x: Array) -> tuple[float, float]:
        """The weighted sum of the inequalities, at its least over the box."""
        weights = weights / largest(weights)
        weights[~(weights >= _CANCELLED)] = 0
        rates = self._matrix.T @ weights
        counts = np.abs(rates) > _CANCELLED * (abs(self._matrix).T @ weights)
        ends = np.where(rates > 0, self._segments.lower, self._segments.upper)
        gap = (rates[counts] @ ends[counts] - weights @ self._limits) / (weights @ self._shares)
        return (float(gap), largest(x, self._sizes[weights > 0])) if gap > 0 else (0.0, 0.0)


def widest_gap(model: Model) -> tuple[float, float]:
    """As `Inequalities.widest_gap`. The rows remember it for the last feasible set."""
    trust_region = (model.radius, model.center, model.weights) if model.radius < math.inf else ()
    data = (*model.parts, model.floor, model.ceiling, *trust_region)
    key = [None if part is None else np.asarray(part).tobytes() for part in data]
    known = model.rows.last_gap
    if known is None or known[0] != key:
        known = model.rows.last_gap = key, Inequalities(model).widest_gap()
    return known[1]
