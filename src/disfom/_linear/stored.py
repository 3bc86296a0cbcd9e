"""Defines the stored form of an estimator's run, and migrates the earlier ones."""

import dataclasses
from typing import Any, NotRequired, TypedDict, cast

import numpy as np

from disfom._adaptive.array_form import STATE
from disfom._adaptive.state import ScalarState
from disfom._checks.types import Array
from disfom._compat import adaptive as migration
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


class RunOfFormat1(TypedDict):
    """A run as release 0.2 stored it."""

    x: Array  # a row for every column, and then one of intercepts
    offset: Array
    unit: Array
    state: dict[str, Array | float]  # of the earlier step
    weight: float
    seed: int
    batches: int
    rows: int
    target_offset: NotRequired[float]
    target_unit: NotRequired[float]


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


def from_format_2(run: dict[str, Any], selectivity: float) -> StoredRun:
    """Returns a run of format 2 in the present format, with the same predictions."""
    old = run["model"]
    arrays = {name: old[name].copy() for name in ("slopes", "intercepts")}
    states = [dict(zip(STATE, stack[1:], strict=True)) for stack in arrays.values()]
    numbers = migration.from_0_3(
        old["numbers"], states, selectivity, True, lambda parts: float(sum(map(np.sum, parts)))
    )
    model = old | arrays | {"numbers": dataclasses.asdict(numbers)}
    return cast(StoredRun, run | {"model": model})


def from_format_1(run: RunOfFormat1, selectivity: float) -> StoredRun:
    """Returns a run of format 1 in the present format, with the same predictions."""
    vectors, numbers = migration.from_0_2(run["state"], selectivity)
    arrays = np.stack([run["x"], *(vectors[name].reshape(run["x"].shape) for name in STATE)])
    moves = arrays[0] * numbers.x_unit
    numbers.moved, numbers.squared_distance = (
        float(np.count_nonzero(moves)),
        float(np.vdot(moves, moves)),
    )
    # The target is no longer scaled. The units take that up, and so only these three change.
    size = run.get("target_unit", 1.0)
    arrays[[0, 1, -1]] *= size
    numbers.x_unit, numbers.gradient_unit = numbers.x_unit / size, numbers.gradient_unit / size

    columns = np.flatnonzero(arrays[:, :-1].any(axis=(0, 2)) | (run["offset"] != 0))
    offset, unit = run["offset"][columns], run["unit"][columns]
    # The moments were not kept. These are those of a column with one nonzero value, and that scale.
    share = 2 / (1 + np.hypot(1, 2 * unit / np.maximum(np.abs(offset), unit / run["rows"])))
    mean = np.where(np.abs(offset) > unit / run["rows"], offset / share, unit)
    moments = Moments(share * run["weight"], mean, np.zeros(columns.size))
    model = ScaledModel(
        columns=columns,
        moments=moments,
        weight=run["weight"],
        offset=offset,
        factor=1 / unit,
        slopes=np.ascontiguousarray(arrays[:, columns]),
        intercepts=arrays[:, -1].copy(),
        numbers=numbers,
    )
    new = StoredRun(model=encode(model), seed=run["seed"], batches=run["batches"], rows=run["rows"])
    if "target_offset" in run:
        new["target_offset"] = run["target_offset"]
    return new
