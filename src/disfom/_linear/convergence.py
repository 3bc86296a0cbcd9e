"""Tells whether a whole fit has stopped well short of the best."""

import numpy as np

from disfom._checks.types import Array
from disfom._linear.model import LossDerivative, ScaledModel
from disfom._linear.table import Table
from disfom._linear.unexplained import TESTED_ROWS, unexplained_share

# What is left unexplained matters only if it is this share of the target's own variation. The value
# is a heuristic.
_MATERIAL = 0.05


def unfitted_share(
    model: ScaledModel,
    table: Table,
    derivative: LossDerivative,
    weights: Array,
    rng: np.random.Generator,
) -> float:
    """Returns the share of the squared residuals that a further fit clearly removes, or 0."""
    rows = rng.permutation(np.flatnonzero(weights))[:TESTED_ROWS]
    block, roots = table.read(rows), np.sqrt(weights[rows, None] / weights.max())
    scores = model.scores(block)
    left = roots * derivative(scores, rows)
    without_slopes = roots * derivative(np.zeros_like(scores) + model.intercepts[0], rows)
    share = unexplained_share(
        lambda x: roots * block.times(x), lambda y: block.transposed_times(roots * y), left
    )
    matters = share * np.vdot(left, left) > _MATERIAL * np.vdot(without_slopes, without_slopes)
    return share if matters else 0.0
