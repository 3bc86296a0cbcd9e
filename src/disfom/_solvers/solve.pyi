from typing import Any

from disfom._checks.types import Axis
from disfom._problem.penalties import Penalty

def solve(
    v: Any,
    penalty: Penalty,
    parameter: Any,
    center: Any,
    weights: Any,
    constraint: Any,
    axis: Axis,
    out: Any,
    method: str,
    options: Any,
    workers: int,
    return_info: bool,
    /,
) -> Any:
    """The one path of every operator. The arguments are those of `prox.l1_squared`."""
