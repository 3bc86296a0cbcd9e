"""Proves that the feasible set is empty. A solver that fails proves nothing."""

import math

import numpy as np
import scipy.optimize
import scipy.sparse

from disfom._base.checks import Array
from disfom._subproblem.polyhedral.model import EPS, HIGHS_OPTIONS, Model, largest

# A combination of rows cancels in a column if this share of its terms is left.
_CANCELLED = 1e-13


def proven_gap(model: Model) -> tuple[float, float]:
    """A bound g > 0 such that each point of the box and the radius misses some row by g times its
    ℓ1 norm, or else 0; and the size of the point that misses by least."""
    anchor, base = model.anchor()
    if model.radius == math.inf:
        anchor = np.clip(0, model.lower, model.upper)
    budget = max(model.radius - base, 0)
    room = np.concatenate([model.upper - anchor, anchor - model.lower])
    above, below = (np.flatnonzero(np.isfinite(b)) for b in (model.floor, model.ceiling))
    A = scipy.sparse.vstack([-model.A[above], model.A[below]], format="csr")
    sizes = np.maximum(np.concatenate([model.row_sizes[above], model.row_sizes[below]]), 1)
    limits = np.concatenate([-model.floor[above], model.ceiling[below]])
    rows = scipy.sparse.hstack([A, -A, -sizes[:, None]], format="csr")
    if budget < math.inf:
        rows = scipy.sparse.vstack([rows, np.append(np.ones(room.size), 0)[None]], format="csr")

    # Minimise the worst miss over x = anchor + up − down. The second round starts from the first's
    # answer, in units of its miss, and so sees gaps below the solver's tolerance.
    moves, x = np.zeros(room.size), anchor
    for _ in range(2):
        spare = limits - A @ x
        unit = -float((spare / sizes).min(initial=0))
        if not 0 < unit < math.inf:
            break
        if budget < math.inf:
            spare = np.append(spare, max(budget - moves.sum(), 0))
        result = scipy.optimize.linprog(
            np.append(np.zeros(room.size), 1),
            A_ub=rows,
            b_ub=np.minimum(spare / unit, 1 / EPS),
            bounds=np.append(
                np.column_stack([-moves, room - moves]) / unit, [[0, math.inf]], axis=0
            ),
            options=HIGHS_OPTIONS,
        )
        if result.status != 0:
            break
        moves = np.clip(moves + unit * result.x[:-1], 0, room)
        x = anchor + moves[: x.size] - moves[x.size :]
        weights = -result.ineqlin.marginals[: sizes.size]
        weights[weights < _CANCELLED * largest(weights)] = 0
        if weights.any():
            normal = A.T @ weights
            normal[np.abs(normal) <= _CANCELLED * (abs(A).T @ weights)] = 0
            least = normal @ anchor - _greatest_gain(
                np.concatenate([-normal, normal]), room, budget
            )
            gap = (least - weights @ limits) / (weights @ sizes)
            if gap > 0:
                return float(gap), largest(x, limits[weights > 0] / sizes[weights > 0])
    return 0.0, largest(x)


def _greatest_gain(rates: Array, room: Array, budget: float) -> float:
    """The maximum of rates·z over 0 ≤ z ≤ room and Σz ≤ budget."""
    order = np.argsort(-rates)[: np.count_nonzero(rates > 0)]
    spent = np.minimum(np.cumsum(room[order]), budget)
    if spent.size and spent[-1] == math.inf:
        return math.inf
    return float(rates[order] @ np.diff(spent, prepend=0))
