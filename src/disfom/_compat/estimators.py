"""Migrates the pickles of the scikit-learn estimators from formats 1 and 2."""

import dataclasses
from typing import Any, NotRequired, TypedDict

import numpy as np

from disfom._adaptive.array_form import STATE
from disfom._checks.types import Array
from disfom._compat import adaptive


class _RunOfFormat1(TypedDict):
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


def upgraded(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Returns the attributes that an estimator stored in format `version`, in format 3."""
    if version == 3 or "_run" not in state:
        return state
    migrate = _from_format_1 if version == 1 else _from_format_2
    run = migrate(state["_run"], state["selectivity"])
    return state | {"_run": run | {"intercept": np.array(state["intercept_"])}}


def _from_format_2(run: dict[str, Any], selectivity: float) -> dict[str, Any]:
    """Returns a run of format 2 in format 3, with the same predictions."""
    old = run["model"]
    arrays = {name: old[name].copy() for name in ("slopes", "intercepts")}
    states = [dict(zip(STATE, stack[1:], strict=True)) for stack in arrays.values()]
    numbers = adaptive.from_0_3(
        old["numbers"], states, selectivity, True, lambda parts: float(sum(map(np.sum, parts)))
    )
    model = old | arrays | {"numbers": dataclasses.asdict(numbers)}
    return run | {"model": model}


def _from_format_1(run: _RunOfFormat1, selectivity: float) -> dict[str, Any]:
    """Returns a run of format 1 in format 3, with the same predictions."""
    vectors, numbers = adaptive.from_0_2(run["state"], selectivity)
    arrays = np.stack([run["x"], *(vectors[name].reshape(run["x"].shape) for name in STATE)])
    moves = arrays[0] * numbers.x_unit
    numbers.moved = float(np.count_nonzero(moves))
    numbers.squared_distance = float(np.vdot(moves, moves))
    # The target is no longer scaled. The units take that up, and so only these three change.
    size = run.get("target_unit", 1.0)
    arrays[[0, 1, -1]] *= size
    numbers.x_unit, numbers.gradient_unit = numbers.x_unit / size, numbers.gradient_unit / size

    columns = np.flatnonzero(arrays[:, :-1].any(axis=(0, 2)) | (run["offset"] != 0))
    offset, unit = run["offset"][columns], run["unit"][columns]
    # The moments were not kept. These are those of a column with one nonzero value, and that scale.
    share = 2 / (1 + np.hypot(1, 2 * unit / np.maximum(np.abs(offset), unit / run["rows"])))
    mean = np.where(np.abs(offset) > unit / run["rows"], offset / share, unit)
    model = {
        "columns": columns,
        "moments": (share * run["weight"], mean, np.zeros(columns.size)),
        "weight": run["weight"],
        "offset": offset,
        "factor": 1 / unit,
        "slopes": np.ascontiguousarray(arrays[:, columns]),
        "intercepts": arrays[:, -1].copy(),
        "numbers": dataclasses.asdict(numbers),
    }
    kept = ("seed", "batches", "rows", "target_offset")
    return {"model": model} | {name: value for name, value in run.items() if name in kept}
