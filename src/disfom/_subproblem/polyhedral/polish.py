"""Newton's method on the rows' multipliers y.

For any y, the kernel at v + Aᵀy meets every optimality condition but those of the rows. What is
left of those, the defect, is piecewise linear in y, so from a good start a few Newton steps bring
it down to rounding. A small defect proves the answer, whatever the start was.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

from disfom._base.checks import Array
from disfom._subproblem.polyhedral.model import EPS, ROUNDING, Model, largest

_MAX_STEPS = 200
# Dependent rows can leave a defect that no step removes. It may be this share of the data.
_STALLED = 1e-13
# Steps to wait for the defect to halve, once it is that small and before.
_PATIENCE, _LONG_PATIENCE = 4, 40
# Added to the Newton matrix, which is singular for repeated rows. Its entries are of order 1.
_DAMPING = (1e-14, 1e-4)
# Up to this many rows the Newton matrix is formed; beyond, it might fill in, and stays factored.
_DENSE_ROWS = 1000
# Where the dual is flat, a line search grows its step by this factor, this many times.
_GROWTH, _GROWTHS = 16.0, 16


class Point(NamedTuple):
    y: Array
    shifted: Array  # v + Aᵀy, updated step by step so that each step's rounding is its own size
    x: Array
    tau: float
    values: Array  # Ax
    defect: Array  # the dual function's direction of steepest ascent


class Polished(NamedTuple):
    point: Point
    level: float  # the size of the numbers whose rounding reaches x
    steps: int
    converged: bool


def point_at(model: Model, y: Array, shifted: Array) -> Point:
    if not np.isfinite(shifted).all():
        raise OverflowError("the multipliers overflow")
    x, tau = model.relaxed(shifted)
    values = model.A @ x
    nearest = np.clip(values, model.floor, model.ceiling)
    targets = np.where(y > 0, model.floor, np.where(y < 0, model.ceiling, nearest))
    return Point(y, shifted, x, tau, values, targets - values)


def _free(model: Model, point: Point) -> Array:
    """The coordinates that follow a small change in y."""
    moves = (point.x != model.center) | (point.tau == 0)
    return np.flatnonzero(moves & (model.lower < point.x) & (point.x < model.upper))


def _newton_direction(model: Model, point: Point, rows: Array, damping: float) -> Array:
    """Solves (B(I − γssᵀ)Bᵀ + damping·I)Δ = defect, for the block B of these rows and the free
    coordinates. s holds their signs, and the rank-one term is the response of τ."""
    free = _free(model, point)
    block = model.A[rows][:, free]
    signs = np.sign(point.x[free] - model.center[free])
    give = 1 / model.rho if model.rho else 0.0 if point.tau > 0 else math.inf
    coupled = free.size > 0 and give < math.inf
    column = block @ signs
    if rows.size <= _DENSE_ROWS:
        dense = 8 * block.nnz > rows.size * free.size
        block = block.toarray() if dense else block
        matrix = block @ block.T if dense else (block @ block.T).toarray()
        if coupled:
            matrix -= np.outer(column, column) / (free.size + give)
        spectrum, basis = np.linalg.eigh(matrix)
        step: Array = basis @ (basis.T @ point.defect[rows] / (np.abs(spectrum) + damping))
        return step
    identity = scipy.sparse.identity
    system = scipy.sparse.bmat(
        [[damping * identity(rows.size), block], [block.T, -identity(free.size)]], format="csc"
    )
    factors = scipy.sparse.linalg.splu(system)

    def solve(right: Array) -> Array:
        return np.asarray(factors.solve(np.append(right, np.zeros(free.size)))[: rows.size])

    step = solve(point.defect[rows])
    if coupled:  # Sherman and Morrison
        response = solve(column)
        margin = max(free.size + give - column @ response, EPS * free.size)
        step = step + response * (column @ step / margin)
    return step


def _line_search(model: Model, point: Point, direction: Array) -> Point:
    """Follows the direction while the dual rises. An inequality's multiplier stops at 0."""
    side = np.sign(np.where(point.y != 0, point.y, point.defect))
    targets = np.where(side > 0, model.floor, model.ceiling)
    signed = model.floor < model.ceiling
    weights = direction / largest(direction)

    def move(length: float) -> tuple[Point, float]:
        stopped = signed & (side * (point.y + length * direction) < 0)
        change = np.where(stopped, -point.y, length * direction)
        reached = point_at(model, point.y + change, point.shifted + model.A.T @ change)
        moving = ~stopped & (direction != 0)
        return reached, float(weights[moving] @ (targets - reached.values)[moving])

    reached, slope = move(1.0)
    if largest(reached.defect) <= largest(point.defect) / 2:
        return reached
    short, long = 0.0, 1.0
    for _ in range(_GROWTHS):
        if slope <= 0:
            break
        short, long = long, long * _GROWTH
        slope = move(long)[1]
    if slope > 0 or move(short)[1] <= 0:
        return reached
    # Stopping just past the summit leaves a multiplier that reached 0 at exactly 0.
    length = scipy.optimize.brentq(
        lambda a: move(a)[1] or -math.ulp(0), short, long, xtol=1e-300, rtol=1e-10, disp=False
    )
    return move(length * (1 + 2e-10))[0]


def polish(model: Model, y: Array, scale: float, max_steps: int = _MAX_STEPS) -> Polished:
    """`scale` is the size of the data."""
    point = point_at(model, y, model.v + model.A.T @ y)
    best, best_error, since_best = point, math.inf, 0
    sizes = np.maximum(model.row_sizes, 1)
    for step in range(max_steps + 1):
        level = max(largest(point.x, point.shifted[_free(model, point)]), EPS * scale)
        error = largest(point.defect / sizes)
        if error <= ROUNDING * level:
            return Polished(point, level, step, True)
        since_best = 0 if error <= best_error / 2 else since_best + 1
        if error < best_error:
            best, best_error = point, error
        scale = max(scale, largest(best.x))
        patience = _PATIENCE if best_error <= _STALLED * scale else _LONG_PATIENCE
        if step == max_steps or since_best >= patience:
            break
        rows = np.flatnonzero((point.y != 0) | (point.defect != 0) | (model.floor == model.ceiling))
        direction = np.zeros(y.size)
        damping = float(np.clip(error / level, *_DAMPING))
        direction[rows] = _newton_direction(model, point, rows, damping)
        point = _line_search(model, point, direction)
    return Polished(best, scale, step, best_error <= _STALLED * scale)
