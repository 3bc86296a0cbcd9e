from collections.abc import Mapping
from typing import Literal, overload

from disfom._checks.types import Array, Axis
from disfom._problem.penalties import Penalty
from disfom._problem.record import Fields, Problem
from disfom._sets import Constraint
from disfom._solvers.info import Info

@overload
def solve(
    penalty: Penalty,
    given: Fields,
    constraint: Constraint,
    *,
    axis: Axis = None,
    out: Array | None = None,
    workers: int = 1,
    return_info: Literal[False] = False,
) -> Array: ...
@overload
def solve(
    penalty: Penalty,
    given: Fields,
    constraint: Constraint,
    *,
    axis: Axis = None,
    out: Array | None = None,
    method: str = "auto",
    options: Mapping[str, object] | None = None,
    workers: int = 1,
    return_info: bool,
) -> Array | tuple[Array, Info]:
    """The one path of every operator, with the keywords and the results of `prox.l1_squared`.

    `given` has the operator's own fields as the user passed them, with None for an absent one.
    """

def solve_record(problem: Problem, workers: int) -> tuple[Array, Info]:
    """The same for a record of unchecked NumPy arrays, whose vectors lie along the last axis."""
