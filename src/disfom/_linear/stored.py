"""Defines the stored form of an estimator's run."""

import dataclasses
from typing import Any, TypedDict

from disfom._adaptive.state import ScalarState
from disfom._checks.types import Array
from disfom._linear.model import ScaledModel
from disfom._linear.scales import Moments


class StoredModel(TypedDict):
    """The fields of a `ScaledModel`, as arrays and plain values."""

    columns: Array
    moments: tuple[Array, ...]
    weight: float
    offset: Array
    factor: Array
    slopes: Array
    intercepts: Array
    numbers: dict[str, Any]  # the fields of a `ScalarState`


class StoredRun(TypedDict, total=False):
    """What an estimator needs to go on learning. It is empty before the first call."""

    model: StoredModel
    seed: int
    batches: int  # taken so far
    rows: int  # seen so far
    streamed: bool  # whether `partial_fit` began the run
    target_offset: float  # only in a regressor
    intercept: Array  # as the last call left `intercept_`


def encode(model: ScaledModel) -> StoredModel:
    return StoredModel(
        columns=model.columns,
        moments=tuple(model.moments),
        weight=model.weight,
        offset=model.offset,
        factor=model.factor,
        slopes=model.slopes,
        intercepts=model.intercepts,
        numbers=dataclasses.asdict(model.numbers),
    )


def decode(stored: StoredModel) -> ScaledModel:
    return ScaledModel(
        columns=stored["columns"],
        moments=Moments(*stored["moments"]),
        weight=stored["weight"],
        offset=stored["offset"],
        factor=stored["factor"],
        slopes=stored["slopes"],
        intercepts=stored["intercepts"],
        numbers=ScalarState(**stored["numbers"]),
    )
