"""Defines the stored form of an estimator's run."""

import dataclasses
from typing import Any, TypedDict, cast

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
    plain = {"moments": tuple(model.moments), "numbers": dataclasses.asdict(model.numbers)}
    return cast(StoredModel, vars(model) | plain)


def decode(stored: StoredModel) -> ScaledModel:
    fields: dict[str, Any] = dict(stored)
    fields |= {"moments": Moments(*stored["moments"]), "numbers": ScalarState(**stored["numbers"])}
    return ScaledModel(**fields)
