"""Draws the batches of a fit, and chooses how wary it is of seeing a row again."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from disfom._adaptive.state import Settings
from disfom._checks.types import Array
from disfom._linear.model import LossDerivative, ScaledModel, WeightedBatch
from disfom._linear.table import Table

# A run of more passes than this could learn the data by heart. It picks its caution from these, by
# cross-validation on this many folds. A shorter run takes the middle one. All are heuristics.
_MANY_PASSES, _CAUTIONS, _FOLDS = 5, (1.0, 0.3, 0.02), 3
# Held-out rows are scored this many at a time, which bounds the memory of their copy.
_SCORED_TOGETHER = 1024


class FitSettings(NamedTuple):
    """An estimator's settings, checked and with their defaults filled in."""

    batch_size: int
    n_batches: int
    selectivity: float
    intercept: bool


def effective_samples(weights: Array, counts: Array) -> float:
    """Returns how many independent rows the weights are worth: Kish's effective sample size.

    A sample weight above 1 is taken as a count of rows.
    """
    each = weights / weights.max()
    return float(each.sum() ** 2 / (each * each / np.maximum(counts, 1)).sum())


def fit(
    model: ScaledModel,
    table: Table,
    derivative: LossDerivative,
    weights: Array,
    samples: float,
    settings: FitSettings,
    rng: np.random.Generator,
) -> None:
    """Fits the model in place, on rows that stand for this many independent samples."""

    def held_out_errors(held_out: Array) -> Array:
        """Returns each caution's error on these rows, after a fit on the rest."""
        rest, seed = weights.copy(), rng.integers(2**63)
        rest[held_out] = 0
        # If all rows were centred, those held out would sum to minus the rest, and score backwards.
        table.scale(*table.moments(rest).scales(rest.sum(), settings.intercept))
        lengths, errors = table.squared_lengths() + settings.intercept, []
        parts = np.array_split(held_out, math.ceil(held_out.size / _SCORED_TOGETHER))
        kept_samples = samples * (1 - 1 / _FOLDS)
        for caution in _CAUTIONS:
            trial, own = model.restarted(), np.random.default_rng(seed)
            batches = _sampled_batches(own, rest, lengths, kept_samples, settings, caution)
            trial.learn(table, derivative, batches, settings.intercept)
            left = np.concatenate([derivative(trial.scores(table.read(p)), p) for p in parts])
            errors.append(weights[held_out] @ np.square(left).sum(axis=1))
        return np.array(errors)

    used, caution = rng.permutation(np.flatnonzero(weights)), _CAUTIONS[1]
    if (
        settings.selectivity
        and settings.n_batches * settings.batch_size > _MANY_PASSES * samples
        and used.size >= 4 * _FOLDS
    ):
        errors = sum(held_out_errors(fold) for fold in np.array_split(used, _FOLDS))
        caution = _CAUTIONS[np.argmin(errors)]
        table.scale(model.offset, model.factor)  # Each fold had scales of its own.
    lengths = table.squared_lengths() + settings.intercept
    batches = _sampled_batches(rng, weights, lengths, samples, settings, caution)
    model.learn(table, derivative, batches, settings.intercept)


def _sampled_batches(
    rng: np.random.Generator,
    weights: Array,
    lengths: Array,
    samples: float,
    settings: FitSettings,
    caution: float,
) -> Iterator[WeightedBatch]:
    """Yields batches by the partially biased sampling of Needell, Srebro and Ward (2014).

    A row comes the more often the longer it is, and then counts for less. So no row has more than
    twice the mean curvature, however heavy the tails are.
    """
    mean = np.average(lengths, weights=weights)
    boosts = (1 + lengths / mean) / 2 if mean > 0 else np.ones_like(lengths)
    ends = np.cumsum(weights * boosts)
    for k in range(settings.n_batches):
        rows = np.searchsorted(ends, ends[-1] * rng.random(settings.batch_size), side="right")
        passes = k * settings.batch_size / samples
        rule_settings = Settings(
            1 - k / settings.n_batches,
            settings.selectivity,
            math.exp(-passes),
            2 * passes * caution,
        )
        yield WeightedBatch(rows, 1 / (settings.batch_size * boosts[rows, None]), rule_settings)


def one_pass(
    rng: np.random.Generator, weights: Array, usual: float, settings: FitSettings
) -> list[WeightedBatch]:
    """Returns the batches of one pass, by systematic sampling.

    A row of the usual weight comes once, and the others in proportion.
    """
    ends = np.floor(np.cumsum(weights / usual) + rng.random()).astype(np.intp)
    rows = rng.permutation(np.repeat(np.arange(weights.size), np.diff(ends, prepend=0)))
    batches = np.array_split(rows, math.ceil(rows.size / settings.batch_size)) if rows.size else []
    return [
        WeightedBatch(batch, 1 / batch.size, Settings(1.0, settings.selectivity))
        for batch in batches
    ]
