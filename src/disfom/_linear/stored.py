"""Defines the stored form of an estimator's run."""

import dataclasses
from typing import Any, TypedDict

from disfom._adaptive.state import ScalarState
from disfom._checks.types import Array
from disfom._linear.model import ScaledModel
from disfom._linear.scales import Moments


class StoredRun(TypedDict, total=False):
    """What an estimator needs to go on learning. It is empty before the first call."""

    model: dict[str, Any]  # the fields of a `ScaledModel`, as arrays and plain values
    seed: int
    batches: int  # taken so far
    rows: int  # seen so far
    streamed: bool  # whether `partial_fit` began the run
    target_offset: float  # only in a regressor
    intercept: Array  # as the last call left `intercept_`


def encode(model: ScaledModel) -> dict[str, Any]:
    plain = {"moments": tuple(model.moments), "numbers": dataclasses.asdict(model.numbers)}
    return vars(model) | plain


def decode(stored: dict[str, Any]) -> ScaledModel:
    moments, numbers = Moments(*stored["moments"]), ScalarState(**stored["numbers"])
    fields: dict[str, Any] = stored | {"moments": moments, "numbers": numbers}
    return ScaledModel(**fields)
