from collections.abc import Mapping
from typing import Any, Literal, overload

from disfom._checks.types import Array, Axis
from disfom._problem.operator import Operator
from disfom._problem.record import Problem
from disfom._sets import Constraint
from disfom._solvers.info import Info

@overload
def solve(
    operator: Operator,
    v: object,
    parameter: object,
    constraint: Constraint,
    *,
    center: object = None,
    weights: object = None,
    metric: object = None,
    axis: Axis = None,
    segments: object = None,
    groups: object = None,
    group_axis: Axis = None,
    out: Array | None = None,
    workers: int = 1,
    return_info: Literal[False] = False,
) -> Array: ...
@overload
def solve(
    operator: Operator,
    v: object,
    parameter: object,
    constraint: Constraint,
    center: object = None,
    weights: object = None,
    metric: object = None,
    axis: Axis = None,
    segments: object = None,
    groups: object = None,
    group_axis: Axis = None,
    out: Array | None = None,
    method: str = "auto",
    options: Mapping[str, object] | None = None,
    workers: int = 1,
    return_info: bool = ...,
) -> Array | tuple[Array, Info]:
    """The one path of every operator, with the keywords and the results of `prox.l1_squared`.

    Its keywords may go by position, which saves a short call a tenth of its time.
    """

def solve_record(
    problem: Problem, workers: int, segments: object = None, out: Array | None = None
) -> tuple[Array, Array, Array | None]:
    """The layers' entry, for a record of unchecked NumPy arrays with its vectors on the last axis.

    With `segments`, a number of each vector has the segments on its last axis. It returns the
    answer, each vector's `disfom_info`, and None or the multipliers of a polyhedron's rows.
    """

def solve_layer(
    operator: Operator,
    given: dict[str, Any],
    region: object,
    axis: Axis,
    segments: object,
    workers: int,
    with_info: bool,
) -> tuple[Array, Array | None, dict[str, Any]]:
    """`solve` on real arrays with no labels. It returns the answer, the records of `_prox.solve` or
    None, and the checked fields. Of `region` it calls only `_host_fields`."""

def solve_step(
    operator: Operator,
    parameter: object,
    x: object,
    gradient: object,
    stepsize: object,
    constraint: Constraint,
    axis: Axis,
    out: Array | None,
    workers: int,
) -> Array:
    """Checks the arguments of `prox.l1_step`, and takes the step."""
