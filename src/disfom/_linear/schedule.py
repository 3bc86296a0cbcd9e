"""Which rows a fit draws, and how wary it is of seeing them again."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from disfom._adaptive.rule import Settings
from disfom._checks.types import Array
from disfom._linear.model import Batch, Model, Slopes
from disfom._linear.table import Table

# A run of more passes than this could learn the data by heart. It picks its caution from these, by
# runs on this many folds. A shorter run takes the middle one.
_MANY_PASSES, _CAUTIONS, _FOLDS = 5, (1.0, 0.3, 0.02), 3
_SCORED_TOGETHER = 1024


class Plan(NamedTuple):
    size: int  # of a batch
    batches: int
    selectivity: float
    intercept: bool


def effective_samples(weights: Array, counts: Array) -> float:
    """How many independent rows the weights are worth. A sample weight above 1 is a count."""
    each = weights / weights.max()
    return float(each.sum() ** 2 / (each * each / np.maximum(counts, 1)).sum())


def fit(
    model: Model,
    table: Table,
    slopes_of: Slopes,
    weights: Array,
    samples: float,
    plan: Plan,
    rng: np.random.Generator,
) -> None:
    """A whole run, on rows that stand for this many independent samples."""
    lengths = table.squared_lengths() + plan.intercept
    used, caution = rng.permutation(np.flatnonzero(weights)), _CAUTIONS[1]
    if (
        plan.selectivity
        and plan.batches * plan.size > _MANY_PASSES * samples
        and used.size >= 4 * _FOLDS
    ):
        errors = np.zeros(len(_CAUTIONS))
        for held_out in np.array_split(used, _FOLDS):
            rest, seed = weights.copy(), rng.integers(2**63)
            rest[held_out] = 0
            for i, tried in enumerate(_CAUTIONS):
                trial, own = model.restarted(), np.random.default_rng(seed)
                batches = _drawn(own, rest, lengths, samples * (1 - 1 / _FOLDS), plan, tried)
                trial.learn(table, slopes_of, batches, plan.intercept)
                errors[i] += weights[held_out] @ np.square(
                    residuals(trial, table, slopes_of, held_out)
                ).sum(axis=1)
        caution = _CAUTIONS[errors.argmin()]
    model.learn(
        table, slopes_of, _drawn(rng, weights, lengths, samples, plan, caution), plan.intercept
    )


def residuals(model: Model, table: Table, slopes_of: Slopes, rows: Array) -> Array:
    parts = np.array_split(rows, math.ceil(rows.size / _SCORED_TOGETHER))
    return np.concatenate([slopes_of(model.scores(table.read(part)), part) for part in parts])


def _drawn(
    rng: np.random.Generator,
    weights: Array,
    lengths: Array,
    samples: float,
    plan: Plan,
    caution: float,
) -> Iterator[Batch]:
    """Importance sampling: a row comes the more often the longer it is, and then counts for less.
    So no row has more than twice the mean curvature, however heavy the tails are."""
    mean = np.average(lengths, weights=weights)
    boosts = (1 + lengths / mean) / 2 if mean > 0 else np.ones_like(lengths)
    ends = np.cumsum(weights * boosts)
    for k in range(plan.batches):
        rows = np.searchsorted(ends, ends[-1] * rng.random(plan.size), side="right")
        passes = k * plan.size / samples
        settings = Settings(
            1 - k / plan.batches, plan.selectivity, True, math.exp(-passes), 2 * passes * caution
        )
        yield Batch(rows, 1 / (plan.size * boosts[rows, None]), settings)


def one_pass(rng: np.random.Generator, weights: Array, usual: float, plan: Plan) -> list[Batch]:
    """A row of the usual weight comes once, and the others in proportion."""
    ends = np.floor(np.cumsum(weights / usual) + rng.random()).astype(np.intp)
    rows = rng.permutation(np.repeat(np.arange(weights.size), np.diff(ends, prepend=0)))
    batches = np.array_split(rows, math.ceil(rows.size / plan.size)) if rows.size else []
    return [Batch(batch, 1 / batch.size, Settings(1.0, plan.selectivity)) for batch in batches]
