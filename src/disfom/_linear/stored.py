"""A model as arrays and plain numbers, and the migration from format 1."""

import dataclasses
from typing import Any

import numpy as np

from disfom._adaptive import rule
from disfom._adaptive.array_form import STATE
from disfom._compat import adaptive as migration
from disfom._linear.model import Model
from disfom._linear.scales import Moments


def encode(model: Model) -> dict[str, Any]:
    return vars(model) | {
        "moments": tuple(model.moments),
        "numbers": dataclasses.astuple(model.numbers),
    }


def decode(stored: dict[str, Any]) -> Model:
    parts: dict[str, Any] = {
        "moments": Moments(*stored["moments"]),
        "numbers": rule.Numbers(*stored["numbers"]),
    }
    return Model(**stored | parts)


def upgraded(run: dict[str, Any], selectivity: float) -> dict[str, Any]:
    """Format 1 had a row of "x" for every column and then one of intercepts, each column's "offset"
    and "unit", the earlier step's "state", and for a regressor "target_offset" and "target_unit".
    """
    vectors, numbers = migration.upgraded(run["state"], selectivity)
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
    model = Model(
        columns,
        moments,
        run["weight"],
        offset,
        1 / unit,
        np.ascontiguousarray(arrays[:, columns]),
        arrays[:, -1].copy(),
        numbers,
    )
    kept = {key: run[key] for key in ("seed", "batches", "rows", "target_offset") if key in run}
    return kept | {"model": encode(model)}
